"""NumPy's ufuncs and matrix products, on graph nodes. Booleans are held as 0 and 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node, Untraceable, constant, elementwise
from cyem._graph.operations import OPERATIONS
from cyem._support import checks

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")


def truth(a: Node) -> Node:
    return a if a.is_bool else apply("not_equal", a, constant(0.0))


def as_number(a: Node) -> Node:
    return elementwise("multiply", a, constant(1.0)) if a.is_bool else a


def where(condition: Node, yes: Node, no: Node) -> Node:
    return elementwise(
        "where", condition, yes, no, dtype=graph.BOOL if yes.is_bool and no.is_bool else graph.FLOAT
    )


def matmul(a: Node, b: Node) -> Node:
    if not (1 <= len(a.shape) <= 2 and 1 <= len(b.shape) <= 2) or (a.is_bool and b.is_bool):
        raise Untraceable("a matrix product of stacked or boolean arrays")
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"cannot multiply shapes {a.shape} and {b.shape}")
    shape = a.shape[:-1] + b.shape[1:]
    if not shape:
        return graph.reduce("sum", apply("multiply", a, b), (0,))
    if a.shape[-1] == 0:
        return graph.broadcast(constant(0.0), shape)
    left = graph.reshape(a, (1, *a.shape)[-2:])
    right = graph.reshape(b, (*b.shape, 1)[:2])
    return graph.reshape(Node("matmul", (left.shape[0], right.shape[1]), [left, right]), shape)


def sparse_product(matrix: Any, b: Node) -> Node:
    if matrix.ndim != 2 or not 1 <= len(b.shape) <= 2 or matrix.shape[1] != b.shape[0]:
        raise Untraceable("this form of sparse product")
    right = graph.reshape(b, (*b.shape, 1)[:2])
    rows = int(matrix.shape[0])
    data = checks.checked_csr("a sparse matrix", matrix)
    product = Node("sparse", (rows, right.shape[1]), [right], data=data)
    return graph.reshape(product, (rows, *b.shape[1:]))


def _logaddexp(a: Node, b: Node) -> Node:
    gap = apply("negative", apply("absolute", apply("subtract", a, b)))
    general = apply("add", apply("maximum", a, b), apply("log1p", apply("exp", gap)))
    return where(apply("equal", a, b), apply("add", a, constant(np.log(2))), general)


def _bitwise(logical: str) -> Callable[..., Node]:
    def on_booleans(*args: Node) -> Node:
        if not all(arg.is_bool for arg in args):
            raise Untraceable("a bitwise operation on integers")
        return apply(logical, *args)

    return on_booleans


_REWRITES: dict[str, Callable[..., Node]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": lambda a: apply("absolute", a),
    "square": lambda a: apply("multiply", a, a),
    "reciprocal": lambda a: apply("divide", constant(1.0), a),
    "float_power": lambda a, b: apply("power", a, b),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "isnan": lambda a: apply("not_equal", a, a),
    "isinf": lambda a: apply("equal", apply("absolute", a), constant(np.inf)),
    "isfinite": lambda a: apply("less", apply("absolute", a), constant(np.inf)),
    "heaviside": lambda a, b: where(
        apply("equal", a, constant(0.0)), b, apply("maximum", apply("sign", a), constant(0.0))
    ),
    "logaddexp": _logaddexp,
    "logical_and": lambda a, b: apply("multiply", truth(a), truth(b)),
    "logical_or": lambda a, b: apply("maximum", truth(a), truth(b)),
    "logical_xor": lambda a, b: apply("not_equal", truth(a), truth(b)),
    "logical_not": lambda a: apply("equal", a, constant(0.0)),
    "bitwise_and": _bitwise("logical_and"),
    "bitwise_or": _bitwise("logical_or"),
    "bitwise_xor": _bitwise("logical_xor"),
    "invert": _bitwise("logical_not"),
    "matmul": matmul,
}


def is_known(name: str) -> bool:
    return name in _REWRITES or name in OPERATIONS


def apply(name: str, *args: Node) -> Node:
    if name in _REWRITES:
        return _REWRITES[name](*args)
    booleans = all(arg.is_bool for arg in args)
    if booleans and name == "add":  # NumPy's True + True is True
        name = "maximum"
    stays_boolean = booleans and name in ("multiply", "maximum", "minimum", "absolute")
    return elementwise(
        name, *args, dtype=graph.BOOL if stays_boolean or name in _COMPARISONS else graph.FLOAT
    )
