"""Blocks of C, and the layout that they are written for."""

from collections.abc import Callable, Hashable
from typing import NamedTuple


class Target(NamedTuple):
    is_payoff: bool
    across_paths: bool
    signs: bool  # whether noise arrives as sign words
    lanes: int
    folded: range = range(0)  # the coordinates held in folded blocks
    sized: bool = False  # whether words of sizes come with the signs


class Scope:
    """A C block, with the values that it has already computed."""

    def __init__(self, parent: "Scope | None" = None, in_tile: bool = False) -> None:
        self.parent, self.lines = parent, list[str]()
        self.root: Scope = parent.root if parent else self
        self.in_tile: bool = parent.in_tile if parent else in_tile
        self.values: dict[Hashable, str] = {}

    def find(self, key: Hashable) -> str | None:
        return self.values.get(key) or (self.parent.find(key) if self.parent else None)

    def once(self, key: Hashable, make: Callable[[], str]) -> str:
        name = self.find(key)
        if name is None:
            name = self.values[key] = make()
        return name

    def add_block(self, head: str, inner: "Scope") -> None:
        self.lines += [f"{head} {{".lstrip(), *("    " + line for line in inner.lines), "}"]


class NotLocal(Exception):
    """The graph cannot run tile by tile, so its lanes have to run across paths."""
