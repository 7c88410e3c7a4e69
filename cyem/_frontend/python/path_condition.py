"""The condition under which a path runs, as the sides that it took at each fork."""

import functools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cyem._ir import nodes as graph
from cyem._ir.nodes import BOOL, Node

Mask = NDArray[np.bool_]

_NEARBY = 24  # how many forks back it pays to look


def both(first: Node | None, second: Node) -> Node:
    return second if first is None else Node("minimum", (), (first, second), dtype=BOOL)


def any_of(conditions: Iterable[Node]) -> Node:
    return functools.reduce(lambda a, b: Node("maximum", (), (a, b), dtype=BOOL), conditions)


def negated(condition: Node) -> Node:
    return Node("equal", (), (condition, graph.constant(False)), dtype=BOOL)


class Side:
    """One way out of a fork."""

    other: "Side"

    def __init__(
        self,
        parent: "PathCondition",
        number: int,
        condition: Node,
        answer: bool,
        holds: Mask | None,
    ) -> None:
        self.parent, self.number, self.condition, self.answer = parent, number, condition, answer
        self.literal = condition if answer else negated(condition)
        self.truth: Node = both(parent.truth, self.literal)
        self.live = parent.live
        if holds is not None:
            self.live = holds == answer if self.live is None else self.live & (holds == answer)


class PathCondition:
    """Where a path runs: on any of its sides, or everywhere if it has none."""

    def __init__(self, sides: Iterable[Side] = ()) -> None:
        self.sides = tuple(sorted(sides, key=lambda side: (side.number, side.answer)))
        self.truth: Node | None = any_of(side.truth for side in self.sides) if self.sides else None
        masks = [side.live for side in self.sides if side.live is not None]
        # The steps at which it can hold. None stands for all.
        self.live: Mask | None = None
        if masks and len(masks) == len(self.sides):
            self.live = functools.reduce(np.logical_or, masks)

    def fork(
        self, number: int, condition: Node, holds: Mask | None
    ) -> tuple["PathCondition", "PathCondition"]:
        yes, no = (Side(self, number, condition, answer, holds) for answer in (True, False))
        yes.other, no.other = no, yes
        return PathCondition([yes]), PathCondition([no])

    def answer_to(self, condition: Node) -> bool | None:
        guard = self
        for _ in range(_NEARBY):
            if len(guard.sides) != 1:
                break
            if guard.sides[0].condition is condition:
                return guard.sides[0].answer
            guard = guard.sides[0].parent
        return None

    def union(self, other: "PathCondition") -> "PathCondition":
        sides, parent = {*self.sides, *other.sides}, self
        while side := next((side for side in sides if side.other in sides), None):
            parent = side.parent
            sides = sides - {side, side.other} | {*parent.sides}
        return parent if sides == {*parent.sides} else PathCondition(sides)


def telling_apart(first: PathCondition, second: PathCondition) -> tuple[Node, bool]:
    """A simple condition that has one value under `first` and the other under `second`."""
    if second.sides[0].number < first.sides[0].number:
        condition, answer = telling_apart(second, first)
        return condition, not answer
    oldest = first.sides[0]

    def since_oldest(guard: PathCondition, depth: int) -> Node | None:
        if guard is oldest.parent:
            return None
        if not guard.sides or guard.sides[0].number < oldest.number or depth > _NEARBY // 4:
            raise LookupError
        return any_of(both(since_oldest(s.parent, depth + 1), s.literal) for s in guard.sides)

    try:
        since_oldest(second, 0)  # both must lie within the guard that is left out
        if len(first.sides) == 1:
            return oldest.condition, oldest.answer
        truth = since_oldest(first, 0)
    except LookupError:
        truth = first.truth
    assert truth is not None
    return truth, True
