"""Reverse-mode differentiation, as a pass from graph to graph.

A node's cotangent is the derivative of the final number in that node. Each rule takes a node's
cotangent, and gives what one of its arguments receives.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir import transforms, transposes
from cyem._ir.evaluation import evaluate
from cyem._ir.nodes import Node, elementwise
from cyem._ir.operations import OPERATIONS, with_trait
from cyem._ir.transposes import Block

_MOST_COMPARISONS = 2**20  # for each path and step, in the transpose of a gather

# Short of overflow, these give finite values for finite arguments.
_SUMS = ("reduce", "cumsum", "matmul", "sparse", "sort", *graph.FOURIER)
_KEEP_FINITE = with_trait("keeps_finite") | {*graph.MOVES, *_SUMS, "step", *graph.PATH_INPUTS}


class NoDerivative(Exception):
    """Raised for an operation that cannot be differentiated. The message names it."""


def _operator(op: str, is_reflected: bool = False) -> Callable[["_Term", Any], "_Term"]:
    return lambda a, b: _Term(op, b, a) if is_reflected else _Term(op, a, b)


class _Term:
    """A lazy expression for a partial derivative. Arguments are terms, nodes or numbers."""

    def __init__(self, op: str, *args: Any) -> None:
        self.op, self.args = op, args

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)

    def __neg__(self) -> "_Term":
        return _Term("negative", self)

    @functools.cached_property
    def node(self) -> Node:
        if self.op == "node":
            return self.args[0]
        is_bool = OPERATIONS[self.op].gives == "bool"
        args = map(_as_node, self.args)
        return elementwise(self.op, *args, dtype=graph.BOOL if is_bool else graph.FLOAT)


class _Functions:
    """The namespace in which the table's partial derivatives build nodes."""

    def __getattr__(self, op: str) -> Callable[..., _Term]:
        return functools.partial(_Term, op)


_M = _Functions()


def _term(node: Node) -> _Term:
    return _Term("node", node)


def _as_node(value: Any) -> Node:
    if isinstance(value, _Term):
        return value.node
    return value if isinstance(value, Node) else graph.constant(float(value))


class _ChainRule:
    """Multiplies cotangents by partial derivatives, so that what a guard discards stays zero."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._is_finite: dict[Node, bool] = {}
        self._values: dict[Node, Any] = {}
        for node in nodes:
            self.is_finite(node)

    def is_finite(self, node: Node) -> bool:
        """Whether a node is surely finite, so that the chain rule needs no guard for it."""
        if node not in self._is_finite:
            args = [self.is_finite(arg) for arg in node.args]
            if node.op in ("constant", "table"):
                is_finite = np.isfinite(node.data).all()
                if node.op == "constant":
                    self._values[node] = node.data[None]
            elif node.op in (*OPERATIONS, "view") and all(a in self._values for a in node.args):
                with np.errstate(all="ignore"):
                    self._values[node] = evaluate(node, [self._values[a] for a in node.args])
                is_finite = np.isfinite(self._values[node]).all()
            else:
                is_finite = node.is_bool or (node.op in _KEEP_FINITE and all(args))
            self._is_finite[node] = bool(is_finite)
        return self._is_finite[node]

    def times(self, cotangent: Node, partial: Any) -> Node | None:
        """Multiply a cotangent by a partial derivative, where None stands for zero."""
        if not isinstance(partial, _Term):
            if partial in (0, 1):
                return cotangent if partial else None
            if partial == -1:
                return elementwise("negative", cotangent)
        elif partial.op == "where":
            sides = (self.times(cotangent, side) or 0 for side in partial.args[1:])
            return _Term("where", partial.args[0], *sides).node
        factor = _as_node(partial)
        if factor.is_bool:
            return _Term("where", factor, cotangent, 0).node
        return elementwise("multiply" if self.is_finite(factor) else "chain", cotangent, factor)


def _spread(node: Node, reduction: Node) -> Node:
    """Repeat a node that is shaped like a reduction's result along the reduced axes."""
    shape, axes = reduction.args[0].shape, reduction.detail[1]
    return graph.view(node, shape, ((0, 1, axis) for axis in range(len(shape)) if axis not in axes))


