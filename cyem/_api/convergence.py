"""Estimates over step counts and systems, to show a model's own bias."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from cyem._api.solve import expectation
from cyem._estimation import plotting
from cyem._estimation.estimate import Estimate, with_error
from cyem._problem.keywords import StudyOptions, check_names, with_options
from cyem._problem.sde import SDE
from cyem._streams.systems import NAMES, SYSTEMS, seed_value, system_name
from cyem._support import checks
from cyem._support.errors import BiasWarning, NonFiniteError, PerformanceWarning, warn_user


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The result of `convergence`. It prints as a table, with a row for each step count.

    Attributes
    ----------
    systems : tuple of str
    steps : tuple of int
    estimates : dict
        The `Estimate` for each `(system, steps)`.
    failures : dict
        The `NonFiniteError` for each `(system, steps)` that met one. Its estimate is NaN.
    """

    systems: tuple[str, ...]
    steps: tuple[int, ...]
    estimates: dict[tuple[str, int], Estimate]
    failures: dict[tuple[str, int], NonFiniteError] = field(default_factory=dict)

    @property
    def _first_mean(self) -> Any:
        return np.asarray(self.estimates[self.systems[0], self.steps[0]].mean)

    def __repr__(self) -> str:
        rows = [["steps", *self.systems]]
        for entry in np.ndindex(self._first_mean.shape):
            for steps in self.steps:
                cells = [f"{steps} {list(entry)}" if entry else str(steps)]
                for system in self.systems:
                    estimate = self.estimates[system, steps]
                    mean, stderr = np.asarray(estimate.mean), np.asarray(estimate.stderr)
                    has_failed = (system, steps) in self.failures
                    cells.append(
                        "blew up"
                        if has_failed
                        else with_error(mean.item(*entry), stderr.item(*entry))
                    )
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
        ax.set(xlabel="steps", ylabel="estimate, with 95% interval")
        ax.legend()
        return ax


def _listed(name: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (items := list(values) if several else [values]):
        raise ValueError(f"{name} must not be empty")
    return items


def _blank(like: Estimate, system: str, steps: int, seed: int) -> Estimate:
    mean, spread = like.mean * math.nan, like.stderr * math.nan
    numbers = {"mean": mean, "variance": spread, "stderr": spread}
    if like.bias is not None:
        numbers |= {"bias": mean, "bias_stderr": spread}
    return replace(like, **numbers, paths=0, samples=0, steps=steps, system=system, seed=seed)


@with_options
def convergence(
    sde: SDE,
    f: Callable[..., Any],
    *,
    steps: Iterable[int],
    systems: Iterable[str] = SYSTEMS,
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
    systems : iterable of str
        By default all of them.
    **options

    Returns
    -------
    Convergence
    """
    check_names(convergence, options)
    counts = tuple(sorted({checks.whole_number("steps", n) for n in _listed("steps", steps)}))
    names = tuple(
        dict.fromkeys(system_name(name, (*NAMES, "auto")) for name in _listed("systems", systems))
    )
    first, stride = (
        seed_value(options.get("seed")),
        len(counts) * callable(getattr(sde, "x0", None)),
    )
    seeds = {
        (system, n): first + row + column * stride
        for column, system in enumerate(names)
        for row, n in enumerate(counts)
    }
    estimates, failures = {}, {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PerformanceWarning)
        warnings.simplefilter("ignore", BiasWarning)
        for (system, n), seed in seeds.items():
            cell: Any = {**options, "steps": n, "system": system, "seed": seed}
            try:
                estimates[system, n] = expectation(sde, f, **cell)
            except NonFiniteError as error:
                failures[system, n] = error
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn_user(message, category)
    if not estimates:
        raise failures[names[0], counts[-1]]
    like = next(iter(estimates.values()))
    estimates = {cell: estimates.get(cell) or _blank(like, *cell, seeds[cell]) for cell in seeds}
    return Convergence(names, counts, estimates, failures)
