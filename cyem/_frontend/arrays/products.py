"""Matrix products, and the contractions that are made from them."""

import math
import string
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from cyem._frontend.arrays import (
    complexes,
    diagonal,
    dispatch,
    dtypes,
    operators,
    shapes,
    sparsity,
    tracer,
)
from cyem._frontend.arrays.dispatch import named, rule
from cyem._frontend.arrays.elementwise import astype
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.joining import stack
from cyem._frontend.arrays.reductions import total
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import BOOL, FLOAT, Node, elementwise
from cyem._support import checks

_LETTERS = string.ascii_uppercase + string.ascii_lowercase  # that einsum's numbers stand for


def _matrices(left: Node, right: Node) -> Node:
    rows, inner, columns = *left.shape, right.shape[1]
    on_left, on_right = diagonal.entries_of(left), diagonal.entries_of(right)
    if on_left and on_right:
        return diagonal.matrix(elementwise("multiply", on_left, on_right))
    if on_left:
        return elementwise("multiply", graph.reshape(on_left, (rows, 1)), right)
    if on_right:
        return elementwise("multiply", left, on_right)
    if 0 in (rows, inner, columns):
        return graph.zeros((rows, columns))
    return graph.matmul(left, right)


def _real_matmul(a: Any, b: Any) -> Any:
    """Return a real matrix product, in a cheaper form for vectors and diagonal matrices."""
    if a.is_known and b.is_known:
        return dispatch.eagerly(np.matmul, (a, b), {})
    (p,), (q,) = a.parts, b.parts
    if a.ndim == b.ndim == 1:
        return total(a * b)
    if b.ndim == 1 and (entries := diagonal.entries_of(p)) is not None:
        return tracer.made([elementwise("multiply", entries, q)], FLOAT)
    if (a.ndim, b.ndim) == (2, 1) and (result := sparsity.product(p, q)) is not None:
        return tracer.made([result], FLOAT)
    if b.ndim <= 2:
        left = views.reshape(p, (math.prod(a.shape[:-1]), a.shape[-1]))
        result = _matrices(left, views.reshape(q, (*b.shape, 1)[:2]))
        return tracer.made([views.reshape(result, a.shape[:-1] + b.shape[1:])], FLOAT)
    if a.ndim <= 2:
        result = _real_matmul(b.mT, a.T)
        return result.mT.copy() if a.ndim == 2 else result
    return total(a[..., None] * b[..., None, :, :], -2)


@rule(np.matmul, np.linalg.matmul)
def matmul(a: Any, b: Any) -> Any:
    """Trace np.matmul."""
    a, b = as_tracer(a), as_tracer(b)
    if not (a.shape and b.shape) or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"cannot multiply shapes {a.shape} and {b.shape}")
    if a.is_known and b.is_known:
        return dispatch.eagerly(np.matmul, (a, b), {})
    dtype = dtypes.check_held(np.result_type(a.dtype, b.dtype))
    if dtype.kind == "c":
        return complexes.bilinear(_real_matmul, a, b)
    result = _real_matmul(astype(a, FLOAT), astype(b, FLOAT))
    if dtype.kind == "i":
        size = a.shape[-1] * dtypes.bound(a.parts[0]) * dtypes.bound(b.parts[0])
        exact = elementwise("add", result.parts[0], graph.constant(0))
        return tracer.made([dtypes.checked_integer(exact, size, dtype)], dtype)
    return result > 0 if dtype == BOOL else result


def sparse_product(matrix: Any, b: Any) -> Any:
    """Return the product of a constant sparse matrix with a traced vector or matrix."""
    b = as_tracer(b)
    if matrix.ndim != 2 or not 1 <= b.ndim <= 2 or matrix.shape[1] != b.shape[0]:
        raise ValueError(f"cannot multiply shapes {matrix.shape} and {b.shape}")
    if b.is_known:
        return tracer.writable(matrix @ tracer.concrete(b))
    if matrix.dtype.kind == "c":
        return sparse_product(matrix.real, b) + 1j * sparse_product(matrix.imag, b)
    data, rows = checks.checked_csr("a sparse matrix", matrix), int(matrix.shape[0])
    rights = [views.reshape(part, (*b.shape, 1)[:2]) for part in b.parts]
    products = [graph.sparse_product(data, right) for right in rights]
    parts = [views.reshape(product, (rows, *b.shape[1:])) for product in products]
    result = tracer.made(parts, b.dtype if b.dtype.kind == "c" else FLOAT)
    return dispatch.of_unknown_order(astype(result, np.result_type(matrix.dtype, b.dtype)))


