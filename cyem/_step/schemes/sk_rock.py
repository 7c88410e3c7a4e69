"""SK-ROCK (Abdulle, Almuslimani and Vilmart 2018): weak order 1, and stable on a stiff drift.

A step of k stages damps decay rates up to about 2 k^2 / h.
"""

import math
from typing import Any

import numpy as np

from cyem._model.decisions import Decisions, Restart
from cyem._model.grid import Grid
from cyem._model.model import Model
from cyem._step.component import Arrays, Draws, GridPoint
from cyem._step.schemes.terms import Scheme, Terms, midpoint

MOST_STAGES = 256
_DAMPING = 0.05
_REACH = 2 - 4 * _DAMPING / 3
_UNSTABLE = "unstable"


def reach(stages: int) -> float:
    """The most that h times a decay rate may be."""
    return _REACH * stages**2 - 1.5


def stages_for(h: float, rate: float) -> int:
    return max(2, math.ceil(math.sqrt((h * rate + 1.5) / _REACH)))


class SkRock(Scheme):
    """The stabilised step, with as many Chebyshev stages as the stiffness needs."""

    name, needs_stiffness, has_error_expansion = "sk-rock", True, False

    @classmethod
    def build(cls, model: Model, grid: Grid, decisions: Decisions) -> Scheme:
        return cls(Terms.at_first_order(model), grid, decisions.stiffness or 0.0)

    def __init__(self, terms: Terms, grid: Grid, rate: float) -> None:
        """Choose the stages for `rate`, the fastest decay to allow for."""
        self.terms, self.stages = terms, stages_for(grid.longest, rate)
        if self.stages > MOST_STAGES:
            needed = math.ceil(grid.steps * (self.stages / MOST_STAGES) ** 2 * 1.01)
            raise ValueError(
                f"scheme 'sk-rock' would need {self.stages} stages for a decay rate of {rate:.3g}, "
                f"and takes at most {MOST_STAGES}. Use at least steps={needed}."
            )
        self._w0 = 1 + _DAMPING / self.stages**2
        angle = math.acosh(self._w0)
        self._chebyshev = [math.cosh(j * angle) for j in range(self.stages + 1)]  # at w0
        self._w1 = math.sinh(angle) / (self.stages * math.tanh(self.stages * angle))
        self.most_rate = (1 + self._w0) / (self._w1 * grid.longest)
        self.arrays, self.diagnostics = {_UNSTABLE: ()}, {_UNSTABLE: self._restart}

    @property
    def more_stages(self) -> dict[str, object]:
        """The decisions to restart with after an unstable step.

        By a fixed factor, so that the outcome does not depend on which paths ran first.
        """
        return {"stiffness": 1.5 * self.most_rate}

    def _restart(self, level: float) -> None:
        raise Restart(self.more_stages)

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        """Take the Chebyshev stages, and flag a mode that they do not damp."""
        (drift, diffusion_term), t, x, h = self.terms.or_zeros(), midpoint(now), old["x"], now.h
        k, w0, w1 = self.stages, self._w0, self._w1
        noise = diffusion_term(t, x, draws.dw)
        points = [x + (k * w1 / 2) * noise]
        drifts = [drift(t, points[0])]
        before, stage = x, x + (w1 / w0 * h) * drifts[0] + (k * w1 / w0) * noise
        for j in range(2, k + 1):
            r = 2 * self._chebyshev[j - 1] / self._chebyshev[j]
            points, drifts = [points[-1], stage], [drifts[-1], drift(t, stage)]
            following = (w1 * r * h) * drifts[1] + (w0 * r) * stage + (1 - w0 * r) * before
            before, stage = stage, following
        new["x"] = stage
        # A mode that the stages cannot damp soon fills their differences, and shows its rate: the
        # change outgrows the gap. The floor outweighs rounding, and a drift that jumps.
        gap = np.abs(points[1] - points[0])
        change = np.abs(drifts[1] - drifts[0]) * (1 / self.most_rate)
        floor = 0.05 * gap**2 + (0.1 / k) ** 2 * ((stage - x) ** 2 + noise**2) + 1e-12 * stage**2
        excess = np.sum(change * (change - gap) - floor)
        new[_UNSTABLE] = np.where(excess > 0, 1.0, old[_UNSTABLE])

    def amplification(self, z: Any) -> Any:
        angle = np.arccosh(self._w0 + self._w1 * z + 0j)
        return np.cosh(self.stages * angle) / self._chebyshev[-1]
