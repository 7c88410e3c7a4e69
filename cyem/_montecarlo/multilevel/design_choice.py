"""Chooses between independent paths and Sobol' points on each level (Giles and Waterhouse 2009)."""

from cyem._montecarlo.multilevel import cost
from cyem._montecarlo.multilevel.estimator import Estimator
from cyem._montecarlo.multilevel.hierarchy import Hierarchy, Key, Level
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
        self._independent: dict[Key, Level] = {}  # what each net has replaced
        self._tried: dict[Key, int] = {}  # the size at which a net was given up

    def trial(self, key: Key, needed: float, is_pilot: bool) -> float:
        """Start a net on a level that needs so many more samples, and return its size; or 0."""
        level = self._hierarchy[key]
        size = max(LEAST_NET, needed if is_pilot else _TRIAL_SHARE * needed)
        is_large = needed > max(4 * LEAST_NET, 2 * level.count, cost.SETUP / 2 / level.cost)
        if not self._is_open or level.design or not is_large:
            return 0
        if size < _RETRIAL * self._tried.get(key, 0):
            return 0
        self._independent[key] = level
        self._hierarchy.renew(key, "sobol", size / 2)
        return size

    def gives_up(self, now: Estimator, key: Key, count: float) -> bool:
        """Go on with independent paths if a net of `count` would not pay, and say if so."""
        level = self._hierarchy[key]
        if not (self._is_open and level.design):
            return False
        before = self._independent[key]
        if now.gain_at(key, count) >= _OVERSHOOT * level.cost / before.cost:
            return False
        self._tried[key] = level.count
        level.continue_as(before)
        return True
