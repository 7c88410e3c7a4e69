"""How far a scheme's steps distort a lightly damped oscillation, and how many would not."""

from collections.abc import Callable
from typing import Any

import numpy as np

Amplification = Callable[[Any], Any]

_LIGHT = 3.0  # frequency over damping; below it, the bias is that of any coarse step
_MUCH = 1.25  # the variance's factor when a fifth of the damping is gone
_ACCURATE = 0.02  # the share of the variance by which an advised step may be off
_MOST_STEPS = 2**62


def _piled(growth: Any) -> Any:
    """Return the variance that noise leaves in a mode that grows by e^growth, over a free one's."""
    exponent = np.clip(2 * growth, -1e300, 700) + 1e-300
    return np.expm1(exponent) / exponent


def inflation(amplification: Amplification, z: Any, steps: float) -> Any:
    """Return the factor by which the steps raise a mode's variance. z is h times its rate."""
    return _piled(steps * np.log(np.abs(amplification(z)) + 1e-300)) / _piled(steps * z.real)


def is_cancelled(amplification: Amplification, z: Any, steps: float) -> Any:
    """Whether the steps cancel much of an oscillation's damping, in a run that it acts on."""
    is_damped = (2 * steps * z.real <= -1) & (np.abs(z.imag) > _LIGHT * np.abs(z.real))
    return is_damped & (inflation(amplification, z, steps) >= _MUCH)


def accurate_steps(amplification: Amplification, rate: complex, span: float, steps: int) -> int:
    """Return a count, from `steps` on, with which an oscillation has nearly its true variance."""

    def is_accurate(count: int) -> bool:
        return abs(inflation(amplification, np.array(span / count * rate), count) - 1) <= _ACCURATE

    # Twice as many must do too, or else two errors have only cancelled.
    while not (is_accurate(steps) and is_accurate(2 * steps)) and steps < _MOST_STEPS:
        steps *= 2
    return steps
