"""How far tracing goes before it gives up. All are counts, so the choice is reproducible."""

from typing import NamedTuple, NoReturn

from cyem._ir.nodes import Untraceable

OPERATIONS = 400_000  # on tracers, in one call
INSTRUCTIONS_PER_OPERATION = 16  # of plain Python count as one
ENTRIES_PER_OPERATION = 4000  # of arithmetic on whole tables count as one
CALL_DEPTH = 64
WHILE_ROUNDS = 1100  # of a `while` that may end in each
ALTERNATIVES = 64  # that one instruction may be run for
TABLE_STEPS = 2**22
TABLE_ENTRIES = 2**25
STRUCTURES = 16  # different graphs, where each step is traced by itself
STEPWISE_OPERATIONS = 4 * OPERATIONS  # for all those steps together


class Loops(NamedTuple):
    """What becomes of a `while` that the state has not ended after so many rounds."""

    rounds: int = WHILE_ROUNDS
    are_cut: bool = False  # the paths that go on get a NaN; or else it is an EndlessLoop


WHOLE_LOOPS = Loops()
SHORT_LOOPS = Loops(40)  # a longer one is better cut, where it may be


class TooLarge(Untraceable):
    """Another way of tracing would be no smaller."""


class EndlessLoop(TooLarge):
    """The state had not ended it within the rounds that `Loops` allows."""


def too_many_operations() -> NoReturn:
    raise TooLarge(
        f"more than {OPERATIONS:,} operations, as from nested Python loops (use slices or "
        "broadcasting for the inner loop)"
    )


def check_table(steps: int, size: int) -> None:
    if steps > TABLE_STEPS or (steps + 1) * size > TABLE_ENTRIES:
        raise TooLarge(
            f"Python code on the time, whose table for {steps:,} steps would be too large "
            "(use NumPy's functions of t)"
        )
