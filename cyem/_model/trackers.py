"""What `track=` may ask about a path. `_step/trackers` works the answers out."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np

from cyem._model.grid import listed_times
from cyem._support import checks


class Tracker:
    """A functional of the path, which `f` gets under the name that it has in `track`."""

    def __post_init__(self) -> None:
        kind, argument = type(self).__name__, "level" if isinstance(self, Exit) else "g"
        if not callable(function := getattr(self, argument)):
            raise TypeError(f"{kind} needs a function, {argument}(t, x); got {function!r}")
        if (start := getattr(self, "start", None)) is not None:
            checks.finite_number(f"start of {kind}", start)
        if self.grid_times is not None:
            listed_times(f"times of {kind}", self.grid_times)

    @property
    def grid_times(self) -> Any:
        """The only times that it looks at, or None if it looks all the time."""
        return getattr(self, "times", None)


@dataclass(frozen=True, eq=False)
class Integral(Tracker):
    """The integral of `g(t, x)` over the path so far, by the trapezoid rule.

    Parameters
    ----------
    g : callable
        `g(t, x)` returns a scalar or an array, real or complex.
    start : float, optional
        Leaves out the time before this. It need not be on the step grid.

    Examples
    --------
    >>> import cyem
    >>> clock, track = cyem.SDE(0.0, drift=1.0), {"area": Integral(lambda t, x: x[0])}
    >>> cyem.sample(clock, lambda x, area: area, track=track, steps=4, paths=1)
    array([0.5])
    """

    g: Callable[..., Any]
    _: KW_ONLY
    start: float | None = None


@dataclass(frozen=True, eq=False)
class Average(Tracker):
    """The time average of `g(t, x)` over the path so far, by the trapezoid rule.

    While there is nothing to average yet, it is the latest value of `g`.

    Parameters
    ----------
    g : callable
        `g(t, x)` returns a scalar or an array, real or complex.
    start : float, optional
        Leaves out the time before this, such as a burn-in. It need not be on the step grid.
    times : array_like, optional
        Gives the plain mean of `g` at these times instead. With `steps` they must be on the grid.
    """

    g: Callable[..., Any]
    _: KW_ONLY
    start: float | None = None
    times: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start is not None and self.times is not None:
            raise ValueError("give Average either start or times, not both")


@dataclass(frozen=True, eq=False)
class Maximum(Tracker):
    """The greatest value of `g(t, x)` so far, entry by entry, over continuous time.

    It includes what the path does between two steps, which is drawn at random.

    Parameters
    ----------
    g : callable
        `g(t, x)` returns a real scalar or array.
    times : array_like, optional
        Looks at these times only. With `steps` they must be on the grid. Before the first of them
        the result is the latest value of `g`.
    """

    g: Callable[..., Any]
    _: KW_ONLY
    times: Any = None


@dataclass(frozen=True, eq=False)
class Minimum(Tracker):
    """The least value of `g(t, x)` so far, entry by entry, over continuous time.

    Parameters
    ----------
    g : callable
    times : array_like, optional
        As for `Maximum`.
    """

    g: Callable[..., Any]
    _: KW_ONLY
    times: Any = None


@dataclass(frozen=True, eq=False)
class At(Tracker):
    """The value of `g(t, x)` at an earlier time.

    At a save before that time, or if the path ended before it, it is the latest value of `g`.

    Parameters
    ----------
    time : float
        With `steps` it must be on the grid.
    g : callable
        `g(t, x)` returns a scalar or an array, real or complex.
    """

    time: float
    g: Callable[..., Any]

    def __post_init__(self) -> None:
        checks.finite_number("time of At(time, g)", self.time)
        super().__post_init__()

    @property
    def grid_times(self) -> Any:
        return np.array([self.time])


@dataclass(frozen=True, eq=False)
class Exit(Tracker):
    """Ends the path when any entry of `level(t, x)` reaches 0 from above, in continuous time.

    `f` gets the state there. If it takes this tracker's name, it also gets a value with
    `.happened`, a boolean, and `.time`, which is `t_end` (or the time of the save) if it did not
    happen. A path that starts on or outside the boundary exits at once. Of several exits the
    first ends the path, and the others do not happen. With `dt` and `t_end=np.inf`, every path
    runs until it exits.

    Parameters
    ----------
    level : callable
        `level(t, x)` returns a real scalar or array that is positive inside, and that changes
        sign smoothly at the boundary, as a signed distance does.
    times : array_like, optional
        Looks at these times only. With `steps` they must be on the grid.

    Examples
    --------
    >>> import cyem
    >>> clock, track = cyem.SDE(0.0, drift=1.0), {"hit": Exit(lambda t, x: 0.3 - x)}
    >>> cyem.sample(clock, lambda x, hit: hit.time, track=track, steps=4, paths=1)
    array([0.3])
    """

    level: Callable[..., Any]
    _: KW_ONLY
    times: Any = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `f` is told of an `Exit`."""

    happened: Any
    time: Any

    def __bool__(self) -> NoReturn:
        raise TypeError("the value of an Exit is neither true nor false; use its .happened")


def checked_track(track: Any) -> dict[str, Any]:
    """Return a call's `track` as a dict of its own."""
    track = {} if track is None else track
    if not isinstance(track, Mapping) or not all(isinstance(name, str) for name in track):
        raise TypeError(f"track must be a dict from names to trackers; got {track!r}")
    for name, tracker in track.items():
        if not isinstance(tracker, Tracker):
            raise TypeError(
                f"track[{name!r}] must be an Integral, Average, Maximum, Minimum, At or Exit, "
                f"such as cyem.Average(g); got {tracker!r}"
            )
    return dict(track)
