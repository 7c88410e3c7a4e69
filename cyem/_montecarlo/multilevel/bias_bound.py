"""The bias that extrapolation leaves, from what each halving of the step gained.

Arrays of corrections have a row for each halving, from coarse to fine, and a column for each mean.
"""

import math
from typing import NamedTuple

import numpy as np

from cyem._support.checks import Floats

LEAST_RATIO = 2**0.25  # of one correction to the next: anything slower is not called convergence


class BiasBound(NamedTuple):
    """A bound on the bias that extrapolation leaves, for each column."""

    bound: Floats
    sure: Floats  # the part of the bound that more paths would not remove
    floor: Floats  # the part that finer levels have shown, or may hide
    ratio: Floats  # by which it is taken to fall at each further level
    is_stalled: np.ndarray

    def at_least(self, bound: Floats, sure: Floats) -> "BiasBound":
        return self._replace(bound=np.fmax(self.bound, bound), sure=np.fmax(self.sure, sure))


def _ratio(corrections: Floats, errors: Floats, doubt: float, most: float) -> Floats:
    """The rate at which corrections fall: the slower of the last two that exceed the noise."""
    sizes, errors = np.abs(corrections[-3:]), errors[-3:]
    is_clear = sizes[1:] > (1 + doubt) * errors[1:]
    falls = (sizes[:-1] + errors[:-1]) / np.where(is_clear, sizes[1:] - errors[1:], 1.0)
    slowest = np.where(is_clear, falls, most).min(axis=0)
    return np.minimum(slowest, np.where(is_clear.any(axis=0), most, min(most, 2.0)))


def bias_bound(
    corrections: Floats, errors: Floats, used: int, order: int, most_order: float, is_erratic: bool
) -> BiasBound:
    """Bound the bias of extrapolating from the first `used` corrections. Later ones only check it.

    Its changes from level to level should fall faster than the corrections do. They are taken to
    fall no faster, and no faster than `most_order` allows. So a wrong `order` costs time, not
    truth. `is_erratic` says that the model jumps in time, which a grid may miss at many levels
    running.
    """
    base, doubt = 2.0**order, max(2.0, math.sqrt(2 * math.log(corrections.shape[1])))
    changes = np.abs(base * corrections[1:] - corrections[:-1]) / (base - 1)
    noises = np.hypot(base * errors[1:], errors[:-1]) / (base - 1)
    clear, last = np.maximum(changes - doubt * noises, 0), used - 2
    seen = _ratio(corrections[:used], errors[:used], doubt, 2.0**most_order)
    ratio = np.maximum(seen, LEAST_RATIO)
    bound, sure = np.hypot(changes[last], noises[last]), clear[last]
    if last > 0:  # the last change may be small by luck
        bound = np.maximum(bound, changes[last - 1] / (2 * ratio))
        sure = np.maximum(sure, clear[last - 1] / (2 * ratio))
    factor = 1 / (ratio - 1)
    certain = np.maximum(changes - (2 + doubt) * noises, 0)
    floor = certain[last + 1 :].sum(axis=0)
    if is_erratic:
        is_odd = (
            certain
            > 0.5 * np.maximum(np.abs(corrections[1:]), np.abs(corrections[:-1]) / base) / base
        )
        halvings = np.maximum(last - np.arange(len(changes)), 0)[:, None]
        floor = np.maximum(floor, (is_odd * certain * 0.5**halvings).max(axis=0))
    return BiasBound(
        np.maximum(factor * bound, floor),
        np.maximum(factor * sure, floor),
        floor,
        ratio,
        seen < ratio,
    )
