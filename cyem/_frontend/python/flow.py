"""The order in which paths take their turns, so that they meet as early as they can."""

import math
from collections import defaultdict
from collections.abc import Iterable

from cyem._frontend.python.bytecode import Bytecode

_EXITS = ("return_value", "yield_value")
_READS = ("load_fast", "load_fast_and_clear", "load_deref", "store_deref", "make_cell")


class Flow:
    """The path of lowest rank runs first.

    A loop's body ranks before whatever follows the loop. A path that goes back to the top waits,
    at a rank after the body, for the others in the same round.
    """

    def __init__(self, program: Bytecode) -> None:
        self._program = program
        count = len(program.instructions)
        self._after = [list(program.successors(place)) for place in range(count)]
        order, back_edges = self._search()
        self._before = defaultdict(list)
        for place in order:
            for following in self._after[place]:
                self._before[following].append(place)
        loops = self._loops(back_edges)
        keys: dict[int, tuple[float, ...]] = {
            place: (*sorted(order[top] for top, body in loops.items() if place in body), position)
            for place, position in order.items()
        }
        ends = {edge: (*keys[top][:-1], math.inf) for edge, top in back_edges.items()}
        ranks = {key: rank for rank, key in enumerate(sorted({*keys.values(), *ends.values()}))}
        self.ranks = [ranks[keys[place]] if place in keys else 0 for place in range(count)]
        self.waits = {edge: ranks[key] for edge, key in ends.items()}
        self.needed = self._needed(list(order))
        self.can_return = self._leading_to(
            place for place in order if program.instructions[place][0] in _EXITS
        )

    def _search(self) -> tuple[dict[int, int], dict[tuple[int, int], int]]:
        """Return each instruction's place in reverse postorder, and each backward edge's top."""
        finished: list[int] = []
        back_edges: dict[tuple[int, int], int] = {}
        seen, path = {0}, {0: iter(self._after[0])}
        while path:
            place = next(reversed(path))
            following = next(path[place], None)
            if following is None:
                finished.append(path.popitem()[0])
            elif following in path:
                back_edges[place, following] = following
            elif following not in seen:
                seen.add(following)
                path[following] = iter(self._after[following])
        return {place: n for n, place in enumerate(reversed(finished))}, back_edges

    def _loops(self, back_edges: dict[tuple[int, int], int]) -> dict[int, set[int]]:
        instructions, lines = self._program.instructions, self._program.lines
        # A `while` repeats its test at the bottom, but `continue` goes to the test at the top.
        whiles = sorted({top for top in back_edges.values() if instructions[top][0] != "for_iter"})
        for source, top in back_edges:
            if top in whiles:
                same = (first for first in whiles if first < top and lines[first] == lines[source])
                back_edges[source, top] = next(same, top)
        loops: dict[int, set[int]] = {}
        for (source, _), top in back_edges.items():
            loops[top] = self._leading_to([source], loops.get(top, {top}))
        return loops

    def _leading_to(self, ends: Iterable[int], barrier: Iterable[int] = ()) -> set[int]:
        reached, stack = set(barrier), list(ends)
        while stack:
            if (place := stack.pop()) not in reached:
                reached.add(place)
                stack += self._before[place]
        return reached

    def _needed(self, order: list[int]) -> list[int]:
        """Return each instruction's live variables, as bits: those that may yet be read."""
        needed = [0] * len(self._after)
        is_changing = True
        while is_changing:
            is_changing = False
            for place in reversed(order):
                name, slot = self._program.instructions[place]
                bits = 0
                for following in self._after[place]:
                    bits |= needed[following]
                if name == "store_fast":
                    bits &= ~(1 << slot)
                elif name in _READS:
                    bits |= 1 << slot
                is_changing |= bits != needed[place]
                needed[place] = bits
        return needed
