"""Changes of the state at given times, as the user gives them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cyem._model.grid import merged, rounding_of
from cyem._support import checks

NAME = "an Impulse's"


@dataclass(frozen=True, eq=False)
class Impulse:
    """A change of the state at given times, for `SDE(impulses=...)`: a dividend, a dose, a kick.

    A save or a tracker at such a time sees the new state. That holds at `t_start` too. Times
    outside the run's span are left out.

    Parameters
    ----------
    times : float or array_like
        In any order, and without repeats. With `steps` they must be on the step grid.
    update : callable
        `update(t, x)` returns the new state.

    Examples
    --------
    >>> import cyem
    >>> stock = cyem.SDE(100.0, impulses=Impulse([0.3], lambda t, s: s - 5))
    >>> cyem.simulate(stock, dt=0.25, paths=1, save_at=[0.25, 0.3]).ravel()
    array([100.,  95.])
    """

    times: Any
    update: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.update):
            raise TypeError(f"Impulse needs times, then update(t, x); got {self.update!r} for it")
        self.times_within(-np.inf, np.inf)

    def times_within(self, start: float, end: float) -> Any:
        """Return its times that lie in a span, up to rounding, sorted and in their own type."""
        checked = np.atleast_1d(checks.finite_array("times of Impulse", self.times))
        if checked.ndim != 1:
            raise ValueError(f"times of Impulse must be a list of times; got {self.times!r}")
        is_single = getattr(self.times, "dtype", None) == np.float32
        times = np.sort(checked).astype(np.float32 if is_single else np.float64)
        slack, exact = rounding_of(times), times.astype(np.float64)
        if len(merged(exact, slack)) < len(times):
            raise ValueError(
                f"times of Impulse has {times[np.diff(exact).argmin()]:g} twice. List it once; to "
                "apply two changes at one time, give two Impulses."
            )
        return times[(exact + slack >= start) & (exact - slack <= end)]


def listed(impulses: Any) -> list[Impulse]:
    """Return an SDE's impulses as a checked list."""
    return checks.instances("impulses", impulses, Impulse, "cyem.Impulse(times, update)")