def _with_sparse(name: str, *operands: Any) -> Any:
    matrix = next((value for value in operands if checks.is_sparse(value)), None)
    if matrix is None:
        return NotImplemented
    a, b = operands
    # For SciPy's older classes, * is the matrix product.
    is_array = isinstance(matrix, sys.modules["scipy.sparse"].sparray)
    is_product = name == "matmul" or (name == "mul" and not is_array)
    if not is_product or not np.ndim(b if a is matrix else a):
        refuse("a sparse matrix that depends on the state (multiply A @ x by the rest)")
    return sparse_product(a, b) if a is matrix else sparse_product(b.T, a.T).T


operators.OVERRIDES.append(_with_sparse)


@rule(np.tensordot, np.linalg.tensordot)
def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """Trace np.tensordot, as one matrix product."""
    a, b = as_array(a), as_array(b)
    if not np.iterable(axes):
        axes = range(-axes, 0), range(axes)
    first, second = normalize_axis_tuple(axes[0], a.ndim), normalize_axis_tuple(axes[1], b.ndim)
    if [a.shape[n] for n in first] != [b.shape[n] for n in second]:
        raise ValueError("shape-mismatch for sum")
    rows = [n for n in range(a.ndim) if n not in first]
    columns = [n for n in range(b.ndim) if n not in second]
    outer = [a.shape[n] for n in rows], [b.shape[n] for n in columns]
    (height, width), inner = map(math.prod, outer), math.prod(a.shape[n] for n in first)
    left = a.transpose([*rows, *first]).reshape((height, inner) if rows else inner)
    right = b.transpose([*second, *columns]).reshape((inner, width) if columns else inner)
    return shapes.copied(as_tracer(matmul(left, right)), (*outer[0], *outer[1]))


