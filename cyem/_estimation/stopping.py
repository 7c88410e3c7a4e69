"""When to stop, for `atol`. Decisions use the results alone, never the clock or the threads."""

import math

import numpy as np
from numpy.typing import NDArray

from cyem._estimation.estimate import t_quantile
from cyem._estimation.moments import Moments
from cyem._support.errors import warn_user

_ROUND_TO = 1024

# A variance is trusted once it rests on about this many samples, such as hits of a rare event.
_LEAST_SUPPORT = 30
# Without a cap, waiting for that ends here: the payoff may simply be constant.
_PATIENCE = 2**22


class Stopping:
    """`watched` marks the columns that `atol` applies to. Counts are in samples."""

    def __init__(self, atol: float, cap: int | None, watched: NDArray[np.bool_]) -> None:
        self.atol, self.cap, self.watched = atol, cap, watched

    def _bounded(self, wanted: float) -> int:
        count = _ROUND_TO * math.ceil(wanted / _ROUND_TO)
        return count if self.cap is None else min(count, self.cap)

    def next_count(self, moments: Moments) -> int:
        """How many samples to have before asking again; no more than now means stop."""
        count = moments.count
        if count == 0:
            return self._bounded(1)
        _, squares, reach = (part[self.watched] for part in moments.summary())
        variance = squares.max(initial=0) / (count - 1) if count > 1 else math.inf
        half_width = t_quantile(0.95, max(2, count)) * math.sqrt(variance / count)
        is_precise = half_width <= self.atol
        is_trusted = bool(np.all((reach > 0) & (squares >= _LEAST_SUPPORT * reach**2)))
        if is_precise and is_trusted:
            return count
        if count == self.cap and not is_precise:
            warn_user(
                f"the cap on paths was reached with a 95% half-width of {half_width:.3g}, above "
                f"atol={self.atol:g}. Raise paths, or leave it out.",
                RuntimeWarning,
            )
        elif count == self.cap or (is_precise and self.cap is None and count >= _PATIENCE):
            warn_user(
                f"after {count} samples, f was constant or its variance rests on a few of them. "
                "If f pays on a rare event, the standard error may be far too small: set a "
                "larger cap with paths.",
                RuntimeWarning,
            )
            return count
        needed = 1.02 * count * min(4.0, half_width / self.atol) ** 2
        return self._bounded(min(4 * count, max(needed, count + 1 if is_trusted else 1.5 * count)))
