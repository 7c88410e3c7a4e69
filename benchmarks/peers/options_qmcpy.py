"""QMCPy on options under geometric Brownian motion, whose exact law it samples without steps.

Each option has the fastest of three stopping rules at the tolerance of tolerance_rival.py:
CubQMCNetG, CubQMCRepStudentT, and CubQMCLatticeG, which never won.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qmcpy

from benchmarks.known_values import DISCOUNT, RATE, VOLATILITY

_ASIAN_DATES = 64  # with 32, the trapezoid rule's bias is beyond the tolerance


def _option(points: Any, kind: str, **terms: Any) -> Any:
    market = {"volatility": VOLATILITY, "interest_rate": RATE}
    prices = {"start_price": 100, "strike_price": 100, "digital_payout": 1}
    return qmcpy.FinancialOption(points, kind, **market, **prices, **terms)


def _lognormal(points: Any, rate: float, covariance: Any, payoff: Callable[[Any], Any]) -> Any:
    """Return the integrand of a payoff on stocks that start at 100, in principal components."""
    logs = qmcpy.Gaussian(points, np.log(100) + rate - np.diag(covariance) / 2, covariance, "PCA")
    return qmcpy.CustomFun(logs, lambda x: payoff(np.exp(x)))


def _replicated(integrand: Callable[[Any], Any], dim: int, atol: float, seed: int) -> Any:
    points = qmcpy.DigitalNetB2(dim, replications=16, seed=seed)
    return qmcpy.CubQMCRepStudentT(integrand(points), atol, alpha=0.05)


def _call(atol: float, seed: int) -> Any:
    return _replicated(lambda points: _option(points, "EUROPEAN"), 1, atol, seed)


def _digital(atol: float, seed: int) -> Any:
    return _replicated(lambda points: _option(points, "DIGITAL"), 1, atol, seed)


def _asian(atol: float, seed: int) -> Any:
    """Half of the tolerance is left for the bias. The geometric Asian is a control variate."""
    points = qmcpy.DigitalNetB2(_ASIAN_DATES, seed=seed)
    control = _option(points, "ASIAN", asian_mean="GEOMETRIC", asian_mean_quadrature_rule="RIGHT")
    known = {"control_variates": [control], "control_variate_means": [control.get_exact_value()]}
    return qmcpy.CubQMCNetG(_option(points, "ASIAN"), atol / 2, **known)


def _exchange(atol: float, seed: int) -> Any:
    def integrand(points: Any) -> Any:
        covariance = np.array([[0.09, 0.06], [0.06, 0.1625]])
        return _lognormal(points, 0.0, covariance, lambda s: np.maximum(s[..., 0] - s[..., 1], 0))

    return _replicated(integrand, 2, atol, seed)


def _basket(atol: float, seed: int) -> Any:
    points = qmcpy.DigitalNetB2(100, seed=seed)
    covariance = VOLATILITY**2 * (0.7 * np.eye(100) + 0.3)
    integrand = _lognormal(
        points, RATE, covariance, lambda s: DISCOUNT * np.maximum(s.mean(axis=-1) - 100, 0)
    )
    return qmcpy.CubQMCNetG(integrand, atol)


_SOLVERS = {
    "call": _call,
    "digital": _digital,
    "Asian": _asian,
    "exchange": _exchange,
    "basket": _basket,
}


def pricer(name: str, atol: float) -> Callable[[int], float] | None:
    """Return a function from a seed to the price, or None if the problem is no such option."""
    if name not in _SOLVERS:
        return None
    return lambda seed: float(_SOLVERS[name](atol, seed).integrate()[0])
