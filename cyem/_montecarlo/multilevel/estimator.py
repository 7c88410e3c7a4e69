"""What a hierarchy's samples say so far: the estimate, its two errors, and what is still needed."""

import functools
import math
from typing import NamedTuple

import numpy as np

from cyem._montecarlo import rare_events, stopping
from cyem._montecarlo.estimate import t_quantile
from cyem._montecarlo.multilevel import allocation, cost, unseen
from cyem._montecarlo.multilevel.allocation import Term, Variance
from cyem._montecarlo.multilevel.bias_bound import BiasBound, bias_bound, doubt, measured_ratio
from cyem._montecarlo.multilevel.hierarchy import Hierarchy, Key, Level
from cyem._support.checks import Floats

# Each level's variance allows for this many more values, as far out as the farthest. For an event
# that N samples never saw, the interval is then about 3 / N (Agresti and Coull 1998).
_UNSEEN = 2
# A variance that rests on a few samples may be far too small. It must leave this factor to spare.
_SPARE = 8
_LEAST_SUPPORT = 5  # no one sample may hold more than a fifth of a variance
_RESOLVED = 6.0  # h times the stiffness, below which a scheme for stiff models follows every mode
_QUANTILE = 2.05  # that plans use: a little above the 1.96 that they must meet, to save a round
_SLOWER = 0.7  # than so far, a net's gain is taken to grow: it levels off in many dimensions
_BLOWN_UP = 1e3  # times the range of f on the finest grid
MOST_BIAS = 0.8  # of the tolerance; with more, sampling would cost 25 times its least


class Plan(NamedTuple):
    """A plain run at `base`, plus each correction up to `top`, plus `gain` times the last.

    Where pairs keep together badly, corrections are dear, and `base` may lie above `top`. The
    pairs then only bound the plain run's bias.
    """

    base: int
    top: int
    gain: float

    @property
    def lead(self) -> int:
        return max(0, self.base - self.top)

    @property
    def weights(self) -> dict[Key, float]:
        weights = {Key(self.base, False): 1.0}
        weights |= {Key(index, True): 1.0 for index in range(self.base + 1, self.top + 1)}
        if self.gain:
            weights[Key(self.top, True)] = self.gain + (self.base < self.top)
        return weights


class Allocation(NamedTuple):
    """The further samples that a plan needs, and their cost: infinite if its bias is too large."""

    cost: float
    extra: dict[Key, float]


