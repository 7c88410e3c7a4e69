"""What a problem of the suite holds, and the payoffs that several of them share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import cyem


@dataclass(frozen=True)
class Problem:
    """An expectation, or with `wrt` its gradient, and a value that owes nothing to cyem."""

    sde: cyem.SDE
    f: Callable[..., Any]
    value: Any
    atol: float | None = None
    rtol: float | None = None
    t_end: float = 1.0
    track: dict[str, Any] | None = None
    save_at: Any = None
    wrt: str | None = None
    may_warn: bool = False  # so rough or heavy-tailed that a warning or a refusal is right

    def estimate(self, **options: Any) -> cyem.Estimate:
        """Run on one thread with these options, which include the steps or the tolerance."""
        options.update(t_end=self.t_end, track=self.track, save_at=self.save_at, threads=1)
        if self.wrt is None:
            return cyem.expectation(self.sde, self.f, **options)
        return cyem.gradient(self.sde, self.f, wrt=self.wrt, **options)

    def errors(self, mean: Any) -> Any:
        """Return the error of each entry, in tolerances."""
        tolerance = (self.atol or 0.0) + (self.rtol or 0.0) * np.abs(self.value)
        return np.ravel(np.abs(mean - self.value) / tolerance)


# A problem is built, and its value computed, only when it is asked for.
Problems = dict[str, Callable[[], Problem]]


def first(x: Any) -> Any:
    return x[0]


def position(t: float, x: Any) -> Any:
    return x[0]


def exit_time(x: Any, out: Any) -> Any:
    return out.time


def exited(x: Any, out: Any) -> Any:
    return np.where(out.happened, 1.0, 0.0)


def survived(x: Any, out: Any) -> Any:
    return np.where(out.happened, 0.0, 1.0)


def root(x: Any) -> Any:
    return np.sqrt(np.maximum(x, 0))


def leaving(low: float, high: float) -> dict[str, Any]:
    """Track the first coordinate's exit from an interval, as `out`."""
    return {"out": cyem.Exit(lambda t, x: np.array([x[0] - low, high - x[0]]))}


def reaching(high: float) -> dict[str, Any]:
    """Track the first coordinate's passage up to a level, as `out`."""
    return {"out": cyem.Exit(lambda t, x: high - x[0])}
