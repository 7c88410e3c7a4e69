"""Estimates over step counts and systems, to show a model's own bias."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cyem._api.solve import expectation
from cyem._estimation.estimate import Estimate, with_error
from cyem._problem.sde import SDE
from cyem._streams.systems import SYSTEMS, seed_value, system_name
from cyem._support import checks
from cyem._support.errors import BiasWarning, PerformanceWarning, warn_user


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The result of `convergence`. It prints as a table, with a row for each step count.

    Attributes
    ----------
    systems : tuple of str
    steps : tuple of int
    estimates : dict
        The `Estimate` for each `(system, steps)`.
    """

    systems: tuple[str, ...]
    steps: tuple[int, ...]
    estimates: dict[tuple[str, int], Estimate]

    def _entries(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(np.shape(self.estimates[self.systems[0], self.steps[0]].mean)))

    def __repr__(self) -> str:
        rows = [["steps", *self.systems]]
        for entry in self._entries():
            for steps in self.steps:
                cells = [f"{steps} {list(entry)}" if entry else str(steps)]
                for system in self.systems:
                    estimate = self.estimates[system, steps]
                    mean, stderr = np.asarray(estimate.mean), np.asarray(estimate.stderr)
                    cells.append(with_error(mean[entry], stderr[entry]))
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
        entry = entry if isinstance(entry, tuple) else (entry,)
        if entry not in (entries := self._entries()):
            raise ValueError(f"entry must be from {entries[0]} to {entries[-1]}; got {entry}")
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "plot() needs Matplotlib: install the extra cyem[plot]"
                ) from error
            ax = pyplot.subplots(layout="constrained")[1]
        for system in self.systems:
            estimates = [self.estimates[system, steps] for steps in self.steps]
            means = np.array([np.asarray(estimate.mean)[entry] for estimate in estimates])
            highs = np.array([np.asarray(estimate.interval()[1])[entry] for estimate in estimates])
            ax.errorbar(self.steps, means, highs - means, marker="o", capsize=3, label=system)
        ax.set_xscale("log", base=2)
        ax.set(xlabel="steps", ylabel="estimate, with 95% interval")
        ax.legend()
        return ax


def _listed(name: str, values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (items := list(values) if several else [values]):
        raise ValueError(f"{name} must not be empty")
    return items


def convergence(
    sde: SDE,
    f: Callable[[Any], Any],
    *,
    steps: Iterable[int],
    systems: Iterable[str] = SYSTEMS,
    paths: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Convergence:
    """Estimate E f(X_T) for several step counts and systems.

    A trend down a column is step-size bias; a gap between columns is the systems' bias. Showing
    that is the purpose, so no `BiasWarning` is given.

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
    paths : int, optional
        For each estimate.
    seed : int, optional
        Row k, counted from 0, uses `seed + k`, so that all the estimates are independent.
    **options
        Any other options of `expectation`.

    Returns
    -------
    Convergence
    """
    counts = tuple(sorted({checks.whole_number("steps", n) for n in _listed("steps", steps)}))
    names = tuple(dict.fromkeys(map(system_name, _listed("systems", systems))))
    seed = seed_value(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PerformanceWarning)
        warnings.simplefilter("ignore", BiasWarning)
        estimates = {
            (system, n): expectation(
                sde, f, steps=n, paths=paths, system=system, seed=seed + row, **options
            )
            for system in names
            for row, n in enumerate(counts)
        }
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn_user(message, category)
    return Convergence(names, counts, estimates)
