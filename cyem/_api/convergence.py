"""Estimates over step counts and systems, to show a model's own bias."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from cyem._api.solve import expectation
from cyem._model.keywords import StudyOptions, check_names, with_options
from cyem._model.sde import SDE
from cyem._montecarlo import plotting
from cyem._montecarlo.estimate import Estimate, with_error
from cyem._streams.nets import SERVED
from cyem._streams.systems import NAMES, SYSTEMS, seed_value, system_name
from cyem._support import checks
from cyem._support.errors import NonFiniteError, each_warning_once, measuring_bias


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The result of `convergence`. It prints as a table, with a row for each step count.

    Attributes
    ----------
    systems : tuple of str
    steps : tuple
        The step counts, or the values of `dt` if those were given.
    estimates : dict
        The `Estimate` for each `(system, steps)`.
    failures : dict
        The `NonFiniteError` for each `(system, steps)` that met one. Its estimate is NaN.
    varied : {"steps", "dt"}
        Which of the two `steps` holds.
    """

    systems: tuple[str, ...]
    steps: tuple[Any, ...]
    estimates: dict[tuple[str, Any], Estimate]
    failures: dict[tuple[str, Any], NonFiniteError] = field(default_factory=dict)
    varied: str = "steps"

    @property
    def _first_mean(self) -> Any:
        return np.asarray(self.estimates[self.systems[0], self.steps[0]].mean)

    def __repr__(self) -> str:
        rows = [[self.varied, *self.systems]]
        for entry in np.ndindex(self._first_mean.shape):
            for steps in self.steps:
                cells = [f"{steps} {list(entry)}" if entry else str(steps)]
                for system in self.systems:
                    estimate = self.estimates[system, steps]
                    mean, stderr = np.asarray(estimate.mean), np.asarray(estimate.stderr)
                    text = with_error(mean.item(*entry), stderr.item(*entry))
                    cells.append("blew up" if (system, steps) in self.failures else text)
                rows.append(cells)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def plot(self, ax: Any = None, entry: int | tuple[int, ...] = ()) -> Any:
        """Draw each system's estimates against the step count, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        entry : int or tuple of int
            Which entry of an array-valued estimate to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        entry, ax = plotting.checked_entry(entry, self._first_mean.shape), plotting.axes(ax)
        for system in self.systems:
            estimates = [self.estimates[system, steps] for steps in self.steps]
            means = np.array([np.asarray(estimate.mean)[entry] for estimate in estimates])
            highs = np.array([np.asarray(estimate.interval()[1])[entry] for estimate in estimates])
            for part, suffix in plotting.named_parts(means).items():
                values, errors = getattr(means, part), getattr(highs - means, part)
                ax.errorbar(
                    self.steps, values, errors, marker="o", capsize=3, label=system + suffix
                )
        ax.set_xscale("log", base=2)
        ax.set(xlabel=self.varied, ylabel="estimate, with 95% interval")
        ax.legend()
        return ax


def _listed(name: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (items := list(values) if several else [values]):
        raise ValueError(f"{name} must not be empty")
    return items


def _rows(steps: Any, dt: Any) -> tuple[str, tuple[Any, ...]]:
    """Which option varies, and its values from the coarsest to the finest."""
    if (steps is None) == (dt is None):
        raise TypeError("convergence needs a list of either steps or dt")
    if dt is None:
        counts = {checks.whole_number("steps", n) for n in _listed("steps", steps)}
        return "steps", tuple(sorted(counts))
    lengths = {checks.positive_number("dt", h) for h in _listed("dt", dt)}
    return "dt", tuple(sorted(lengths, reverse=True))


def _blank(like: Estimate, cell: dict[str, Any]) -> Estimate:
    mean, spread = like.mean * math.nan, like.stderr * math.nan
    numbers = {"mean": mean, "variance": spread, "stderr": spread}
    if like.bias is not None:
        numbers |= {"bias": mean, "bias_stderr": spread}
    return replace(like, **numbers, paths=0, samples=0, **cell)


@with_options
def convergence(
    sde: SDE,
    f: Callable[..., Any],
    *,
    steps: Iterable[int] | None = None,
    dt: Iterable[float] | None = None,
    systems: Iterable[str] | None = None,
    **options: Unpack[StudyOptions],
) -> Convergence:
    """Estimate E f(X_T) for several step counts and systems.

    A trend down a column is step-size bias; a gap between columns is the systems' bias. Showing
    that is the purpose, so no `BiasWarning` is given.

    The estimates are independent: row k, counted from 0, uses `seed + k`. With a random `x0` the
    count runs on from each column to the next, so that their starts differ too.

    Parameters
    ----------
    sde : SDE
        The model.
    f : callable
        The payoff.
    steps : iterable of int
        The step counts.
    dt : iterable of float
        Instead of `steps`: the steps' lengths, as `t_end=np.inf` needs.
    systems : iterable of str, optional
        By default all of `SYSTEMS` that `sampling` can serve.
    **options

    Returns
    -------
    Convergence
    """
    check_names(convergence, options)
    if isinstance(options.get("save_at"), str):
        raise ValueError("convergence varies the steps, so save_at must name the times")
    varied, rows = _rows(steps, dt)
    if systems is None:
        served = SERVED.get(str(options.get("sampling")), SYSTEMS)
        systems = [name for name in SYSTEMS if name in served]
    systems = [system_name(name, (*NAMES, "auto")) for name in _listed("systems", systems)]
    names = tuple(dict.fromkeys(systems))
    first = seed_value(options.get("seed"))
    stride = len(rows) * callable(getattr(sde, "x0", None))
    cells: dict[tuple[str, Any], Any] = {
        (system, value): {varied: value, "system": system, "seed": first + row + column * stride}
        for column, system in enumerate(names)
        for row, value in enumerate(rows)
    }
    estimates, failures = {}, {}
    with each_warning_once(), measuring_bias():
        for key, cell in cells.items():
            try:
                estimates[key] = expectation(sde, f, **options | cell)
            except NonFiniteError as error:
                failures[key] = error
    if not estimates:
        raise failures[names[0], rows[-1]]
    like = next(iter(estimates.values()))
    estimates = {key: estimates.get(key) or _blank(like, cell) for key, cell in cells.items()}
    return Convergence(names, rows, estimates, failures, varied)
