"""Rolls unrolled Python loops back into operations on arrays.

Nodes are of one kind if they apply the same operation to arguments of the same kinds. From the
results down, those of a kind that are read together form a batch, which becomes one node with a
new first axis. Its operands are picked from other batches, by views where the loop was regular.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from cyem._ir import gathering, vectorise_chains, views
from cyem._ir import nodes as graph
from cyem._ir.addresses import Addresses
from cyem._ir.nodes import MOVES, Graph, Node
from cyem._ir.operations import OPERATIONS

_SMALLEST_BATCH = 4
_MOST_COLUMNS = 9  # terms of one kind in a sum that are added one by one, and not by a reduction
_MOST_ELEMENTS = 2**25  # in all the graph's arrays, each of which gets an address
_BATCHED = {*OPERATIONS, "reduce", "cumsum", "matmul", "gather", "terms"} - {"rarely"}

Thunk = Callable[[], Node]  # a node that can be made once the batches below it are


@dataclasses.dataclass
class _Kind:
    """A set of nodes that do the same to like arguments, and so can be one array operation."""

    level: int  # above the levels of its arguments, so that no member depends on another
    members: list[int] = dataclasses.field(default_factory=list)
    readings: list[Any] = dataclasses.field(default_factory=list)  # the members that each reads


class _Vectoriser:
    """Rolls the like nodes of an unrolled loop up into array operations."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.addresses = Addresses(nodes)
        self.sources = sources = self.addresses.sources
        self.numbers = {node: number for number, node in enumerate(sources)}
        self.kinds: list[_Kind] = []
        self.kind_of: dict[Node, int] = {}
        self._classify(nodes)
        self.source_kinds = np.array([self.kind_of[node] for node in sources])
        self.is_known = np.array([views.is_known(node) for node in sources])
        # Where each source ends up: the number of an array, and its first place there.
        self.arrays: list[Node] = []
        self.array_of, self.offsets = np.zeros((2, len(sources)), np.int64)
        self._singles: dict[Node, Thunk] = {}

    def _classify(self, nodes: Sequence[Node]) -> None:
        """Sort the nodes into kinds."""
        known: dict[Hashable, int] = {}
        kind_of, kinds = self.kind_of, self.kinds
        for node in nodes:
            below = tuple([kind_of[arg] for arg in node.args])
            key: Hashable
            if node.op in MOVES and len(set(below)) == 1:
                kind_of[node] = below[0]
                continue
            if node.op in MOVES:
                key = frozenset(below)
            elif not below:
                key = node.op, views.is_known(node)
            elif node.op == "terms":
                key = node.op, node.shape, max(kinds[kind].level for kind in below)
            elif node.op == "gather":
                table = node.args[0]
                is_small = views.is_known(table) and table.size < 256
                key = views.value_of(table).tobytes() if is_small else table, node.shape, below
            elif node.op in _BATCHED:
                key = node.op, node.shape, node.detail, node.args[0].shape, below
            else:
                key = node
            if key not in known:
                known[key] = len(kinds)
                kinds.append(_Kind(1 + max((kinds[kind].level for kind in below), default=0)))
            kind_of[node] = known[key]
            if node.op not in MOVES:
                kinds[known[key]].members.append(self.numbers[node])

    def stacked(self, nodes: Sequence[Node]) -> Thunk:
        """Note that these nodes are read together, and return what will stack them."""
        addresses = self.addresses.of(nodes)
        owners = self.addresses.owners(addresses)
        distinct, firsts = np.unique(owners, return_index=True)
        distinct = distinct[np.argsort(firsts)]
        kinds = self.source_kinds[distinct]
        for kind in np.unique(kinds).tolist():
            self.kinds[kind].readings.append(distinct[kinds == kind].tolist())
        return lambda: self._picked(addresses - self.addresses.starts[owners], owners)

    def single(self, node: Node) -> Thunk:
        """Note that one node is read, and return what will rebuild it with its views."""
        if node not in self._singles:
            self._singles[node] = self._plan_single(node)
        return self._singles[node]

    def _plan_single(self, node: Node) -> Thunk:
        """Return what will rebuild a node that is in no batch."""
        if views.is_known(node):
            return lambda: node
        if node.op == "concat" and (len(node.args) >= _SMALLEST_BATCH or node.size <= 2**16):
            whole = self.stacked([node])
            return functools.cache(lambda: views.reshape(whole(), node.shape))
        if node.op in MOVES:
            args = [self.single(arg) for arg in node.args]
            return functools.cache(lambda: node.with_args([arg() for arg in args]))
        number = self.numbers[node]
        self.kinds[self.kind_of[node]].readings.append([number])

        def rebuilt() -> Node:
            array, start = self.arrays[self.array_of[number]], int(self.offsets[number])
            if array.size > node.size:
                array = views.stretch(views.flat(array), 0, start, start + node.size)
            return views.reshape(array, node.shape)

        return functools.cache(rebuilt)

    def _constants(self, places: Any, owners: Any) -> Node:
        distinct, which = np.unique(owners, return_inverse=True)
        nodes = [self.sources[number] for number in distinct.tolist()]
        starts = np.cumsum([0, *(node.size for node in nodes)])
        values = np.concatenate([node.data.ravel() for node in nodes])
        values = values[starts[which.reshape(owners.shape)] + places]
        for axis in range(values.ndim):
            first = values.take([0], axis)
            if (values.view(np.int64) == first.view(np.int64)).all():
                values = first
        small = views.known(values.reshape(()) if values.size == 1 else values, graph.widest(nodes))
        return graph.broadcast(small, places.shape)

    def _picked(self, places: Any, owners: Any) -> Node:
        """Return a node of the elements at some addresses, from the arrays that now hold them."""
        shape, is_known = places.shape, self.is_known[owners]
        if is_known.all():
            return self._constants(places, owners)
        array_of, moved = self.array_of[owners], places + self.offsets[owners]
        if is_known.any():
            self.arrays.append(self._constants(places[is_known], owners[is_known]))
            array_of[is_known], moved[is_known] = len(self.arrays) - 1, np.arange(is_known.sum())
        if shape[0] == 1 and len(shape) > 1:
            array_of, moved = array_of[0], moved[0]
        distinct, which = np.unique(array_of, return_inverse=True)
        arrays = [self.arrays[number] for number in distinct.tolist()]
        if len(arrays) == 1:
            return views.reshape(gathering.pick(arrays[0], moved), shape)
        starts = np.cumsum([0, *(array.size for array in arrays)])
        joined = views.joined([views.flat(array) for array in arrays], 0)
        moved = starts[which.reshape(array_of.shape)] + moved
        return views.reshape(gathering.pick(joined, moved), shape)

    def _first_address(self, node: Node) -> int:
        """The address of the first element that it reads: where it lies along the loop."""
        for _ in range(64):
            args = [arg for arg in node.args if not views.is_known(arg)]
            if not args:
                break
            node = next((a for a in args if a.op in MOVES), args[0])
            if node.op in MOVES:
                break
        return self.addresses.first(node)

    def _batches(self, kind: _Kind) -> list[list[Node]]:
        """Group a kind into batches. Readings that overlap share one, so none is computed twice."""
        parent: dict[int, int] = {}

        def find(number: int) -> int:
            while parent.setdefault(number, number) != number:
                parent[number] = parent[parent[number]]
                number = parent[number]
            return number

        for reading in kind.readings:
            first = find(reading[0])
            for number in reading:
                parent[find(number)] = first
        groups, longest = collections.defaultdict(list), dict[int, list[int]]()
        for number in list(parent):
            groups[find(number)].append(number)
        for reading in sorted(kind.readings, key=len):
            longest[find(reading[0])] = reading
        batches = []
        for first, numbers in groups.items():
            if len(longest[first]) == len(numbers):
                nodes = [self.sources[number] for number in longest[first]]
            else:
                nodes = sorted((self.sources[n] for n in sorted(numbers)), key=self._first_address)
            is_batch = len(nodes) >= _SMALLEST_BATCH and nodes[0].op in _BATCHED
            batches += [nodes] if is_batch else [[node] for node in nodes]
        return batches

    def _plan(self, batch: list[Node]) -> Thunk:
        """Return what will build one array operation for a batch of like nodes."""
        node = batch[0]
        shape, dtype = (len(batch), *node.shape), graph.widest(batch)
        if node.op == "terms":
            return self._plan_sums(batch)
        if len(batch) == 1:
            args = [self.single(arg) for arg in node.args]
            return lambda: node.with_args([arg() for arg in args])
        args = [
            self.single(node.args[0])
            if node.op == "gather" and not number
            else self.stacked(column)
            for number, column in enumerate(zip(*(member.args for member in batch), strict=True))
        ]
        if node.op == "matmul":
            return lambda: _products(args[0](), args[1]())
        detail = node.detail
        if node.op == "reduce":
            detail = detail[0], tuple(axis + 1 for axis in detail[1])
        elif node.op == "cumsum":
            detail += 1
        return lambda: Node(node.op, shape, [arg() for arg in args], detail, dtype=dtype)

    def _plan_sums(self, batch: list[Node]) -> Thunk:
        """Return what will build a batch of long sums, as reductions over their like terms."""
        by_kind: dict[int, list[vectorise_chains.Terms]] = {}
        for row, node in enumerate(batch):
            for sign, term in zip(node.detail, node.args, strict=True):
                if self.kind_of[term] not in by_kind:
                    by_kind[self.kind_of[term]] = [[] for _ in batch]
                by_kind[self.kind_of[term]][row].append((sign, term))
        parts = [part for rows in by_kind.values() for part in self._plan_terms(rows)]
        return lambda: graph.signed_sum((sign, part()) for sign, part in parts)

    def _plan_terms(self, rows: list[vectorise_chains.Terms]) -> list[tuple[int, Thunk]]:
        """Signed arrays that add up to each row's sum of terms, which are all of one kind."""
        patterns = {tuple(sign for sign, _ in row) for row in rows}
        if len(patterns) > 1:
            return [(1, self._plan_ragged(rows))]
        (signs,) = patterns
        if len(signs) <= _MOST_COLUMNS:
            return [(s, self.stacked([row[k][1] for row in rows])) for k, s in enumerate(signs)]

        def summed(wanted: int) -> Thunk:
            terms = [term for row in rows for sign, term in row if sign == wanted]
            stacked, shape = self.stacked(terms), (len(rows), signs.count(wanted), *terms[0].shape)
            return lambda: graph.reduce("sum", views.reshape(stacked(), shape), (1,))

        return [(sign, summed(sign)) for sign in dict.fromkeys(signs)]

    def _plan_ragged(self, rows: list[vectorise_chains.Terms]) -> Thunk:
        """Return what will build sums of unequal lengths, as a sparse product."""
        from scipy.sparse import csr_array

        columns: dict[Node, int] = {}
        places = [columns.setdefault(term, len(columns)) for row in rows for _, term in row]
        signs = [float(sign) for row in rows for sign, _ in row]
        ends = np.cumsum([0, *map(len, rows)])
        matrix = csr_array((signs, places, ends), (len(rows), len(columns)))
        stacked, term = self.stacked(list(columns)), next(iter(columns))

        def product() -> Node:
            right = views.reshape(stacked(), (len(columns), term.size))
            return views.reshape(graph.sparse_product(matrix, right), (len(rows), *term.shape))

        return product

    def rolled(self, results: Graph) -> Graph:
        roots = {name: self.single(root) for name, root in results.items()}
        plans = []
        for kind in sorted(self.kinds, key=lambda kind: -kind.level):
            if kind.members and not self.is_known[kind.members[0]]:
                plans += [(batch, self._plan(batch)) for batch in self._batches(kind)]
        for batch, make in reversed(plans):
            numbers = [self.numbers[node] for node in batch]
            self.arrays.append(make())
            self.array_of[numbers] = len(self.arrays) - 1
            self.offsets[numbers] = batch[0].size * np.arange(len(batch))
        return {name: root() for name, root in roots.items()}


def _products(left: Node, right: Node) -> Node:
    """The matrix product for each place along the first axis."""
    count, _, inner = left.shape
    left = graph.reshape(left, (*left.shape, 1))
    right = graph.reshape(right, (count, 1, inner, right.shape[2]))
    return graph.reduce("sum", graph.elementwise("multiply", left, right), (2,))


def vectorise(results: Graph) -> Graph:
    """Roll a graph's loops up, or return `results` itself unless that makes it much smaller."""
    nodes = graph.ordered(*results.values())
    if sum(node.size for node in nodes) > _MOST_ELEMENTS or not all(node.size for node in nodes):
        return results
    prepared = results
    if any(node.op == "where" for node in nodes):
        prepared = vectorise_chains.without_branches(prepared)
    prepared = vectorise_chains.without_chains(prepared)
    rolled = _Vectoriser(graph.ordered(*prepared.values())).rolled(prepared)
    return rolled if 2 * len(graph.ordered(*rolled.values())) < len(nodes) else results
