"""What a hierarchy's samples say so far: the estimate, its two errors, and what is still needed.

The estimate is a plain run at the level `base`, plus the correction of each pair up to `top`, plus
the extrapolation of the last correction (Giles 2008). Where pairs keep together badly, corrections
are dear, and `base` may lie above `top`: the last correction is then scaled down to the plain run's
step.
"""

import functools
import math

import numpy as np

from cyem._montecarlo import rare_events, stopping
from cyem._montecarlo.estimate import t_quantile
from cyem._montecarlo.multilevel import allocation
from cyem._montecarlo.multilevel.allocation import Allocation, Check, Key, Term
from cyem._montecarlo.multilevel.bias_bound import BiasBound, bias_bound
from cyem._montecarlo.multilevel.hierarchy import LEAST_SAMPLES, Hierarchy, Level
from cyem._step.schemes import order_of, scheme_of
from cyem._support.checks import Floats

_UNSEEN = 2  # values as far out as the farthest are allowed for, beyond those that were drawn
_RESOLVED = 6.0  # h times the stiffness, below which sk-rock follows every mode
_UNRESOLVED_ORDER = 0.5
_COARSE = 16  # steps, up to which extrapolation of an irregular model may correction nothing
_SETUP_COST = 1e7


class Estimator:
    """The multilevel estimate from the samples so far, with its sampling error and bias bound."""

    def __init__(self, hierarchy: Hierarchy, base: int, top: int, last: int) -> None:
        """The pairs above `top`, up to `last`, only check the bias."""
        self.hierarchy, self.base, self.top = hierarchy, base, top
        self.plain, self.pairs = (
            hierarchy.plain(base, top),
            [hierarchy.pair(k + 1) for k in range(last)],
        )
        self.source, self.order = self.plain.source, order_of(hierarchy.coarsest.request)
        self.extrapolated = 1 / (
            2**self.order - 1
        )  # the share of a correction that is still to come
        self.weights = {hierarchy.levels[key]: w for key, w in self._weights(base, top).items()}
        self.mean = np.sum(
            [w * self.correction(level) for level, w in self.weights.items()], axis=0
        )
        self.stderr = np.hypot.reduce([w * self.error(level) for level, w in self.weights.items()])
        # The level below can vouch too, at less cost, if its bias is nearly small enough.
        indices = range(max(hierarchy.least_top, top - 1), top + 1)
        self._bias_bounds = {index: self._bias_bound(index) for index in indices}
        own = self._bias_bounds[top]
        if below := self._bias_bounds.get(top - 1):
            projected = below.bound / np.minimum(below.ratio, own.ratio)
            own = own._replace(bound=np.clip(projected, own.sure, own.bound))
        fall, missed = self._beyond(base - top)
        self.bias = own._replace(bound=own.bound / fall + missed, sure=own.sure / fall)
        self.half_width = t_quantile(0.95, self.samples) * self.source.moduli(self.stderr)
        self.bound = self.source.moduli(self.bias.bound)
        self.allowed = stopping.allowed_error(self.source, self.mean)
        # Plans allow for a mean that is small by chance.
        self.unit = stopping.allowed_error(self.source, self.mean, self.half_width + self.bound)

    @property
    def samples(self) -> int:
        return sum(level.count for level in self.weights)

    def correction(self, level: Level) -> Floats:
        return level.part(1).mean if level is not self.plain else level.part(0).mean

    def _weights(self, base: int, top: int) -> dict[Key, float]:
        pairs = {(index, True): 1.0 for index in range(base + 1, top + 1)}
        return {(base, False): 1.0, **pairs, (top, True): self.to_come(base - top) + (base < top)}

    def to_come(self, lead: int) -> float:
        """The share of the last correction that extrapolation adds, at `base = top + lead`."""
        return self.extrapolated / 2 ** (self.order * max(0, lead))

    def _beyond(self, lead: int) -> tuple[Floats, Floats]:
        """How far the bias falls over those levels, and what `to_come` misses if that is slow."""
        fall = self._bias_bounds[self.top].ratio ** max(0, lead)
        correction = np.abs(self.correction(self.pairs[self.top - 1]))
        return fall, correction * np.abs(self.extrapolated / fall - self.to_come(lead))

    def error(self, level: Level) -> Floats:
        deviation, reach = self._spreads[level]
        return np.hypot(deviation, reach * math.sqrt(_UNSEEN / level.count)) / math.sqrt(
            level.count
        )

    @functools.cached_property
    def _spreads(self) -> dict[Level, tuple[Floats, Floats]]:
        """Each level's deviation, and how far out one of its values may lie."""
        values = self.plain.part(0)
        # A rare payoff that any run has met may lie in wait for the others.
        finer = [level.part(0).reach for level in self.pairs if level.steps >= self.plain.steps]
        farthest = np.maximum.reduce([values.reach, *finer])
        spreads = {self.plain: (values.deviation, farthest)}
        for level in self.pairs:
            corrections, widest = level.part(1), np.maximum(farthest, level.part(0).reach)
            reach = np.where(self.hierarchy.is_rough | (corrections.reach == 0), widest, 0.0)
            if level.steps == 2 * self.plain.steps:  # it must cancel the coarse run's outliers
                reach = np.maximum(reach, values.reach - 6 * values.deviation)
            spreads[level] = corrections.deviation, np.maximum(reach, corrections.reach)
        return spreads

    def _bias_bound(self, top: int) -> BiasBound:
        """Bound the bias of the estimate that extrapolates from the level `top`."""
        corrections = np.array([self.correction(level) for level in self.pairs])
        rounding = 4 * np.finfo(self.source.options.dtype).eps * np.abs(self.mean)
        errors = np.array([self.error(level) for level in self.pairs])
        corrections = np.where(np.abs(corrections) > rounding, corrections, 0.0)
        options = self.hierarchy.coarsest.request.options
        is_unresolved = scheme_of(self.hierarchy.coarsest.request).needs_stiffness and (
            options.grid.h / 2 ** (top - 1) * self.hierarchy.coarsest.stiffness > _RESOLVED
        )
        most = _UNRESOLVED_ORDER if is_unresolved else self.order
        bound = bias_bound(corrections, errors, top, self.order, most, self.hierarchy.is_erratic)
        if self.hierarchy.is_irregular:
            # Extrapolation may leave a term in h^1.5, which makes its results turn and seem still.
            share = self.extrapolated * min(1.0, math.sqrt(_COARSE / self.hierarchy.steps(top)))
            correction, error = np.abs(corrections[top - 1]), errors[top - 1]
            bound = bound.at_least(
                share * np.hypot(correction, error), share * (correction - 2 * error)
            )
        if not is_unresolved:
            return bound
        # sk-rock gets a fast mode's variance wrong by much the same share at every level, which
        # no correction shows. But if f reads that mode, coarse and fine paths do not draw together.
        spread, before = (self.pairs[k].part(1).deviation for k in (top - 1, max(0, top - 3)))
        floor = np.where(spread > 0.8 * before, spread, 0.0)
        return bound.at_least(floor, floor)

    def worst(self, columns: Floats) -> float:
        """The largest share of the tolerance."""
        return min(1e100, stopping.worst_ratio(self.source.moduli(columns), self.unit))

    @property
    def is_precise(self) -> bool:
        return bool(np.all(self.half_width + self.bound <= self.allowed))

    @functools.cached_property
    def is_trusted(self) -> bool:
        """Whether each mean's spread has been seen in enough samples, or it can have none."""
        is_seen = ~rare_events.random_columns(self.source)
        is_constant = np.ones_like(is_seen)
        for level in self.weights:
            values = level.part(0)
            is_ample = (values.balance >= stopping.LEAST_SUPPORT) & (values.support >= 5)
            is_seen = is_seen | (is_ample & ~values.is_constant)
            is_constant = is_constant & values.is_constant
        if (is_constant & ~is_seen).any():
            is_seen |= is_constant & ~self.hierarchy.could_vary(self.top)
        return bool(is_seen.all())

    @functools.cached_property
    def _terms(self) -> dict[Key, Term]:
        """Each level's variance and cost, with a guess for the next pair."""
        terms = {}
        for key, level in self.hierarchy.levels.items():
            if level in self._spreads:
                deviation, reach = map(self.worst, self._spreads[level])
                terms[key] = Term(deviation**2, _UNSEEN * reach**2, level.cost, level.count)
        before, last = terms[self.top - 1, True], terms[self.top, True]
        fall = min(1.0, max(0.25, last.variance / (before.variance or 1.0)))
        pilot = self.hierarchy.pair(self.top).pilot
        guess = Term(fall * last.variance, last.unseen, 2 * last.cost, LEAST_SAMPLES, _SETUP_COST)
        terms.setdefault(
            (self.top + 1, True), guess._replace(setup=_SETUP_COST + pilot * guess.cost)
        )
        return terms

    def _new_base(self, base: int, top: int) -> Term:
        """A guess, from the pairs' fine runs."""
        spread = math.sqrt(self._terms[self.base, False].variance)
        for pair in self.pairs[min(self.base, len(self.pairs) - 1) : base]:
            own = self.hierarchy.antithetic_spread * self.worst(pair.part(0).deviation)
            # A small sample may miss a rare payoff; a coarse run may have begun to blow up.
            spread = max(own, spread if spread < 4 * own or not own else 0.0)
        cost = self.plain.cost_at(self.hierarchy.steps(base), self.hierarchy.system(base, top))
        return Term(spread**2, 8 * spread**2, cost, LEAST_SAMPLES, _SETUP_COST)

    def _check(self, index: int, base: int, top: int) -> Check:
        """Return the check of the bias for this `base` and `top`, by the corrections up to
        `index`.
        """
        known, factor = self._bias_bounds[min(index, self.top)], 2.0**self.order
        bound, sure, floor = map(self.worst, known[:3])
        ratio = float(known.ratio.ravel()[self.source.moduli(known.bound / self.unit).argmax()])
        share, ahead = self.extrapolated / (ratio - 1), ratio ** max(0, base - top)
        fall, missed = ahead * ratio ** (top - min(index, self.top)), self._beyond(base - top)[1]
        parts = (factor * share, 1.2 * share, share / (2 * factor))

        def weights(end: int, scale: float) -> dict[Key, float]:
            return {(end - k, True): w * scale for k, w in enumerate(parts) if end > k}

        own = weights(min(index, self.top), 1.0).items()
        noise = math.hypot(
            *(w * self.worst(self.error(self.hierarchy.levels[key])) for key, w in own)
        )
        luck = math.sqrt(max(2.0, 1 + 2 * math.log(len(self.mean))))
        likely = math.sqrt(max(0.0, bound**2 - (luck * noise) ** 2)) if noise < 0.25 * fall else 0.0
        signal, extra = max(sure, likely, floor) / fall, self.worst(missed)
        if index > self.top:
            return Check(weights(index, 1 / ahead), math.inf, signal / 1.5 + extra, math.inf, luck)
        least = self.worst(self._bias_bounds[top].sure) / ahead if top == self.top else 0.0
        bound, signal = max(bound / fall, least) + extra, max(signal, least) + extra
        return Check(weights(index, 1 / fall), bound, signal, noise / fall, luck)

    def allocate(self, base: int, top: int) -> Allocation:
        """What it would take to finish with these levels; `top` at most one above the present."""
        indices = range(max(self.hierarchy.least_top, top - 1), top + 1)
        checks, terms = [self._check(index, base, top) for index in indices], dict(self._terms)
        if base != self.base:
            terms[base, False] = self._new_base(base, top)
        return allocation.cheapest(terms, self._weights(base, top), checks)
