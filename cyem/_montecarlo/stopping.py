"""Decides when a tolerance is met, from the results alone and never from the clock or threads."""

import functools
import math

import numpy as np

from cyem._montecarlo import rare_events
from cyem._montecarlo.estimate import t_quantile
from cyem._montecarlo.forecast import Forecast
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.tally import Tally
from cyem._support.checks import Floats
from cyem._support.errors import warn_user

_ROUND_TO = 1024
_SLOW_ROUND_NANOSECONDS = 1e9  # then the first is split, for an early forecast

# A variance is trusted once it rests on about this many samples, such as hits of a rare event.
LEAST_SUPPORT = 30
# Without a cap, waiting for that ends here: the payoff may simply be constant.
PATIENCE = 2**22


def allowed_error(source: PathSampler, mean: Floats, slack: Floats | float = 0.0) -> Floats:
    """Return the error allowed in each mean, if the means are `slack` larger than they seem."""
    options = source.options
    return (options.atol or 0.0) + (options.rtol or 0.0) * (source.moduli(mean) + slack)


def worst_ratio(errors: Floats, allowed: Floats) -> float:
    with np.errstate(all="ignore"):
        return float(np.where(errors > 0, errors / allowed, 0).max(initial=0))


def warn_of_cap(half_width: float, tolerance: str) -> None:
    warn_user(
        f"the cap on paths was reached with a 95% half-width of {half_width:.3g}, above "
        f"{tolerance}. Raise paths, or leave it out.",
        RuntimeWarning,
    )


def warn_of_support(count: int) -> None:
    warn_user(
        f"after {count} samples, f was constant or its variance rests on a few of them. "
        "If f pays on a rare event, the standard error may be far too small: set a "
        "larger cap with paths. If the drift is singular, give the SDE a step of its own.",
        RuntimeWarning,
    )


class Stopping:
    """Draws samples until the sampling error alone is within the tolerance."""

    def __init__(self, tally: Tally, cap: int | None) -> None:
        if cap is not None and tally.design:  # the last doubling that it allows
            cap = tally.rounded(cap // 2 + 1)
        self.tally, self.cap, self.source = tally, cap, tally.runner.paths
        self._watched = rare_events.random_columns(self.source)
        self._forecast = Forecast(self.source.options.tolerance)

    def run(self) -> None:
        tally, count = self.tally, self._bounded(1)
        if count * self.source.nanoseconds > _SLOW_ROUND_NANOSECONDS:
            granule = self.source.granule
            for early in (16, 32, 128):
                tally.extend(min(count, granule * math.ceil(early / granule)))
                self._excess()
        while count > tally.count:
            tally.extend(count)
            count = self._next_count()

    def _bounded(self, wanted: float) -> int:
        count = self.tally.rounded(_ROUND_TO * math.ceil(wanted / _ROUND_TO))
        return count if self.cap is None else min(count, self.cap)

    def _half_widths(self) -> Floats:
        tally = self.tally
        if tally.count == 1:
            return np.where(self._watched, math.inf, 0.0)
        return self._watched * self.source.moduli(tally.stderr(0)) * t_quantile(0.95, tally.samples)

    def _excess(self) -> float:
        """How many times too wide the interval is."""
        tally, widths = self.tally, self._half_widths()
        mean = tally.part(0).mean
        if tally.pace.is_known:
            least = worst_ratio(widths, allowed_error(self.source, mean, widths))
            # A net's error may fall as fast as 1 / paths.
            growth = least if tally.design else least * least
            needed = min(tally.count * growth, self.cap or math.inf)
            paths = needed * (1 + self.source.options.antithetic)
            self._forecast.check(paths, (needed - tally.count) * tally.pace.seconds)
        return worst_ratio(widths, allowed_error(self.source, mean))

    @functools.cached_property
    def _could_vary(self) -> rare_events.Columns:
        return rare_events.could_vary(self.source)

    def _is_trusted(self) -> bool:
        summary, watched = self.tally.part(0), self._watched
        is_constant = summary.is_constant & watched
        if is_constant.any() and (
            is_constant[watched].all() or self._could_vary[is_constant].any()
        ):
            return False
        return bool((summary.support >= LEAST_SUPPORT)[watched & ~is_constant].all())

    def _next_count(self) -> int:
        """How many samples to have before asking again; no more than now means stop."""
        count, excess, is_trusted = self.tally.count, self._excess(), self._is_trusted()
        if excess <= 1 and is_trusted:
            return count
        if count == self.cap and excess > 1:
            warn_of_cap(self._half_widths().max(), self.source.options.tolerance)
        elif count == self.cap or (excess <= 1 and self.cap is None and count >= PATIENCE):
            warn_of_support(count)
            return count
        if self.tally.design:
            return self._bounded(2 * count)
        needed = 1.02 * count * min(4.0, excess) ** 2
        return self._bounded(min(4 * count, max(needed, count + 1 if is_trusted else 1.5 * count)))
