"""Deterministic solvers for the suite's values. Nothing here uses cyem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, linalg

Function = Callable[[Any], Any]
NODES = 8001
CONTOUR_POINTS = 24


def quad(g: Function, low: float, high: float) -> float:
    return float(integrate.quad(g, low, high, limit=400)[0])


@dataclass(frozen=True)
class Backward:
    """Kolmogorov's backward equation of a scalar diffusion, by central differences.

    Each end reflects unless it absorbs. Paths are also killed at the rate `killing(x)`.
    """

    drift: Function
    diffusion: Function
    low: float
    high: float
    absorbs: tuple[bool, bool] = (False, False)
    killing: Function = np.zeros_like

    @property
    def nodes(self) -> Any:
        return np.linspace(self.low, self.high, NODES)

    def _resolvent(self, shift: complex, source: Any, ends: tuple[float, float] = (0, 0)) -> Any:
        """Solve (shift - generator) u = source, with u = `ends` where an end absorbs."""
        x = self.nodes
        dx = x[1] - x[0]
        spread = np.broadcast_to(self.diffusion(x) ** 2 / (2 * dx * dx), x.shape)
        flow = np.broadcast_to(self.drift(x) / (2 * dx), x.shape)
        up, down = spread + flow, spread - flow
        # The drift at an end is one-sided, which is right also where the diffusion vanishes.
        up[0], down[0] = 2 * spread[0] + 2 * flow[0] * (spread[0] == 0), 0
        up[-1], down[-1] = 0, 2 * spread[-1] - 2 * flow[-1] * (spread[-1] == 0)
        diagonal = shift + up + down + self.killing(x)
        source = source * np.ones(NODES, complex)
        for end in (0, -1):
            if self.absorbs[end]:
                up[end], down[end], diagonal[end], source[end] = 0, 0, 1, ends[end]
        bands = np.array([-np.roll(up, 1), diagonal, -np.roll(down, -1)], complex)
        return linalg.solve_banded((1, 1), bands, source)

    def _at(self, x0: float, u: Any) -> float:
        return float(np.interp(x0, self.nodes, u.real))

    def mean(self, f: Function, x0: float, t_end: float) -> float:
        """Return E f(X_T) over the surviving paths, by inverting its Laplace transform.

        The contour is the parabola of Trefethen, Weideman and Schmelzer (BIT 46, 2006).
        """
        angles = np.pi * np.arange(1, CONTOUR_POINTS, 2) / CONTOUR_POINTS
        points = CONTOUR_POINTS * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
        weights = 2 * np.exp(points) * (0.25 + 0.2388j * angles) / t_end
        payoff = f(self.nodes)
        terms = (
            w * self._resolvent(z / t_end, payoff) for w, z in zip(weights, points, strict=True)
        )
        return self._at(x0, sum(terms))

    def survival(self, x0: float, t_end: float) -> float:
        return self.mean(np.ones_like, x0, t_end)

    def exit_time(self, x0: float) -> float:
        return self._at(x0, self._resolvent(0, 1))

    def upper_exit(self, x0: float) -> float:
        """Return the chance of being absorbed at the upper end."""
        return self._at(x0, self._resolvent(0, 0, (0, 1)))


def linear_moments(matrix: Any, loadings: Any, x0: Any, t_end: float) -> tuple[Any, Any]:
    """Return the mean and covariance of dX = matrix X dt + loadings dW, for a stable matrix."""
    limit = linalg.solve_continuous_lyapunov(matrix, -loadings @ loadings.T)
    flow = linalg.expm(t_end * matrix)
    return flow @ x0, limit - flow @ limit @ flow.T


def master_equation(
    reactions: list[tuple[Function, int]], largest: int, start: int, t_end: float
) -> Any:
    """Return the law on 0, ..., `largest` of a count, from each reaction's rate and change."""
    counts = np.arange(largest + 1.0)
    rates = sum(
        (rate(counts) * np.ones_like(counts))[:, None] * np.eye(largest + 1, k=change)
        for rate, change in reactions
    )
    return linalg.expm(t_end * (rates - np.diag(np.sum(rates, axis=1))))[start]
