"""Turns sums over pairs into matrix products, where the terms factor.

The sum over j of A[i, j] f(x[i]) g(x[j]) is f(x) * (A @ g(x)), which calls f and g once for each
coordinate and not for each pair.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir import pair_terms, views
from cyem._ir.nodes import FLOAT, MOVES, Graph, Node
from cyem._ir.operations import OPERATIONS, with_trait
from cyem._ir.pair_terms import Grouping, Inseparable, Product

_LEAST_TERMS, _MOST_TERMS = 128, 2**22
_LEAST_SHARING = 3  # terms for each sum, and for each element that they read
_MOST_NODES = 64  # in the formula of a term
_SPARSE = 8  # a matrix with fewer than one entry in so many is not stored whole
_MOST_OUTLIER = 2**10
# A small absolute error in an argument of these stays a small one.
_BOUNDED_SLOPE = with_trait("has_bounded_slope") | {"reduce", *MOVES}


Signed = list[tuple[int, Node]]  # vectors that add up to the sums


def _is_sum(node: Node) -> bool:
    is_sum = node.op == "sparse" or (node.op == "reduce" and node.detail[0] == "sum")
    return is_sum and max(_LEAST_TERMS, _LEAST_SHARING * node.size) <= node.args[0].size


def _sensitive_nodes(nodes: Sequence[Node], results: Graph) -> set[Node]:
    """Return the nodes in which the rounding error of a cancellation would matter.

    That is all but those that only move the state, where an ulp of the state is lost in any case.
    """
    sensitive = set(results.values())
    for node in reversed(nodes):
        if node.op == "add" and any(arg.op == "state" for arg in node.args):
            continue
        if node.op == "divide" and node not in sensitive:
            sensitive.add(node.args[1])
        elif node in sensitive or node.op not in _BOUNDED_SLOPE:
            sensitive.update(node.args)
    return sensitive


def _formula(total: Node) -> list[Node]:
    """The nodes that have an element for each term, and then the small ones that they read."""
    largest, members = total.args[0].size // _LEAST_SHARING, {total.args[0]: None}
    pending = [total.args[0]]
    while pending:
        node = pending.pop()
        if node.size > largest and not views.is_known(node):
            if node.op not in (*OPERATIONS, *MOVES) or len(members) > _MOST_NODES:
                raise Inseparable
            pending += [arg for arg in node.args if arg not in members]
            members.update(dict.fromkeys(node.args))
    return list(members)


class _Terms(NamedTuple):
    """The terms of a sum over pairs."""

    rows: Any  # the sum that each is in
    places: Any  # in the argument
    weights: Any = None


def _terms(total: Node) -> _Terms:
    shape = total.args[0].shape
    if total.op == "reduce":
        kept = [1 if axis in total.detail[1] else n for axis, n in enumerate(shape)]
        rows = np.broadcast_to(np.arange(total.size).reshape(kept), shape).ravel()
        return _Terms(rows, np.arange(rows.size))
    matrix, width = total.data.tocoo(), shape[1]
    rows, places = (
        np.add.outer(width * index.astype(np.int64), np.arange(width)).ravel()
        for index in (matrix.row, matrix.col)
    )
    return _Terms(rows, places, np.repeat(matrix.data, width))


def _matrix(rows: Grouping, columns: Grouping, weights: Any, may_fill: bool) -> Any:
    """The matrix that sums the columns' factors: dense, sparse, or None if it is all ones."""
    shape, count = (rows.size, columns.size), len(rows.numbers)
    if _SPARSE * count >= rows.size * columns.size:
        places = rows.numbers * columns.size + columns.numbers
        counts = np.bincount(places, minlength=rows.size * columns.size)
        if weights is None and (counts == 1).all():
            return None
        if may_fill or counts.all():  # a zero would spread a NaN to sums that never read it
            return np.bincount(places, weights, counts.size).reshape(shape)
    from scipy.sparse import csr_array

    entries = np.ones(count) if weights is None else weights
    return csr_array((entries, (rows.numbers, columns.numbers)), shape)


