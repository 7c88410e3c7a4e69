"""The result of `expectation`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cyem._support import checks


def t_quantile(level: float, samples: int) -> float:
    """Half the width of a `level` interval, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, (1 + level) / 2))


def with_error(value: float, error: float) -> str:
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
    mean : float or ndarray
        Shaped like f's result, after an axis for `save_at` if that was given.
    variance : float or ndarray
        The unbiased variance of one sample: a path, or the mean of an antithetic pair. NaN if
        there is only one sample.
    stderr : float or ndarray
        The standard error of `mean`. It does not include the scheme's bias.
    paths, steps : int
        The paths run, counting both of an antithetic pair, and the time steps asked for.
    system : str
        The system of increments.
    seed : int
        The seed used, also if none was given.
    seconds : float
        Wall time of the call, with any compiling.
    backend : {"prebuilt", "compiled", "numpy", "python"}
        What ran the slowest part of the model.
    samples : int
        The independent samples behind `stderr`: `paths`, or half that with `antithetic`.
    bias, bias_stderr : float, ndarray or None
        With `extrapolate`, the estimated bias of a plain run with `steps` steps, which `mean`
        no longer has, and its standard error.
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

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return a confidence interval for the scheme's expectation, from Student's t.

        Parameters
        ----------
        level : float
            The coverage, between 0 and 1.

        Returns
        -------
        low, high : float or ndarray
        """
        if checks.positive_number("level", level) >= 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
        half_width = t_quantile(level, self.samples) * self.stderr
        return self.mean - half_width, self.mean + half_width

    def __repr__(self) -> str:
        bias = "" if self.bias is None else f", bias removed {_text(self.bias, self.bias_stderr)}"
        return (
            f"Estimate({_text(self.mean, self.stderr)}{bias}, paths={self.paths}, "
            f"steps={self.steps}, system={self.system!r}, seed={self.seed}, "
            f"backend={self.backend!r}, seconds={self.seconds:.3g})"
        )


def _text(value: Any, error: Any) -> str:
    if np.ndim(value) == 0:
        return with_error(value, error)
    values = np.array2string(value, precision=6, threshold=12)
    errors = np.array2string(error, threshold=12, formatter={"float": "{:.2g}".format})
    return f"{values} +/- {errors}"
