"""Blocks of C, and the layout that they are written for."""

import collections
import itertools
import re
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from cyem._codegen.index import Index
from cyem._ir.nodes import Node
from cyem._kernels import Layout

_VALUE, _DEFINITION = re.compile(r"\bv\d+"), re.compile(r"const \w+ v\d+ =")
_STATE_LOAD = re.compile(r"(v\d+) = (load_state.*);")


class Target(NamedTuple):
    """What a kernel is written for: its role, its layout, its noise and its vectors."""

    is_payoff: bool
    layout: Layout
    signs: bool  # whether noise arrives as sign words
    lanes: int
    is_double: bool
    folded: range = range(0)  # the coordinates held in folded blocks
    sized: bool = False  # whether words of sizes come with the signs
    swaps: bool = False  # whether the new arrays go to a second buffer

    @property
    def across_paths(self) -> bool:
        return self.layout is Layout.PATHS

    @property
    def has_32_registers(self) -> bool:
        return self.lanes == (8 if self.is_double else 16)

    @property
    def keeps_place(self) -> bool:
        """Whether the new arrays are sure to lie just where the old ones did."""
        return not self.swaps and self.layout is not Layout.TILES


class Scope:
    """A C block, with the values that it has already computed."""

    def __init__(self, parent: "Scope | None" = None, is_root: bool = False) -> None:
        self.parent, self.lines = parent, list[str]()
        self.values: dict[Hashable, str] = {}
        self.root: Scope = self if is_root or parent is None else parent.root  # of one pass
        self.in_tile: bool = parent is not None and parent.in_tile
        self.is_trial: bool = parent is not None and parent.is_trial  # its lines are thrown away
        self.reads: list[tuple[Node, Index]] = []  # of the path's arrays and the noise, in a root
        # The element that a loop writes next, and where a run of vectors is counted from.
        self.own: Index | None = parent.own if parent else None
        self.origin: Index | None = parent.origin if parent else None
        self.is_aligned: bool = parent is not None and parent.is_aligned  # to a multiple of eight

    def find(self, key: Hashable) -> str | None:
        scope: Scope | None = self
        while scope is not None and key not in scope.values:
            scope = scope.parent
        return None if scope is None else scope.values[key]

    def once(self, key: Hashable, make: Callable[[], str]) -> str:
        name = self.find(key)
        if name is None:
            name = self.values[key] = make()
        return name

    def interleave(self, starts: Sequence[int]) -> None:
        """Takes the last few runs of lines in turns, so that one need not wait for another."""
        lines = self.lines[starts[0] :]
        if len(starts) < 2 or self.is_trial or not all(map(_DEFINITION.match, lines)):
            return
        turns: dict[str, int] = {}  # a line comes no earlier than those whose values it uses
        for start, stop in itertools.pairwise([*starts, len(self.lines)]):
            for turn, line in enumerate(self.lines[start:stop], start - stop):
                own, *used = _VALUE.findall(line)
                turns[own] = max([turn, *(turns[name] for name in used if name in turns)])
        self.lines[starts[0] :] = sorted(lines, key=lambda line: turns[_VALUE.findall(line)[0]])

    def pin_shared_loads(self) -> None:
        """Keep each load with several uses in a register.

        One with one use is left as an operand.
        """
        mentions = collections.Counter(_VALUE.findall("\n".join(self.lines)))

        def pinned(load: re.Match[str]) -> str:
            return f"{load[1]} = in_register({load[2]});" if mentions[load[1]] > 2 else load[0]

        self.lines = [_STATE_LOAD.sub(pinned, line) for line in self.lines]

    def add_block(self, head: str, inner: "Scope") -> None:
        self.lines += [f"{head} {{".lstrip(), *("    " + line for line in inner.lines), "}"]


class Unsuited(Exception):
    """The graph cannot run in this layout."""


class NeedsSwap(Exception):
    """A step would overwrite what it has yet to read."""


class NeedsCopy(Exception):
    """A patch would overwrite what the step has yet to read."""


class NeedsBuffer(Exception):
    """These nodes cannot be fused where they are used."""

    def __init__(self, *nodes: Node) -> None:
        self.nodes = nodes