class Estimator:
    """The estimate of a plan from the samples so far, with its sampling error and bias bound."""

    def __init__(self, hierarchy: Hierarchy, plan: Plan) -> None:
        self.hierarchy, self.plan = hierarchy, plan
        self.plain = hierarchy[Key(plan.base, False)]
        self.pairs = [hierarchy[Key(index + 1, True)] for index in range(plan.top)]
        self.source = self.plain.source
        self.weights = {hierarchy[key]: weight for key, weight in plan.weights.items()}
        self.mean = np.sum([w * level.fresh_mean for level, w in self.weights.items()], axis=0)
        self._bias_bounds: dict[float, BiasBound] = {}
        self._variances: dict[Key, Variance] = {}
        self.samples = sum(v.samples if v.design else v.fresh or v.count for v in self.weights)
        self.stderr = np.hypot.reduce(
            [w * self.error(level, level.fresh) for level, w in self.weights.items()]
        )
        self.bias = self.bias_of(plan)
        self.half_width = t_quantile(0.95, self.samples) * self.source.moduli(self.stderr)
        self.bound = self.source.moduli(self.bias.bound)
        self.allowed = stopping.allowed_error(self.source, self.mean)
        # Plans allow for a mean that is small by chance.
        self.unit = stopping.allowed_error(self.source, self.mean, self.half_width)

    def worst(self, columns: Floats) -> float:
        """Return the largest share of the tolerance."""
        return min(1e50, stopping.worst_ratio(self.source.moduli(columns), self.unit))

    @functools.cached_property
    def _is_constant(self) -> rare_events.Columns:
        """Which columns chance could move, but has not on any level."""
        seen = [level.values.is_constant for level in (self.plain, *self.pairs)]
        return np.logical_and.reduce(seen) & rare_events.random_columns(self.source)

    @functools.cached_property
    def _unseen(self) -> unseen.Unseen:
        if not self._is_constant.any():
            return unseen.Unseen(np.zeros(len(self._is_constant)), False)
        top = self.pairs[-1]
        key = "unseen", self.hierarchy, top
        return self.hierarchy.program.cached(key, lambda: unseen.probe(top.source, top.values.mean))

    @functools.cached_property
    def _is_ample(self) -> rare_events.Columns:
        """Which columns' variances rest on enough of the plain run's samples."""
        values = self.plain.values
        is_ample = (values.balance >= stopping.LEAST_SUPPORT) & (values.support >= _LEAST_SUPPORT)
        return (is_ample & ~values.is_constant) | ~rare_events.random_columns(self.source)

    @functools.cached_property
    def _reach(self) -> Floats:
        """How far from its mean f may lie. A rare value that one level met awaits the others."""
        levels = [self.plain, *self.pairs[min(self.plan.base, self.plan.top - 1) :]]
        reach = np.maximum.reduce([level.values.reach for level in levels])
        # Coarser levels may have begun to blow up, so they count only where these saw nothing.
        is_blind = np.logical_and.reduce([level.values.is_constant for level in levels])
        reach = np.where(is_blind, np.max([p.values.reach for p in self.pairs], axis=0), reach)
        return np.where(self._is_constant, np.maximum(reach, self._unseen.reach), reach)

    def _spread(self, level: Level) -> tuple[Floats, Floats]:
        """Return a level's deviation, and how far out one of its values may lie."""
        terms, values = level.terms, level.values
        may_jump = level is self.plain or self.hierarchy.is_rough
        # One value may stand out among a few by chance. It is a lone hit only if f is that skewed.
        is_skewed = level.count * self.plain.values.balance < 2 * self.plain.count
        is_blind = may_jump | ((values.support < 2) & is_skewed) | values.is_constant
        reach = np.maximum(terms.reach, self._reach * is_blind)
        if level.design and not self.hierarchy.is_rough:
            # A net has points in each tail, and no value of a continuous f lies apart from them.
            reach = reach * ~(self._is_ample & (values.support >= _LEAST_SUPPORT))
        return level.deviation(), reach

    def error(self, level: Level, count: int = 0) -> Floats:
        """Return the standard error of a level's mean over some samples, by default all."""
        (deviation, reach), count = self._spread(level), count or level.count
        return np.hypot(deviation, reach * math.sqrt(_UNSEEN / count)) / math.sqrt(count)

    @functools.cached_property
    def _corrections(self) -> tuple[Floats, Floats]:
        corrections = np.array([level.terms.mean for level in self.pairs])
        # Rounding adds up over the steps, and is no bias that finer ones would cure.
        steps = np.array([[level.steps] for level in self.pairs])
        rounding = 4 * np.finfo(self.source.options.dtype).eps * np.sqrt(steps) * np.abs(self.mean)
        errors = np.array([self.error(level) for level in self.pairs])
        return np.where(np.abs(corrections) > rounding, corrections, 0.0), errors

    def _bias_at_top(self, gain: float) -> BiasBound:
        hierarchy, expected = self.hierarchy, self.hierarchy.expected
        step = hierarchy.request.options.grid.longest / 2 ** (self.plan.top - 1)
        if step * hierarchy.coarsest.skipped_rate <= _RESOLVED:
            return bias_bound(*self._corrections, gain, expected)
        expected = expected._replace(is_smooth=False)
        if hierarchy.has_exact_modes:
            return bias_bound(*self._corrections, gain, expected)
        # Modes that the steps do not follow hold the order to 1/2, under white noise in space.
        expected = expected._replace(ratio=math.sqrt(2), most=math.sqrt(2))
        bias = bias_bound(*self._corrections, gain, expected)
        # Such a mode's variance is wrong by much the same share at every level, which no
        # correction shows. But if f reads that mode, coarse and fine paths do not draw together.
        spread, before = self.pairs[-1].terms.deviation, self.pairs[-3].terms.deviation
        floor = np.where(spread > 0.8 * before, spread, 0.0)
        return bias._replace(bound=np.fmax(bias.bound, floor), signal=np.fmax(bias.signal, floor))

    def bias_of(self, plan: Plan) -> BiasBound:
        """Bound a plan's bias. Its top may lie above the present one."""
        if plan.gain not in self._bias_bounds:
            self._bias_bounds[plan.gain] = self._bias_at_top(plan.gain)
        bias = self._bias_bounds[plan.gain]
        fall = bias.ratio**plan.lead
        if further := plan.top - self.plan.top:
            each = bias.ratio * (self.hierarchy.expected.speed_up if plan.gain else 1.0)
            fall = fall * each**further
        return bias._replace(bound=bias.bound / fall, signal=bias.signal / fall)

    @property
    def is_precise(self) -> bool:
        return bool(np.all(self.half_width + self.bound <= self.allowed))

    @property
    def is_trusted(self) -> bool:
        """Whether each mean's spread has been seen in enough samples, or cannot matter."""
        is_settled = self._is_ample | (_SPARE * self.half_width <= self.allowed)
        is_unknown = self._is_constant & (self._unseen.reach == 0)
        # Beside columns that vary, one that no probe moves is taken for a constant.
        is_alone = np.array_equal(is_unknown, rare_events.random_columns(self.source))
        if is_alone and is_unknown.any() and not self._unseen.is_analytic:
            return False
        return bool(np.all(is_settled | is_unknown))

    @property
    def has_blown_up(self) -> bool:
        """Whether the bias bound reads a path that, though finite, is beyond all finer ones."""
        finest = self.pairs[-1].values
        most = np.where(
            (finest.support >= 2) & ~finest.is_constant, _BLOWN_UP * finest.reach, np.inf
        )
        return any(np.any(pair.terms.reach > most) for pair in self.pairs[-3:])

    def is_heavy_tailed(self, least: int) -> bool:
        """Whether one sample among at least so many holds much of an unmet mean's variance."""
        shares = [
            w * self._spread(level)[1] / level.count * (level.count >= least)
            for level, w in self.weights.items()
        ]
        errors = np.hypot.reduce([w * self.error(level) for level, w in self.weights.items()])
        is_thin = errors**2 < (_LEAST_SUPPORT + _UNSEEN) * np.max(shares, axis=0) ** 2
        return bool(np.any(is_thin & (self.half_width > self.allowed)))

    def _measured(self, level: Level, of_values: bool = False) -> Variance:
        """Return the variance of a level's terms, or of a plain run that is like its finer one."""
        deviation = self.worst(level.deviation(of_values))
        reach = self.worst(level.values.reach if of_values else self._spread(level)[1])
        if level.design is None:
            return Variance(deviation**2, _UNSEEN * reach**2)
        # The gain of a net has grown as a power of its size, and is taken to go on more slowly.
        grown = math.log(self.gain_of_design(level, of_values) or 1.0)
        power = _SLOWER * min(1.0, max(0.0, grown / math.log(1 + level.count / level.samples)))
        return Variance(deviation**2, _UNSEEN * reach**2, level.count, power)

    def _guessed(self, key: Key) -> Variance:
        """Return the likely variance of a level that has not been made."""
        top, plain = self.plan.top, self._variance(Key(self.plan.base, False))
        if key.is_pair:
            last = self._variance(Key(key.level - 1, True))
            later, earlier = (self.worst(pair.terms.deviation) for pair in self.pairs[:-3:-1])
            fall = min(1.0, max(0.25, (later / (earlier or 1.0)) ** 2))
            unseen = last.unseen * (1.0 if self.hierarchy.is_rough else fall)
            return last._replace(usual=fall * last.usual, unseen=unseen)
        pair = self.pairs[min(max(1, key.level), top) - 1]
        own, present = (self.worst(level.values.deviation) for level in (pair, self.plain))
        like = self._measured(pair, of_values=True)
        if present > 4 * own > 0 and np.median(pair.values.support) >= 2:
            return like  # the present plain run has begun to blow up
        if self.plain.design:  # whose gain says little of a net's on another grid
            nets = [level for level in self.pairs[: max(1, key.level)] if level.design]
            like = self._measured(nets[-1], of_values=True) if nets else like
            return like._replace(usual=max(like.usual, plain.usual), unseen=plain.unseen)
        # A pair's few paths may have missed a rare payoff.
        return plain._replace(usual=plain.usual * max(1.0, own / (present or 1.0)) ** 2)

    def _variance(self, key: Key) -> Variance:
        if key not in self._variances:
            level = self.hierarchy.levels.get(key)
            self._variances[key] = self._measured(level) if level else self._guessed(key)
        return self._variances[key]

    def allocate(self, plan: Plan, keeps_fresh: bool, is_unbiased: bool = False) -> Allocation:
        """Return what it would take to finish by a plan, with or without the fresh samples."""
        hierarchy, bias, gain = self.hierarchy, self.bias_of(plan), plan.gain
        signal = 0.0 if is_unbiased else self.worst(bias.signal)
        if signal > MOST_BIAS:
            return Allocation(math.inf, {})
        ratio, settling = self.ratio_of(bias), float(bias.settling[self._column_of(bias)])
        # The bound holds its noise by design, and about once more by the luck of the changes.
        share = hierarchy.expected.caution + 0.6 * doubt(len(self.mean)) - 0.25
        share *= hierarchy.expected.safety / ((settling - 1) * ratio**plan.lead)
        fall = ratio * (hierarchy.expected.speed_up if gain else 1.0)
        parts = 1 + gain, max(gain, (1 + gain) / fall), gain / fall
        bias_weights = {Key(plan.top - k, True): share * w for k, w in enumerate(parts) if w}
        terms, weights = {}, plan.weights
        for key in weights | bias_weights:
            level, weight = hierarchy.levels.get(key), weights.get(key, 0.0)
            drawn = 0 if not level else level.fresh * keeps_fresh if weight else level.count
            like = level or (self.pairs[-1] if key.is_pair else self.plain)
            sampling = like.source.options.sampling
            terms[key] = Term(
                self._variance(key),
                hierarchy.cost_of(hierarchy.steps(key.level), key.is_pair, sampling),
                drawn,
                self.plain.least,
                _QUANTILE * weight,
                bias_weights.get(key, 0.0),
            )
        work, counts = allocation.allot(list(terms.values()), 1 - signal)
        work += cost.SETUP * sum(key not in hierarchy.levels for key in terms)
        extra = {key: n - term.drawn for (key, term), n in zip(terms.items(), counts, strict=True)}
        return Allocation(work, extra)

    def gain_of_design(self, level: Level, of_values: bool = False) -> float:
        """Return the variance of independent paths over that of a level's design."""
        single = self.worst((level.values if of_values else level.terms).deviation)
        return (single / (self.worst(level.deviation(of_values)) or 1e-50)) ** 2

    def gain_at(self, key: Key, count: float) -> float:
        """Return the likely gain of a level's design, once it has `count` samples."""
        variance = self._variance(key)
        growth = max(1.0, count / variance.size) ** variance.power
        return growth * self.gain_of_design(self.hierarchy[key])

    def must_double(self, key: Key) -> bool:
        return self._variance(key).must_double

    def ratio_of(self, bias: BiasBound) -> float:
        """Return the ratio by which the bias falls, in the column where it matters most."""
        return float(bias.ratio[self._column_of(bias)])

    def _column_of(self, bias: BiasBound) -> int:
        return int(np.nan_to_num(self.source.moduli(bias.bound) / self.unit).argmax())

    def is_measured_below(self, ratio: float) -> bool:
        """Whether the corrections themselves, and not only theory, show a slower fall than this."""
        expected = self.hierarchy.expected._replace(ratio=ratio, most=ratio)
        return bool(np.any(measured_ratio(*self._corrections, expected)[0] < ratio))
