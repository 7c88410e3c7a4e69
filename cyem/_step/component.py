"""What the pieces of a step have in common, and what they may use."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from cyem._model.grid import Grid
from cyem._support.checks import Shape
from cyem._support.errors import NonFiniteError

Arrays = dict[str, Any]  # one path's, by name; "x" is the state
ENDED = "exit.ended"  # 0 for a live path; else 1 more than the time that it lasted, in steps

# Streams of `Draws.uniform`. Schemes have those from 990 on.
EXIT_STREAM, EXCURSION_STREAM, FIRST_JUMP_STREAM = 10, 11, 20


class Draws(Protocol):
    """One step's random numbers, for one path."""

    dw: Any  # the increments, with variance h

    def uniform(self, stream: int, shape: Shape = (), counter: Any = None) -> Any:
        """Draws from (0, 1). They are new at each step, or else for each value of `counter`."""

    def rarely(self, condition: Any, yes: Callable[[], Any], no: Any) -> Any:
        """Return `np.where(condition, yes(), no)`, skipping `yes` if it can."""


class GridPoint(NamedTuple):
    """A point of the grid. `step` and the times are Python numbers, or tracers of them."""

    grid: Grid
    step: Any

    @property
    def t(self) -> Any:
        return self.grid.time(self.step)

    @property
    def t_next(self) -> Any:
        return self.grid.time(self.step + 1)

    @property
    def h(self) -> Any:
        """The length of the step that starts here."""
        return self.grid.length(self.step)


class StepComponent:
    """A part of the step that may keep arrays of its own for each path."""

    # The path's arrays that it adds, under names of its own. They start as zeros.
    arrays: Mapping[str, Shape] = {}
    # For scalars among those: what to do with the largest value that a batch of paths left there,
    # if that is positive. It may warn or raise.
    diagnostics: Mapping[str, Callable[[float], None]] = {}
    # For any of them: the error to raise if it is not finite.
    faults: Mapping[str, Callable[[NonFiniteError], Exception]] = {}
    order_limit: str | None = None  # its name, if it keeps the weak order down to 1


class StateUpdate(StepComponent):
    """A part of the step that changes the state, in plain NumPy that also runs on tracers."""

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Replace entries of `new`, which holds what the earlier pieces made of `old`."""
        raise NotImplementedError
