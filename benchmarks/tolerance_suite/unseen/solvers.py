"""Deterministic solvers for forced and periodic problems. Nothing here uses cyem."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, interpolate, linalg

from ..references import Function

INTERVALS = 400
STEPS = 5000


def ode(slope: Callable[[float, Any], Any], start: Any, times: Any) -> Any:
    """Return the solution at each time, in steps too short to miss a pulse."""
    options = {"rtol": 1e-8, "atol": 1e-10, "max_step": times[-1] / 1000}
    return integrate.solve_ivp(slope, (0, times[-1]), start, t_eval=times, **options).y.T


def upper_exit_by(
    coefficients: Callable[[float, Any], Any], low: float, high: float, x0: float, t_end: float
) -> float:
    """Return the chance of leaving an interval at its top, for a drift and diffusion of (t, x).

    The backward equation is solved by central differences and the two-step backward formula,
    on two grids for Richardson extrapolation.
    """

    def solve(refinement: int) -> float:
        x, dx = np.linspace(low, high, refinement * INTERVALS + 1, retstep=True)
        h, inner = t_end / (refinement * STEPS), x[1:-1]
        u = older = np.zeros_like(inner)
        for step in range(1, refinement * STEPS + 1):
            drift, diffusion = coefficients(t_end - step * h, inner)
            spread, flow = h * diffusion**2 / (2 * dx * dx), h * drift / (2 * dx)
            up, down = spread + flow, spread - flow
            source = 2 * u - older / 2
            source[-1] += up[-1]
            older, u = u, linalg.lapack.dgtsv(-down[1:], 1.5 + up + down, -up[:-1], source)[3]
        return float(np.interp(x0, inner, u))

    return (4 * solve(2) - solve(1)) / 3


class Ring:
    """The backward equation of a diffusion with periodic coefficients, by central differences."""

    def __init__(self, period: float, count: int = 400) -> None:
        self.period, self.count = period, count
        self.nodes = (np.arange(count) + 0.5) * period / count

    def flow(self, drift: Function, diffusion: Function, time: float) -> Any:
        """Return the transition matrix, bordered by a column of each node's mean displacement."""
        dx, same = self.period / self.count, np.eye(self.count)
        ahead = np.roll(same, 1, axis=1)
        speed, noise = (g(self.nodes) * np.ones(self.count) for g in (drift, diffusion))
        generator = np.zeros((self.count + 1, self.count + 1))
        generator[:-1, :-1] = speed[:, None] * (ahead - ahead.T) / (2 * dx)
        generator[:-1, :-1] += (noise[:, None] / dx) ** 2 * (ahead + ahead.T - 2 * same) / 2
        generator[:-1, -1] = speed
        return linalg.expm(time * generator)

    def at(self, x: Any, values: Any) -> Any:
        """Interpolate the values at the nodes by a periodic spline."""
        closed = np.append(self.nodes, self.nodes[0] + self.period)
        return interpolate.CubicSpline(
            closed, np.append(values[: self.count], values[0]), bc_type="periodic"
        )(x)
