"""Chooses between independent paths and Sobol' points on each level (Giles and Waterhouse 2009)."""

from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import Hierarchy, Key
from cyem._streams.nets import MOST_SOBOL_NOISES

LEAST_NET = 2**10  # paths: 32 replicates of fewer than 32 points gain too little
_TRIAL_SHARE = 1 / 16  # of a level's samples, so that a failed trial costs little
_RETRIAL = 4  # a net's gain may set in suddenly, so one that is this much larger is tried again
_OVERSHOOT = 1.15  # a net cannot stop at just any count


class DesignChoice:
    """Tries a net where many samples are needed, and keeps it if its variance repays its cost."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, options = hierarchy, hierarchy.request.options
        self._is_open = options.sampling is None and options.system == "gaussian"
        self._is_open &= hierarchy.program.model.noise_dim <= MOST_SOBOL_NOISES
        self._tried: dict[Key, int] = {}  # the size at which a net was given up
        self._paying: set[Key] = set()

    def first_pilot(self, key: Key, spare: float) -> float:
        """Make a level, and return the size of its pilot.

        It begins as a net if the nearest level of its kind has one that pays. An independent pilot
        would overstate its cost, and mislead the plan.
        """
        hierarchy = self._hierarchy
        kin = [other for other in hierarchy.levels if other.is_pair == key.is_pair]
        nearest = min(kin, key=lambda other: abs(other.level - key.level), default=None)
        size = cost.SETUP / hierarchy.cost_of(hierarchy.steps(key.level), key.is_pair, "sobol")
        if key not in hierarchy.levels and nearest in self._paying and size > LEAST_NET / 8:
            size = max(LEAST_NET, size)
            if 2 * size < spare:
                hierarchy.renew(key, "sobol", size / 2)
                return size
        return min(hierarchy[key].pilot, spare)

    def note_gains(self, now: Estimator) -> None:
        """Remember which levels' nets pay already."""
        nets = [key for key, level in self._hierarchy.levels.items() if level.design]
        self._paying = {key for key in nets if self._is_open and self._pays(now, key, 0)}

    def _pays(self, now: Estimator, key: Key, count: float) -> bool:
        hierarchy = self._hierarchy
        independent = hierarchy.cost_of(hierarchy.steps(key.level), key.is_pair)
        return now.gain_at(key, count) >= _OVERSHOOT * hierarchy[key].cost / independent

    def trial(self, key: Key, needed: float, is_pilot: bool) -> float:
        """Start a net on a level that needs so many more samples, and return its size; or 0."""
        level = self._hierarchy[key]
        size = max(LEAST_NET, needed if is_pilot else _TRIAL_SHARE * needed)
        is_large = needed > max(4 * LEAST_NET, 2 * level.count, cost.SETUP / 2 / level.cost)
        if not self._is_open or level.design or not is_large:
            return 0
        if size < _RETRIAL * self._tried.get(key, 0):
            return 0
        self._hierarchy.renew(key, "sobol", size / 2)
        return size

    def gives_up(self, now: Estimator, key: Key, count: float) -> bool:
        """Go on with independent paths if a net of `count` would not pay, and say if so."""
        level = self._hierarchy[key]
        if not (self._is_open and level.design) or self._pays(now, key, count):
            return False
        self._tried[key] = level.count
        level.continue_as(self._hierarchy.renew(key, "independent", 0))
        self._hierarchy.levels[key] = level
        return True
