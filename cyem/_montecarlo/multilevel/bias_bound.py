"""Bounds the bias by the levels' corrections, at the rate at which those are seen to fall.

Y_l is the change in the mean from halving the step for the l-th time. With a gain g, the estimate
at level L adds g Y_L: g = 1 / (2^p - 1) is Richardson's extrapolation at order p, and g = 0 is
none. It then changes by D_l = (1 + g) Y_l - g Y_(l-1) from level to level. If these fall by the
ratio r, the bias is |D_L| / (r - 1) (Giles 2008).

Arrays of corrections have a row for each halving, from coarse to fine, and a column for each mean.
"""

import math
from typing import NamedTuple

import numpy as np

from cyem._support.checks import Floats

LEAST_RATIO = 2**0.25  # anything slower is not called convergence: a digit would take 10^4 steps
_AS_EXPECTED = 0.8  # of the ratio; half an order less would give 0.71
_DRIFT = 0.35  # how much the order may change from one level to the next


class Expected(NamedTuple):
    """What theory says of the ratio by which corrections fall."""

    ratio: float  # until the levels show otherwise
    most: float  # whatever they show
    # How much faster extrapolated results settle: the error's next term is in h, or in its root.
    speed_up: float = 2.0
    is_erratic: bool = False  # corrections are O(h), but any of them may happen to be 0
    is_smooth: bool = False  # the error has an expansion in powers of h (Talay and Tubaro 1990)

    @property
    def caution(self) -> float:
        """The standard errors added to a change: more where theory does not back the trend."""
        return 1.0 if self.is_smooth else 1.5

    @property
    def safety(self) -> float:
        """The factor on the bound where only measurement gives the order (Roache 1994)."""
        return 1.25 if self.ratio < self.most else 1.0


class BiasBound(NamedTuple):
    """A bound on the bias of each column."""

    bound: Floats
    signal: Floats  # what it would probably be with no sampling noise
    ratio: Floats  # by which the corrections fall
    settling: Floats  # and by which the estimate's own changes are taken to
    is_stalled: np.ndarray  # whether the corrections clearly do not fall


def doubt(columns: int) -> float:
    """Return the standard errors by which the luckiest of some columns is likely to be off."""
    return math.sqrt(2 + 2 * math.log(columns))


def measured_ratio(
    corrections: Floats, errors: Floats, expected: Expected
) -> tuple[Floats, Floats]:
    """Return the ratio by which corrections fall, and the most that the last two ratios allow.

    The order starts as the expected one. Each pair of clear corrections moves it towards their own
    by as much as their errors warrant, as in a Kalman filter.
    """
    sizes, margins = np.abs(corrections), (0.6 + doubt(corrections.shape[1])) * errors
    is_clear = sizes > margins
    with np.errstate(all="ignore"):
        # A correction that is lost in the noise only shows that the order is at least so much.
        orders = np.log2(sizes[:-1] / np.where(is_clear, sizes, sizes + margins)[1:])
        noises = np.where(is_clear, errors / sizes, 0.0) / math.log(2)
        most = np.where(is_clear[1:], (sizes + margins)[:-1] / (sizes - margins)[1:], np.inf)
    weights = _DRIFT**2 / (_DRIFT**2 + noises[:-1] ** 2 + noises[1:] ** 2)
    usual, highest = math.log2(expected.ratio), math.log2(expected.most)
    if usual < highest:
        # Where the bias turns, its changes fall quickly, and then grow with the other sign. So an
        # order above the usual one must be possible, and seen in clear corrections of one sign.
        is_steady = is_clear[1:] & (corrections[1:] * corrections[:-1] > 0)
        is_steady &= orders < highest + 2 * _DRIFT
        orders = np.where(is_steady, orders, np.minimum(orders, usual))
    order = np.full(corrections.shape[1], usual)
    for k, seen in enumerate(np.clip(np.nan_to_num(orders), 0, highest + 1)):
        order = np.maximum(order, (order + usual) / 2)  # coarse levels are often slower
        counts = is_clear[k] & (is_clear[k + 1] | (seen > order))
        order = np.minimum(order + counts * weights[k] * (seen - order), highest)
    recent = most[-2:].min(axis=0)
    return np.minimum(2**order, recent), recent


def bias_bound(corrections: Floats, errors: Floats, gain: float, expected: Expected) -> BiasBound:
    """Bound the bias of the estimate with this gain, from three or more corrections.

    Extrapolated results should settle faster than the corrections fall. The bound counts on that
    only for a smooth model whose corrections fall as expected. So a wrong order costs time, not
    truth.
    """
    changes = np.abs((1 + gain) * corrections[1:] - gain * corrections[:-1])
    noises = np.hypot((1 + gain) * errors[1:], gain * errors[:-1])
    margins = doubt(corrections.shape[1]) * noises
    clear = np.maximum(changes - margins, 0)
    if expected.is_erratic:
        # No ratio can be measured. The envelope of the changes halves; twice it allows for luck.
        envelope = 2 * (clear * 0.5 ** np.arange(len(clear))[::-1, None]).max(axis=0)
        ratio = np.full_like(envelope, min(2.0, expected.ratio))
        is_stalled = np.zeros(len(ratio), bool)
    else:
        ratio, recent = measured_ratio(corrections, errors, expected)
        envelope, ratio, is_stalled = (
            0 * ratio,
            np.maximum(ratio, LEAST_RATIO),
            recent < LEAST_RATIO,
        )
    fall = ratio * (expected.speed_up if gain else 1.0)
    # The last change may be small by luck, as where the bias changes sign.
    upper = changes + expected.caution * noises
    bound = np.maximum(upper[-1], upper[-2] / fall)
    before = signal = clear[0]
    for least, most in zip(clear[1:], (changes + margins)[1:], strict=True):
        before, signal = signal, np.clip(signal / fall, least, most)
    signal = np.maximum(signal, before / fall)
    settling = np.where(
        (expected.is_smooth and not expected.is_erratic) & (ratio > _AS_EXPECTED * expected.most),
        fall,
        ratio,
    )
    return BiasBound(
        expected.safety * np.maximum(bound, envelope) / (settling - 1),
        expected.safety * np.maximum(signal, envelope) / (settling - 1),
        ratio,
        settling,
        is_stalled,
    )
