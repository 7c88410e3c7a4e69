"""What a ladder's samples say so far: the estimate, its two errors, and what is still needed.

The estimate is a plain run at the level `base`, plus the gain of each pair up to `top`, plus the
extrapolation of the last gain (Giles 2008).
"""

import functools
import math

import numpy as np

from cyem._accuracy.ladder import Ladder, Rung
from cyem._accuracy.remainder import Remainder, remainder
from cyem._estimation import stopping, support
from cyem._estimation.estimate import t_quantile
from cyem._support.checks import Floats

_UNSEEN = 2  # values as far out as the farthest are allowed for, beyond those that were drawn
_RESOLVED = 6.0  # h times the stiffness, below which sk-rock follows every mode
_UNRESOLVED_ORDER = 0.5


class Standing:
    def __init__(self, ladder: Ladder, base: int, top: int, last: int) -> None:
        """The pairs above `top`, up to `last`, only check the bias."""
        self.ladder, self.base, self.top = ladder, base, top
        self.plain, self.pairs = ladder.plain(base), [ladder.pair(k + 1) for k in range(last)]
        self.source, self.order = self.plain.source, ladder.outset.request.options.order
        self.weights = {self.plain: 1.0, **dict.fromkeys(self.pairs[base:top], 1.0)}
        self.extrapolated = 1 / (2**self.order - 1)
        self.weights[ladder.pair(top)] = self.extrapolated + (base < top)
        self.deviations = {rung: self._deviation(rung) for rung in (self.plain, *self.pairs)}
        self.mean: Floats = sum(w * self.gain(rung) for rung, w in self.weights.items())
        self.stderr = np.hypot.reduce([w * self.error(rung) for rung, w in self.weights.items()])
        self.bias = self._remainder()
        self.half_width = t_quantile(0.95, self.samples) * self.source.moduli(self.stderr)
        self.bound = self.source.moduli(self.bias.bound)
        self.allowed = stopping.allowed_error(self.source, self.mean)
        # Plans allow for a mean that is small by chance.
        self.unit = stopping.allowed_error(self.source, self.mean, self.half_width + self.bound)

    @property
    def samples(self) -> int:
        return sum(rung.count for rung in self.weights)

    def gain(self, rung: Rung) -> Floats:
        return rung.part(1).mean if rung is not self.plain else rung.part(0).mean

    def error(self, rung: Rung) -> Floats:
        return self.deviations[rung] / math.sqrt(rung.count)

    def _deviation(self, rung: Rung) -> Floats:
        """Most gains are near 0 and a few are large, so a small sample tends to understate it."""
        values = self.plain.part(0)
        if rung is self.plain:
            return np.hypot(values.deviation, values.reach * math.sqrt(_UNSEEN / rung.count))
        gains, widest = rung.part(1), np.maximum(values.reach, rung.part(0).reach)
        reach = np.where(self.ladder.is_rough | (gains.reach == 0), widest, 0.0)
        if rung.steps == 2 * self.plain.steps:  # it must cancel the coarse run's outliers
            reach = np.maximum(reach, values.reach - 6 * values.deviation)
        reach = np.maximum(reach, gains.reach)
        return np.hypot(gains.deviation, reach * math.sqrt(_UNSEEN / rung.count))

    def _remainder(self) -> Remainder:
        gains = np.array([self.gain(rung) for rung in self.pairs])
        rounding = 4 * np.finfo(self.source.options.dtype).eps * np.abs(self.mean)
        errors = np.array([self.error(rung) for rung in self.pairs])
        gains = np.where(np.abs(gains) > rounding, gains, 0.0)
        options, top = self.ladder.outset.request.options, self.top
        is_unresolved = options.scheme == "sk-rock" and (
            options.grid.h / 2 ** (top - 1) * self.ladder.outset.stiffness > _RESOLVED
        )
        most = _UNRESOLVED_ORDER if is_unresolved else self.order
        found = remainder(gains, errors, top, self.order, most, self.ladder.is_erratic)
        if not is_unresolved:
            return found
        # sk-rock gets a fast mode's variance wrong by much the same share at every level, which
        # no gain shows. But if f reads that mode, coarse and fine paths do not draw together.
        spread, before = (self.pairs[k].part(1).deviation for k in (top - 1, max(0, top - 3)))
        floor = np.where(spread > 0.8 * before, spread, 0.0)
        return found._replace(bound=np.fmax(found.bound, floor), sure=np.fmax(found.sure, floor))

    def worst(self, columns: Floats) -> float:
        """The largest share of the tolerance."""
        return min(1e100, stopping.worst_ratio(self.source.moduli(columns), self.unit))

    @property
    def is_precise(self) -> bool:
        return bool(np.all(self.half_width + self.bound <= self.allowed))

    @functools.cached_property
    def is_trusted(self) -> bool:
        """Whether each mean's spread has been seen in enough samples, or it can have none."""
        is_seen, is_constant = ~support.random_columns(self.source), np.True_
        for rung in self.weights:
            values = rung.part(0)
            is_ample = (values.balance >= stopping.LEAST_SUPPORT) & (values.support >= 5)
            is_seen = is_seen | (is_ample & ~values.is_constant)
            is_constant = is_constant & values.is_constant
        if (is_constant & ~is_seen).any():
            is_seen |= is_constant & ~self.ladder.could_vary(self.top)
        return bool(is_seen.all())

    def allotment(self, weights: dict[Rung, Floats | float], stderr: float) -> dict[Rung, float]:
        """The cheapest samples that give a weighted sum this error, as a share of the tolerance."""
        spreads = {rung: self.worst(w * self.deviations[rung]) for rung, w in weights.items()}
        total = sum(spread * math.sqrt(rung.cost) for rung, spread in spreads.items())
        return {rung: s / math.sqrt(rung.cost) * total / stderr**2 for rung, s in spreads.items()}

    def check_weights(self) -> dict[Rung, Floats | float]:
        """Of the gains, in the bound on the bias."""
        base, share = 2.0**self.order, self.bias.factor * self.extrapolated
        last = self.pairs[: self.top][::-1]
        return dict(zip(last, (base * share, 1.2 * share, share / (2 * base)), strict=False))

    def is_base_too_low(self) -> bool:
        """Whether a plain run one level up is cheaper than this one and the pair between them."""
        if self.base == self.top:
            return False
        pair, here = self.pairs[self.base], self.plain.part(0).deviation
        gap = pair.part(1).deviation
        above = np.maximum(pair.part(0).deviation, np.minimum(here - gap, 2 * gap + 0.5 * here))
        two = self.worst(here) * self.plain.cost**0.5 + self.worst(gap) * pair.cost**0.5
        return two > 1.05 * self.worst(above) * (pair.cost - self.plain.cost) ** 0.5