def _reduction(node: Node, cotangent: Node, rule: _ChainRule) -> Node | None:
    """Return the cotangent of a reduction's argument. Ties share an extreme's."""
    (source,), (kind, axes) = node.args, node.detail

    def over_axes(kind: str, term: _Term) -> _Term:
        return _term(_spread(graph.reduce(kind, term.node, axes), node))

    if kind == "sum":
        return _spread(cotangent, node)
    if kind == "prod":  # the product of the others, without dividing by zero
        is_zero, factors = _M.equal(source, 0), _M.where(source, source, 1)
        no_other_zero = _M.equal(over_axes("sum", is_zero), is_zero)
        partial = _M.where(no_other_zero, over_axes("prod", factors) / factors, 0)
        return rule.times(_spread(cotangent, node), partial)
    is_extreme = _M.equal(source, _spread(node, node))
    share = elementwise("divide", cotangent, graph.reduce("sum", is_extreme.node, axes))
    return rule.times(_spread(share, node), is_extreme)


def _product(left: Node, right: Node) -> Node:
    if left.shape[1] == 1:  # an outer product has nothing to sum
        return elementwise("multiply", left, right)
    return graph.matmul(left, right)


def _ungathered(node: Node, cotangent: Node) -> Node:
    """Return the transpose of a gather, by comparing each place with every computed index."""
    source, indices = node.args
    if source.size * indices.size > _MOST_COMPARISONS:
        raise NoDerivative("a look-up at computed indices in so large an array")
    places = graph.constant(np.arange(source.size, dtype=float)[:, None])
    is_here = _M.equal(_M.floor(graph.flat(indices)), places)
    return graph.reduce("sum", _M.where(is_here, graph.flat(cotangent), 0).node, (1,))


def _received(node: Node, number: int, cotangent: Node, rule: _ChainRule) -> Node | Block | None:
    """What argument `number` receives, for any node that is not elementwise."""
    arg = node.args[number]
    match node.op:
        case "view":
            return transposes.unviewed(node, cotangent)
        case "reshape":
            return graph.reshape(cotangent, arg.shape)
        case "take":
            return transposes.scattered(cotangent, node.data, arg.shape)
        case "gather":
            return None if number else _ungathered(node, cotangent)
        case "concat":
            start = sum(piece.shape[node.detail] for piece in node.args[:number])
            return graph.stretch(cotangent, node.detail, start, start + arg.shape[node.detail])
        case "reduce":
            return _reduction(node, cotangent, rule)
        case "cumsum":
            backwards = graph.cumsum(transposes.flipped(cotangent, node.detail), node.detail)
            return transposes.flipped(backwards, node.detail)
        case "matmul":
            other = graph.transpose(node.args[1 - number], (1, 0))
            return _product(other, cotangent) if number else _product(cotangent, other)
        case "sparse":
            return graph.sparse_product(node.data.T, cotangent)
        case "fft" | "rfft" | "irfft" | "dst" | "sort" if node.op != "sort" or len(node.args) == 1:
            return transforms.received(node, number, cotangent)
        case "uniform":
            return None
    raise NoDerivative(node.data.reason if node.op == "call" else node.op)


def _passed_back(
    node: Node, cotangent: Node, active: set[Node], rule: _ChainRule
) -> Iterator[tuple[Node, Node | Block | None]]:
    wanted = [(number, arg) for number, arg in enumerate(node.args) if arg in active]
    if node.op not in OPERATIONS:
        yield from ((arg, _received(node, number, cotangent, rule)) for number, arg in wanted)
        return
    formula = OPERATIONS[node.op].partials
    if formula is None:
        raise NoDerivative(node.op)
    partials = formula(_M, _term(node), *map(_term, node.args))
    for number, arg in wanted:
        yield arg, rule.times(cotangent, partials[number] if len(node.args) > 1 else partials)


def pullback(cotangents: Sequence[tuple[Node, Node]], sources: Sequence[Node]) -> list[Node | None]:
    """Return the derivative of the sum of all g * y in each source, for pairs (y, g) with g fixed.

    None stands for zero. May raise NoDerivative.
    """
    nodes = graph.ordered(*(node for node, _ in cotangents))
    moved = graph.dependents(nodes, set(sources).__contains__)
    active, rule = {node for node in moved if node.size and not node.is_bool}, _ChainRule(nodes)
    received = collections.defaultdict[Node, list[Node | Block]](list)
    for node, cotangent in cotangents:
        if node in active:
            received[node].append(cotangent)
    for node in reversed(nodes):
        if node.args and node in received:
            cotangent = transposes.total(received[node], node.shape)
            for arg, part in _passed_back(node, cotangent, active, rule):
                if part is not None:
                    received[arg].append(part)
    return [transposes.total(received[s], s.shape) if s in received else None for s in sources]
