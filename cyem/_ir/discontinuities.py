"""Tells a jump from a kink: `where(s > K, 1, 0)` has a jump, and `where(s > K, s - K, 0)` has none.

A switch is a node whose value can jump. Between two sample states on which one flips, bisection
finds the place, and the results are compared across it. So a jump that is reported is real, and
one is missed only if no two samples lie on either side of it.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph, Node, elementwise
from cyem._ir.operations import OPERATIONS
from cyem._support.checks import Floats

Outcome = Callable[[Inputs], Mapping[str, Floats]]

_HALVINGS = 46
_WIDE = 2.0**-26  # across a jump, the gap is as large at 2**-_HALVINGS as it is at this distance
_ROUNDING = 1e-10
_NUMBERS = 2**14  # in an array of the bisection, roughly


class Discontinuity(NamedTuple):
    """A jump that was found, with the node that makes it."""

    result: str  # the name of a result that jumps
    switch: Node


def switches(results: Graph, is_source: Callable[[Node], bool] | None = None) -> list[Node]:
    """The nodes that can jump as a source moves: by default, as any state array does."""
    nodes = graph.ordered(*results.values())
    moved = graph.dependents(nodes, is_source or (lambda node: node.op == "state"))
    return [
        node
        for node in nodes
        if node in moved and node.size and node.args
        # A conjunction counts too, so that its corner is looked at however small it is.
        if node.is_bool or (node.op in OPERATIONS and OPERATIONS[node.op].is_discontinuous)
        if node.op not in ("view", "reshape")
    ]


def _side(switch: Node) -> Node:
    """Return a vector that is constant between the switch's jumps."""
    if switch.op in ("remainder", "fmod"):
        taken = elementwise("subtract", switch.args[0], switch)
        switch = elementwise("rint", elementwise("divide", taken, switch.args[1]))
    elif switch.op in ("copysign", "arctan2"):
        switch = elementwise("sign", switch.args[switch.op == "copysign"])
    return graph.flat(switch)


def _rows(samples: Inputs, rows: Any) -> Inputs:
    def pick(array: Any) -> Any:
        return array if np.ndim(array) == 0 or len(array) == 1 else array[rows]

    arrays = {name: pick(array) for name, array in samples.arrays.items()}
    return Inputs(pick(samples.step), arrays, pick(samples.noise), pick(samples.path_keys))


class _Segments:
    """Lines between pairs of states, along each of which one element of one switch flips."""

    def __init__(self, sides: Interpreter, samples: Inputs, held: Collection[str]) -> None:
        rng, count = np.random.default_rng(0), max(map(len, samples.arrays.values()))
        partners = _rows(samples, rng.permutation(count)).arrays
        ends = samples._replace(arrays={**partners, **{n: samples.arrays[n] for n in held}})
        here, there = sides(samples), sides(ends)
        most = min(max(_NUMBERS // (sides.largest * len(here)), 4), 64)
        chosen = []
        for number, name in enumerate(here):
            flips = np.argwhere(abs(here[name] - there[name]) > 0)
            for row, element in flips[rng.choice(len(flips), min(most, len(flips)), False)]:
                chosen.append((number, row, element))
        self.switch, rows, self.element = np.array(chosen, np.intp).reshape(-1, 3).T
        self.start, self.end = _rows(samples, rows), _rows(ends, rows).arrays
        self.sides = sides

    def at(self, share: Floats) -> Inputs:
        arrays = {}
        for name, start in self.start.arrays.items():
            end, weight = self.end[name], share.reshape(-1, *[1] * (start.ndim - 1))
            arrays[name] = np.where(start == end, start, start + weight * (end - start))
        return self.start._replace(arrays=arrays)

    def side(self, share: Floats) -> Floats:
        margins = np.empty(len(share))
        for number, values in enumerate(self.sides(self.at(share)).values()):
            (rows,) = np.nonzero(self.switch == number)
            margins[rows] = values[rows % len(values), self.element[rows]]
        return margins

    def bisect(self) -> tuple[Floats, Floats]:
        low, width = np.zeros(len(self.switch)), 1.0
        first = self.side(low)
        for _ in range(_HALVINGS):
            width /= 2
            low = np.where(self.side(low + width) == first, low + width, low)
        return low, low + width


def find_discontinuity(
    results: Graph,
    samples: Inputs,
    suspects: list[Node] | None = None,
    outcome: Outcome | None = None,
    held: Collection[str] = (),
) -> Discontinuity | None:
    """A jump of the results between two of the sample states, if one is found.

    `samples` holds a batch of states, and the step, noise and keys that go with each. `suspects`
    are the switches to look at, by default all. `outcome` computes what must not jump, by default
    the results. The `held` arrays, such as counters, keep one sample's values on the way.
    """
    suspects = switches(results) if suspects is None else suspects
    if not suspects:
        return None
    outcome = outcome or Interpreter(results)
    sides = Interpreter({str(number): _side(node) for number, node in enumerate(suspects)})
    with np.errstate(all="ignore"):
        segments = _Segments(sides, samples, held)
        if not len(segments.switch):
            return None
        low, high = segments.bisect()
        places = (low, high, low - _WIDE, high + _WIDE, 0 * low, 0 * low + 1)
        values = [outcome(segments.at(np.clip(share, 0, 1))) for share in places]
        for name in values[0]:
            below, above, far_below, far_above, start, end = (value[name] for value in values)
            gap, size = abs(above - below), np.fmax(abs(start), abs(end))
            # Beside a pole the gap is the wider one, and at a cusp the narrower by far.
            jumps = (gap > 0.5 * abs(far_above - far_below)) & (gap > _ROUNDING * size)
            if jumps.any():
                return Discontinuity(name, suspects[segments.switch[np.argwhere(jumps)[0, 0]]])
    return None
