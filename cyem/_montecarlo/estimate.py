"""The result of `expectation`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cyem._montecarlo import plotting
from cyem._support import checks

_MOST_CURVES = 10


def t_quantile(level: float, samples: int) -> float:
    """Half the width of a `level` interval, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, (1 + level) / 2))


def with_error(value: complex, error: float) -> str:
    """Shows the digits that the error leaves meaningful."""
    if not 0 < error < math.inf:
        return f"{value:.10g} +/- {error:g}"
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 17)}g} +/- {error:.2g}"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate of E f(X_T).

    Attributes
    ----------
    mean : float, complex or ndarray
        Shaped like f's result, after an axis for `save_at` if that was given.
    variance : float or ndarray
        The unbiased variance of one sample: a path, or the mean of an antithetic pair. NaN if
        there is only one sample. For a complex result, the sum of its two parts' variances.
    stderr : float or ndarray
        The standard error of `mean`. It does not include the scheme's bias.
    paths, steps : int
        The paths run, counting both of an antithetic pair, and the time steps: those asked for,
        or the most that a tolerance chose. With `t_end=np.inf`, the limit for one path.
    dt : float
        The length of those steps.
    system, scheme : str
        The increments and the scheme that ran. The system of your own array is "increments".
    seed : int
        The seed used, also if none was given.
    seconds : float
        Wall time of the call, with any compiling.
    backend : {"prebuilt", "compiled", "numpy", "python"}
        What ran the slowest part of the model.
    samples : int
        The independent samples behind `stderr`: `paths`, or half that with `antithetic`. Under
        "walsh" and "sobol" sampling, the replicates.
    bias, bias_stderr : float, ndarray or None
        With extrapolation, the estimated bias of a plain run with `steps` steps, which `mean`
        no longer has, and its standard error.
    bias_bound : float, ndarray or None
        If a tolerance chose the steps, a cautious estimate of the size of the bias that is left.
    levels : dict
        If a tolerance chose the steps, the samples that it ran at each step count.
    times : ndarray or None
        The times of `save_at`.
    sampling : {"independent", "walsh", "sobol"}
        How the paths related to each other.
    """

    mean: Any
    variance: Any
    stderr: Any
    paths: int
    steps: int
    system: str
    seed: int
    seconds: float
    backend: str
    samples: int
    bias: Any = None
    bias_stderr: Any = None
    scheme: str = "euler"
    dt: float = math.nan
    bias_bound: Any = None
    levels: dict[int, int] = field(default_factory=dict)
    times: Any = None
    sampling: str = "independent"

    def __float__(self) -> float:
        if np.ndim(self.mean) or np.iscomplexobj(self.mean):
            kind = f"has shape {np.shape(self.mean)}" if np.ndim(self.mean) else "is complex"
            raise TypeError(f"float() needs one real number, but this estimate {kind}; use .mean")
        return float(self.mean)

    def __format__(self, spec: str) -> str:
        """Format the mean, as a number would be. Without a specification, show everything."""
        if not spec:
            return str(self)
        if np.ndim(self.mean) == 0:
            return format(self.mean, spec)
        return np.array2string(self.mean, formatter={"all": lambda entry: format(entry, spec)})

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return a confidence interval, from Student's t.

        If a tolerance chose the steps, it is widened by `bias_bound`, and so is for the SDE's own
        expectation. Otherwise it is for the scheme's.

        Parameters
        ----------
        level : float
            The coverage, between 0 and 1.

        Returns
        -------
        low, high : float or ndarray
            For a complex result, opposite corners of a square.
        """
        if checks.positive_number("level", level) >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
        half_width = t_quantile(level, self.samples) * self.stderr
        if self.bias_bound is not None:
            half_width = half_width + self.bias_bound
        if np.iscomplexobj(self.mean):
            half_width = half_width * (1 + 1j)
        return self.mean - half_width, self.mean + half_width

    def plot(self, ax: Any = None, entry: int | tuple[int, ...] = ()) -> Any:
        """Draw a `save_at` result against time, with its 95% band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        entry : int or tuple of int
            Which entry of an array-valued result to draw; by default all, if there are at most 10.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self.times is None:
            raise ValueError("plot() draws a result against time; give expectation save_at")
        shape, order = self.mean.shape[1:], np.argsort(self.times)
        is_all = entry == () and math.prod(shape) <= _MOST_CURVES
        entries = list(np.ndindex(shape)) if is_all else [plotting.checked_entry(entry, shape)]
        ax, curves = plotting.axes(ax), (self.mean, *self.interval())
        for index in entries:
            for part, suffix in plotting.named_parts(self.mean).items():
                mean, low, high = (getattr(curve[order, *index], part) for curve in curves)
                label = f"{list(index) if index else ''}{suffix}".strip()
                (line,) = ax.plot(self.times[order], mean, label=label or None)
                ax.fill_between(
                    self.times[order], low, high, color=line.get_color(), alpha=0.25, lw=0
                )
        ax.set(xlabel="t", ylabel="estimate, with 95% band")
        if label:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        bias = "" if self.bias is None else f", bias removed {_text(self.bias, self.bias_stderr)}"
        if self.bias_bound is not None:
            bias = f", bias within {np.max(self.bias_bound):.2g}"
        scheme = "" if self.scheme == "euler" else f"scheme={self.scheme!r}, "
        if self.sampling != "independent":
            scheme += f"sampling={self.sampling!r}, "
        return (
            f"Estimate({_text(self.mean, self.stderr)}{bias}, paths={self.paths}, "
            f"steps={self.steps}, {scheme}system={self.system!r}, seed={self.seed}, "
            f"backend={self.backend!r}, seconds={self.seconds:.3g})"
        )


def _text(value: Any, error: Any) -> str:
    if np.ndim(value) == 0:
        return with_error(value, error)
    values = np.array2string(value, precision=6, threshold=12)
    errors = np.array2string(error, threshold=12, formatter={"float": "{:.2g}".format})
    return f"{values} +/- {errors}"
