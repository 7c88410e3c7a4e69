"""Products with a matrix that a model fills in, entry by entry or band by band, among zeros."""

from typing import Any

import numpy as np

from cyem._frontend.arrays import diagonal
from cyem._frontend.arrays.elementwise import ZERO
from cyem._ir import gathering, views
from cyem._ir import nodes as graph
from cyem._ir.addresses import Addresses
from cyem._ir.nodes import MOVES, Node, elementwise

_MOST_PER_ROW, _MOST_DENSITY = 16, 1 / 4
_SMALLEST, _LARGEST = 64, 2**24  # entries in the matrix
_DEPTH = 8  # of arithmetic on the matrix that is looked through

# Where an operation may not give zero, from where its arguments may not be.
_PATTERNS: dict[str, Any] = {
    **dict.fromkeys(("add", "subtract"), np.logical_or),
    **dict.fromkeys(("negative", "absolute", "sqrt", "divide"), lambda a, *_: a),
    "multiply": np.logical_and,
    "where": lambda condition, yes, no: condition & yes | no,
}


class _Matrix:
    """Finds the zeros in a matrix, and computes its other entries without the whole of it."""

    def __init__(self, length: int) -> None:
        self._length = length  # of its longer side; nodes no larger are not looked into
        self._patterns: dict[Node, Any] = {}
        self._origins: dict[Node, tuple[Addresses, Any]] = {}
        self._opened: set[Node] = set()

    def pattern(self, node: Node, depth: int = _DEPTH) -> Any:
        """Return, for each element of the flattened node, whether it may not be zero."""
        if node not in self._patterns:
            self._patterns[node] = self._find_pattern(node, depth)
        return self._patterns[node]

    def _find_pattern(self, node: Node, depth: int) -> Any:
        """Work out which elements of a node may not be zero, from those of its arguments."""
        if views.is_known(node):
            return np.ravel(views.value_of(node) != 0)
        if node.size <= self._length or not depth or node.op not in (*MOVES, *_PATTERNS):
            return np.ones(node.size, bool)
        if node.op in MOVES:
            addresses = Addresses(_sources(node))
            if addresses.starts[-1] > 4 * node.size:  # it is a small part of something large
                return np.ones(node.size, bool)
            self._origins[node] = addresses, addresses.of([node]).ravel()
            patterns = [self.pattern(source, depth - 1) for source in addresses.sources]
            return np.concatenate(patterns)[self._origins[node][1]]
        self._opened.add(node)
        if diagonal.entries_of(node) is not None:
            return np.eye(node.shape[0], dtype=bool).ravel()
        return _PATTERNS[node.op](*(self.pattern(arg, depth - 1) for arg in node.args))

    def entries(self, node: Node, places: Any) -> Node:
        """Return a node's elements at some places, without computing the others."""
        if not self.pattern(node)[places].any():
            return graph.broadcast(ZERO, places.shape)
        if node in self._origins:
            return self._moved(*self._origins[node], places)
        if node not in self._opened:
            return gathering.pick(node, places)
        if (on_diagonal := diagonal.entries_of(node)) is None:
            args = [self.entries(arg, places) for arg in node.args]
            return elementwise(node.op, *args, dtype=node.dtype)
        rows, columns = np.divmod(places, node.shape[0])
        values, is_on_it = gathering.pick(on_diagonal, rows), graph.constant(rows == columns)
        return values if (rows == columns).all() else elementwise("where", is_on_it, values, ZERO)

    def _moved(self, addresses: Addresses, every: Any, places: Any) -> Node:
        wanted = every[places]
        owners = addresses.owners(wanted)
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        groups.sort(key=lambda group: group[0])
        pieces = [
            self.entries(addresses.sources[owner], wanted[group] - addresses.starts[owner])
            for group in groups
            for owner in owners[group[:1]]
        ]
        return gathering.pick(views.join(pieces, 0), np.argsort(np.concatenate(groups)))


def _sources(node: Node) -> list[Node]:
    """The nearest nodes that do more than move elements."""
    seen, stack = {node: None}, [node]
    while stack:
        new = dict.fromkeys(arg for arg in stack.pop().args if arg not in seen)
        seen |= new
        stack += [arg for arg in new if arg.op in MOVES]
    return [each for each in seen if each.op not in MOVES]


def product(left: Node, right: Node) -> Node | None:
    """A matrix times a vector, if each row plainly has few entries that are not zero."""
    if views.is_known(left) or not _SMALLEST <= left.size <= _LARGEST:
        return None
    rows, columns = left.shape
    matrix = _Matrix(max(rows, columns))
    pattern = matrix.pattern(left).reshape(left.shape)
    most = pattern.sum(axis=1).max()
    if not 0 < most <= min(_MOST_PER_ROW, _MOST_DENSITY * columns):
        return None
    # A row with fewer entries than the others goes on into its zeros.
    chosen = np.argsort(~pattern, axis=1, kind="stable")[:, :most].T
    starts = columns * np.arange(rows)
    terms = [
        elementwise("multiply", matrix.entries(left, starts + each), gathering.pick(right, each))
        for each in chosen
    ]
    return graph.signed_sum((1, term) for term in terms)