@rule(np.dot, method=True)
def dot(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if not (a.shape and b.shape):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else tensordot(a, b, (-1, -2))


@rule(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    return tensordot(a, b, (-1, -1))[()] if a.shape and b.shape else a * b


rule(np.outer, np.linalg.outer)(lambda a, b: shapes.ravel(a)[:, None] * shapes.ravel(b))
rule(np.vdot)(lambda a, b: matmul(shapes.ravel(a).conj(), shapes.ravel(b)))
rule(np.vecdot, np.linalg.vecdot)(lambda a, b, axis=-1: total(as_array(a).conj() * b, axis))
rule(*named("matvec"))(lambda a, b: matmul(a, b[..., None])[..., 0])
rule(*named("vecmat"))(lambda a, b: matmul(a.conj()[..., None, :], b)[..., 0, :])


@rule(np.linalg.multi_dot)
def _multi_dot(arrays: Sequence[Any]) -> Any:
    result = arrays[-1]
    for a in reversed(arrays[:-1]):
        result = dot(a, result)
    return result


@rule(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    a = as_array(a)
    if n < 0:
        return _matrix_power(np.linalg.inv(a), -n)
    if n == 0:
        return np.eye(a.shape[-1], dtype=a.dtype) + np.zeros_like(a)
    result = a
    for digit in f"{n:b}"[1:]:
        result = result @ result @ a if digit == "1" else result @ result
    return result


@rule(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    rank = max(a.ndim, b.ndim)
    p, q = ((1,) * (rank - v.ndim) + v.shape for v in (a, b))
    spread = a.reshape([k for n in p for k in (n, 1)]) * b.reshape([k for n in q for k in (1, n)])
    return shapes.reshape(spread, [m * n for m, n in zip(p, q, strict=True)])


@rule(np.cross, np.linalg.cross)
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: Any = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    p, q = list(np.moveaxis(as_array(a), axisa, 0)), list(np.moveaxis(as_array(b), axisb, 0))
    if not {len(p), len(q)} <= {2, 3}:
        raise ValueError("a cross product needs two or three components")
    last = p[0] * q[1] - p[1] * q[0]
    if len(p) == len(q) == 2:
        return last
    p, q = [*p, 0], [*q, 0]
    entries = [p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], last]
    return stack(shapes.broadcast_arrays(*entries), axisc)


def _labels(subscripts: str, ranks: Sequence[int]) -> tuple[list[list[str]], list[str]]:
    """Return each operand's labels and the result's. The axes under `...` get numbers."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    spares = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]

    def spelt(term: str, spare: int) -> list[str]:
        before, dots, after = term.partition("...")
        return [*before, *(str(n) for n in range(-spare, 0) if dots), *after]

    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    return list(map(spelt, terms, spares)), spelt(output, max(spares))


def _arranged(a: Any, labels: list[str], wanted: list[str]) -> Any:
    """Return an operand with its axes in the wanted order, and length 1 for those it lacks."""
    a = shapes.transpose(as_array(a), [labels.index(c) for c in wanted if c in labels])
    return a[(*(slice(None) if c in labels else None for c in wanted), ...)]


def _summed(a: Any, labels: list[str], kept: set[str]) -> tuple[Any, list[str]]:
    axes = tuple(n for n, c in enumerate(labels) if c not in kept)
    return total(a, axes, a.dtype) if axes else a, [c for c in labels if c in kept]


def _contracted(first: Any, second: Any, kept: set[str]) -> tuple[Any, list[str]]:
    a, p = _summed(first[0], first[1], kept | set(second[1]))
    b, q = _summed(second[0], second[1], kept | set(first[1]))
    shared = [c for c in p if c in q]
    axes = [p.index(c) for c in shared], [q.index(c) for c in shared]
    fits = [a.shape[n] for n in axes[0]] == [b.shape[n] for n in axes[1]]
    if shared and fits and kept.isdisjoint(shared):
        return tensordot(a, b, axes), [c for c in p + q if c not in shared]
    labels = p + [c for c in q if c not in p]
    return _summed(as_tracer(_arranged(a, p, labels) * _arranged(b, q, labels)), labels, kept)


def _with_subscripts(operands: Sequence[Any]) -> tuple[Any, ...]:
    """Rewrite the call of np.einsum in which each array is followed by a list of its labels."""

    def spelt(labels: Any) -> str:
        return "".join("..." if n is ... else _LETTERS[n] for n in labels)

    inputs = ",".join(map(spelt, operands[1::2]))
    output = f"->{spelt(operands[-1])}" if len(operands) % 2 else ""
    return inputs + output, *operands[:-1:2]


@rule(np.einsum, shares=True)
def _einsum(*operands: Any, optimize: Any = False) -> Any:
    """Trace np.einsum, as a sequence of products and sums."""
    if not isinstance(operands[0], str):
        operands = _with_subscripts(operands)
    arrays = [as_array(a) for a in operands[1:]]
    np.einsum(operands[0], *(np.ones((1,) * a.ndim) for a in arrays))  # NumPy checks the text
    inputs, output = _labels(operands[0], [a.ndim for a in arrays])
    dtype = np.result_type(*(a.dtype for a in arrays))
    terms = []
    for a, labels in zip(arrays, inputs, strict=True):
        a = as_array(astype(a, dtype))
        while (twice := next((c for c in labels if labels.count(c) > 1), None)) is not None:
            first = labels.index(twice)
            second = labels.index(twice, first + 1)
            a = shapes.diagonal_view(a, 0, first, second)
            labels = [c for n, c in enumerate(labels) if n not in (first, second)] + [twice]
        terms.append((a, labels))
    lengths = {c: n for a, labels in terms for c, n in zip(labels, a.shape, strict=True) if n > 1}

    def kept_after(pair: tuple[int, int]) -> set[str]:
        return set(output).union(*(term[1] for n, term in enumerate(terms) if n not in pair))

    def cost(pair: tuple[int, int]) -> int:
        return math.prod(lengths.get(c, 1) for c in {*terms[pair[0]][1], *terms[pair[1]][1]})

    while len(terms) > 1:
        pair = min(((i, j) for j in range(len(terms)) for i in range(j)), key=cost)
        merged = _contracted(terms[pair[0]], terms[pair[1]], kept_after(pair))
        terms = [term for n, term in enumerate(terms) if n not in pair] + [merged]
    result = _arranged(*_summed(*terms[0], set(output)), output)
    result = dispatch.of_unknown_order(tracer.made(result.parts, dtype))
    is_view = len(arrays) == 1 and set(inputs[0]) == set(output)
    return dispatch.may_share(result, arrays[0]) if is_view else result
