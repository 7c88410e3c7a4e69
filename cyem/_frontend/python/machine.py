"""What all the frames of one traced call share."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend import arrays, limits
from cyem._frontend.python.heap import Heap
from cyem._frontend.python.path_condition import Mask, PathCondition
from cyem._frontend.python.timeline import Timeline
from cyem._ir.nodes import Node, Untraceable

_EVERYWHERE = PathCondition()


class Thrown(Exception):
    """An exception in the user's code, as opposed to one in the tracer."""

    def __init__(self, error: BaseException) -> None:
        self.error = error
        self.location: str | None = None


class Fork(BaseException):
    """Asks for the current path to be split on a condition.

    The instruction needs a plain answer. It is run again for each, so it must do nothing yet.
    """

    def __init__(self, condition: Node, holds: Mask | None) -> None:
        self.condition, self.holds = condition, holds


class Machine:
    """The state of one traced call: its frames, its heap, its path condition and its budget."""

    def __init__(self, steps: int, interpret: Callable[..., Any], merges_mutables: bool) -> None:
        self.heap, self.timeline = Heap(), Timeline(steps)
        self._interpret, self.merges_mutables = interpret, merges_mutables
        self.has_merged_mutables = self.has_left_work_to_a_library = False
        self.frames: list[Any] = []
        self.guard = _EVERYWHERE
        self.answers: list[bool] = []  # that earlier forks of this instruction were given
        self.asked = 0
        self.forks = itertools.count()
        self.operations, self.most_operations = 0.0, limits.OPERATIONS
        self.loops = limits.WHOLE_LOOPS
        self.entries = 0  # in all the arrays that the code has made
        self.failures: list[Node] = []  # the conditions under which the function raises
        self.failed_steps: Mask | None = None
        self.copied: list[tuple[Any, Any]] = []  # what must not be written to, and its contents
        self.memos: dict[int, dict[Any, Any]] = {}  # the entries written for all steps, by dict
        # By id, with the objects themselves so that the ids stay theirs:
        self.ragged: dict[int, Any] = {}  # lists with items that only some paths have
        self.chosen: dict[int, tuple[Any, Node, Any, Any]] = {}  # integers merged from two
        self.generators: dict[Any, Any] = {}  # stand in for global ones that the call has seeded

    def run(self, function: Any, /, *args: Any, **keywords: Any) -> Any:
        """Interpret a call of a Python function. The result may be a Phi."""
        return self._interpret(self, function, args, keywords)

    def spend(self, operations: float) -> None:
        self.operations += operations
        spent = self.operations + self.timeline.work / limits.ENTRIES_PER_OPERATION
        if spent > self.most_operations:
            limits.too_many_operations()

    @property
    def nanoseconds(self) -> float:
        """About what the code run so far takes on plain arrays."""
        return 300 * self.operations + self.entries

    def new(self, value: Any) -> Any:
        """Note that the current path made this object, and return it."""
        return self.heap.note_new(value, self.guard)

    @property
    def is_in_try(self) -> bool:
        return bool(self.frames) and self.frames[-1].is_in_try

    @property
    def is_on_all_paths(self) -> bool:
        """Whether the state has no say in which steps run this path."""
        return self.guard.truth is None or self.timeline.is_time(self.guard.truth)

    def live_steps(self) -> Mask:
        live = self.guard.live
        live = np.ones(self.timeline.steps + 1, bool) if live is None else live
        return live if self.failed_steps is None else live & ~self.failed_steps

    def decide(self, condition: Node) -> bool:
        """Return the value of a boolean node on this path, or fork if it could have either."""
        if self.timeline.is_short and self.timeline.is_time(condition):
            holds = self.timeline.holds(condition)
            if len(holds) == 1:
                return bool(holds[0])
            where_live = holds[self.live_steps()]
            if where_live.all() or not where_live.any():
                return bool(where_live.any())
            raise Fork(condition, holds)
        if self.asked == len(self.answers):
            if (answer := self.guard.answer_to(condition)) is None:
                raise Fork(condition, None)
            self.answers = [*self.answers, answer]
        self.asked += 1
        return self.answers[self.asked - 1]

    def is_true(self, tracer: Any) -> bool:
        return self.decide(arrays.lift(arrays.truth(tracer)))

    def fail(self, thrown: Thrown) -> None:
        """Note that the path ends in an error, which makes the result NaN where it runs."""
        truth = self.guard.truth
        assert truth is not None
        if self.timeline.is_short and self.timeline.is_time(truth):
            steps = self.live_steps()
            self.timeline.tie()
            # The last two rows may lie beyond the end. At any other, let Python raise the error.
            if steps[:-2].any():
                raise unexpected(thrown)
            self.failed_steps = steps if self.failed_steps is None else steps | self.failed_steps
        self.failures.append(truth)


def unexpected(thrown: Thrown) -> Untraceable:
    return Untraceable(f"an operation that gave {thrown.error!r}", thrown.location)


def natively(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Make a real call, whose errors the user's code may catch."""
    try:
        return function(*args, **keywords)
    except (Untraceable, Thrown, RecursionError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise Thrown(error) from None
