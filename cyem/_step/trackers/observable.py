"""What the trackers share: the function that one watches, and the steps at which it looks."""

import math
from typing import Any

import numpy as np

from cyem._model.grid import Grid
from cyem._model.initial_states import real_parts
from cyem._model.model import Model
from cyem._support import checks
from cyem._support.errors import NonFiniteError

_MOST_STEPS_SUGGESTED = 10**6


class NonFiniteTracker(NonFiniteError):
    """A tracker's function became NaN or infinite."""

    def __init__(self, path: int, step: int, name: str) -> None:
        super().__init__(path, step, None)
        self.args, self.name = (path, step, name), name

    def __str__(self) -> str:
        return (
            f"{self.name} became NaN or infinite for path {self.path} at step {self.step}, "
            "although the state is finite. A step can leave the model's domain: guard the "
            "function, as in np.sqrt(np.maximum(x, 0))."
        )


class Observable:
    """A tracker's function `g(t, x)`, as real numbers of one shape. It is first called at `t`."""

    def __init__(self, model: Model, name: str, g: Any, t: float, *, is_ordered: bool) -> None:
        self.model, self.name = model, f"track[{name!r}]"
        self._function = model.function(self.name, g, ("t", "x"), is_own=False)
        example = self._dense(model.first_result(self._function, t))
        self.is_boolean = self._function.gave_booleans
        self._shape, self.is_complex = example.shape, example.dtype.kind == "c"
        self.shape = (2, *self._shape) if self.is_complex else self._shape
        if self.is_complex and is_ordered:
            raise TypeError(f"{self.name} must be real, since complex numbers have no order")
        if math.prod(self.shape) == 0:
            raise ValueError(f"{self.name} must give at least one number; got shape {self.shape}")

    def _dense(self, value: Any) -> Any:
        if checks.is_sparse(value):
            raise TypeError(f"{self.name} must give a dense array; got a sparse matrix")
        return value

    def __call__(self, t: Any, x: Any) -> Any:
        value = self._dense(self._function(t, self.model.shown(x)))
        if value.shape != self._shape:
            if not (self.model.is_scalar and {value.shape, self._shape} == {(), (1,)}):
                raise ValueError(
                    f"{self.name} gave shape {value.shape}, after shape {self._shape} before"
                )
            value = value.reshape(self._shape)
        if self.is_complex:
            return real_parts(value)
        if value.dtype.kind == "c":
            raise TypeError(
                f"{self.name} gave a complex number after real ones; add 0j to them all"
            )
        return value if value.dtype.kind == "f" else 1.0 * value

    def shown(self, value: Any) -> Any:
        return value[0] + 1j * value[1] if self.is_complex else value

    def fault(self, error: NonFiniteError) -> Exception:
        return NonFiniteTracker(error.path, error.step, self.name)


class Schedule:
    """Times on the grid, as step numbers."""

    def __init__(self, grid: Grid, name: str, times: Any) -> None:
        try:
            self._numbers = grid.step_numbers(f"track[{name!r}]'s", times)
        except ValueError as error:
            raise ValueError(f"{error}{_advice(grid, times)}") from None
        self.first = int(self._numbers.min())

    def looks_at(self, step: Any) -> Any:
        """How many of the times fall on this step."""
        return np.sum(1.0 * np.equal(step, self._numbers))


def _advice(grid: Grid, times: Any) -> str:
    """The nearest step counts whose grids hold all the times."""
    from fractions import Fraction

    shares = (np.asarray(times, float) - grid.t_start) / (grid.t_end - grid.t_start)
    if grid.points or math.isinf(grid.t_end) or not np.all((shares >= 0) & (shares <= 1)):
        return ""
    simple = [Fraction(share).limit_denominator(_MOST_STEPS_SUGGESTED) for share in shares]
    unit = math.lcm(*(share.denominator for share in simple))
    if unit > _MOST_STEPS_SUGGESTED or np.abs(np.array(simple, float) - shares).max() > 1e-14:
        return ""
    below = grid.steps // unit * unit
    return f". Use {' or '.join(f'steps={n}' for n in (below, below + unit) if n)}."
