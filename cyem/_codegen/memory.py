"""Where each array lies: among the path's own, in reused scratch, or in the model's data."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

from cyem._codegen.buffers import SHORT, holders
from cyem._codegen.schedule import Pass, Schedule
from cyem._codegen.scope import Target
from cyem._ir.nodes import Graph, Node, Shape

_LINE = 16  # elements, across coordinates: a cache line or two
_SKEW = 17 * _LINE  # keeps equal indices of large arrays out of one set of the cache


class Home(NamedTuple):
    """The place of an array in a kernel's memory."""

    base: str  # "x" for the old arrays, "y" for the new ones, "given", "work" or "out"
    offset: int


def end_to_end(base: str, shapes: Mapping[str, Shape]) -> dict[str, Home]:
    starts = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    return {name: Home(base, int(start)) for name, start in zip(shapes, starts, strict=False)}


def _overwritten_by(node: Node) -> Node | None:
    """Return the array whose place a transform may take, so that less has to stay in the cache.

    That array must hold both parts and nothing else. Only a strided line is read whole before it
    is written.
    """
    if node.op != "fft" or math.prod(node.shape[node.detail[0] + 2 :]) == 1:
        return None
    (real, at), (imag, other) = (list(holders(arg))[-1] for arg in node.args)
    is_whole = real is imag and real.size == node.size and {at, other} == {0, node.size // 2}
    return real if is_whole else None


class Memory:
    """Assigns each stored node a place, and reuses scratch rows.

    `arrays` are the homes of the `state` nodes. The first `kept` rows of scratch are theirs.
    """

    def __init__(self, arrays: Mapping[str, Home], target: Target) -> None:
        self.arrays, self.target = arrays, target
        self.rows = self.kept = sum(home.base == "work" for home in arrays.values())
        self._placed = 0  # the rows that the present schedule's nodes take
        self.homes: dict[Node, Home] = {}
        self._names: dict[Node, str] = {}
        self.numbers: dict[int, int] = {}  # for each scalar constant, its place among them
        self.data: dict[tuple[Hashable, str], int] = {}  # likewise for arrays, and their parts
        self.sizes: dict[int, int] = {}

    def home(self, node: Node) -> Home | None:
        return self.homes.get(node) or (self.arrays[node.detail] if node.op == "state" else None)

    def replaced_by(self, nodes: Iterable[Node]) -> set[str]:
        """The path's arrays of which these nodes are the new values."""
        return {self._names[node] for node in nodes if node in self._names}

    def place(self, schedule: Schedule, results: Graph, homes: Mapping[str, Home]) -> None:
        """Gives the schedule's written nodes their homes, in place of an earlier schedule's."""
        self.homes = {node: homes[name] for name, node in results.items()}
        self._names = {node: name for name, node in results.items() if homes[name].base == "y"}
        wholes: dict[Node, tuple[Node, int]] = {}
        for node in schedule.nodes:
            if node.op == "joined":
                starts = itertools.accumulate((piece.size for piece in node.args), initial=0)
                wholes |= {piece: (node, at) for piece, at in zip(node.args, starts, strict=False)}
        last_use = {
            wholes[node][0] if node in wholes else node: each
            for each in schedule.passes
            for node in (*each.region, *each.kind.guards)
        }
        spent: dict[Pass, list[Node]] = defaultdict(list)
        free: dict[int, list[int]] = defaultdict(list)  # by size
        end = self.kept
        for each in schedule.passes:
            for node in each.nodes:
                whole, start = wholes.get(node, (node, 0))
                source = _overwritten_by(node)
                if source and source in spent[each] and node not in self.homes:
                    spent[each].remove(source)
                    spent[last_use[node]].append(node)
                    self.homes[node] = self.homes[source]
                if whole not in self.homes and node in schedule.written:
                    if not free[whole.size]:
                        if whole.size > SHORT and not self.target.across_paths:
                            end = -(-end // _LINE) * _LINE + _SKEW
                        free[whole.size].append(end)
                        end += whole.size
                    self.homes[whole] = Home("work", free[whole.size].pop())
                    spent[last_use[whole]].append(whole)
                if whole is not node:
                    self.homes[node] = Home("work", self.homes[whole].offset + start)
            for node in spent[each]:
                free[node.size].append(self.homes[node].offset)
        self.rows, self._placed = max(self.rows, end), end

    def scratch(self, rows: int) -> int:
        """Return the first of some rows that are free for the length of one pass."""
        self.rows = max(self.rows, self._placed + rows)
        return self._placed