def _applied(matrix: Any, vector: Node, rows: int) -> Node:
    right = views.reshape(vector, (vector.size, 1))
    if matrix is None:
        return graph.broadcast(graph.reduce("sum", vector, (0,)), (rows,))
    if isinstance(matrix, np.ndarray):
        return views.flat(graph.matmul(views.known(matrix, FLOAT), right))
    return views.flat(graph.sparse_product(matrix, right))


def _check_weights(weights: Any, rows: Grouping, cancels: bool) -> None:
    """Decline weights that are not finite, or that have outliers where terms cancel."""
    sizes = np.abs(weights)
    largest = sizes.max()
    if not np.isfinite(largest):
        raise Inseparable
    # A huge one on the diagonal, as from 1 / (distance + 1e-12), needs x[i] - x[i] to be 0.
    if cancels and np.count_nonzero(sizes > largest / _MOST_OUTLIER) <= rows.size:
        raise Inseparable


def _parts(total: Node, terms: _Terms, is_sensitive: bool, may_split: bool = True) -> Signed:
    """Factor a sum over pairs into signed parts, splitting its terms if that helps."""
    if not len(terms.rows):
        raise Inseparable
    rows, largest = Grouping.of(terms.rows, total.size), total.args[0].size // _LEAST_SHARING
    expansion = pair_terms.Expansion(_formula(total), largest, rows, not is_sensitive)
    whole = expansion.factor(total.args[0], terms.places)
    try:
        return list(_sums(expansion.products(whole), rows, terms.weights, is_sensitive))
    except Inseparable:
        if not may_split:
            raise
    # A term that goes to both ends of its pair has another row's factor at each.
    side = whole.reads_own_first(rows)
    halves = (_Terms(*(a if a is None else a[half] for a in terms)) for half in (side, ~side))
    return [part for half in halves for part in _parts(total, half, is_sensitive, False)]


def _sums(
    products: list[Product], rows: Grouping, given: Any, is_sensitive: bool
) -> Iterator[tuple[int, Node]]:
    """Yield each product's part: a factor of the row, times a sum over the columns."""
    for fixed, outer, inner, sign in products:
        weights, columns = given, inner and inner.grouping()
        if fixed and inner and columns and fixed.follows(columns):
            inner = pair_terms.combined("multiply", fixed, inner)
        elif fixed:
            weights = fixed.values() * (1.0 if weights is None else weights)
        if weights is not None:
            _check_weights(weights, rows, len(products) > 1)
        if inner and columns:
            matrix = _matrix(rows, columns, weights, not is_sensitive)
            part = _applied(matrix, inner.at(columns.examples), rows.size)
        else:
            part = views.known(np.bincount(rows.numbers, weights, rows.size), FLOAT)
        yield sign, graph.elementwise("multiply", outer.at(rows.examples), part) if outer else part


def _factored(total: Node, is_sensitive: bool) -> Node:
    term, formula = total.args[0], _formula(total)
    largest = term.size // _LEAST_SHARING
    read = [node.size for node in formula if node.size <= largest and not views.is_known(node)]
    operations = {node.op for node in formula if node.size > largest}
    # Views that slide along a grid are faster than a sparse matrix.
    is_stencil = _SPARSE * term.size < total.size * max(read, default=0)
    if is_stencil and total.op == "reduce" and "take" not in operations:
        raise Inseparable
    if not read or operations.isdisjoint(OPERATIONS) or term.size > _MOST_TERMS:
        raise Inseparable
    parts = sorted(_parts(total, _terms(total), is_sensitive), key=lambda part: -part[0])
    return views.reshape(graph.signed_sum(parts), total.shape)


def factor(results: Graph) -> Graph:
    """Factor sums over pairs into products of single sums, or return `results` itself."""
    nodes = graph.ordered(*results.values())
    if not any(map(_is_sum, nodes)):
        return results
    sensitive = _sensitive_nodes(nodes, results)

    def rule(node: Node, args: list[Node]) -> Node | None:
        if _is_sum(node) and node.dtype == FLOAT:
            with contextlib.suppress(Inseparable), np.errstate(all="ignore"):
                return _factored(node.with_args(args), node in sensitive)
        return None

    new = graph.rewritten(results, rule)
    return results if new == results else new
