"""The ufuncs of scipy.special that are short formulas in others. The rest run batched."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend.arrays import tracer, ufuncs
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.reductions import inexact

_ROOT_2 = math.sqrt(2)
_SERIES = 2.0**-13  # below this, four terms of expm1(z) / z are exact to rounding
_STIRLING = 50.0  # above this, four terms of his series are
_MOST_FACTORS = 13


def _scipy(name: str, *args: Any) -> Any:
    return getattr(sys.modules["scipy.special"], name)(*args)


def _logit(p: Any) -> Any:
    return np.where(abs(p - 0.5) < 0.2, 2 * np.arctanh(2 * p - 1), np.log(p / (1 - p)))


def _x_times_log(x: Any, logarithm: Any, y: Any) -> Any:
    return np.where((x == 0) & (y == y) & ~np.isfinite(logarithm), 0.0, x * logarithm)


def _expm1_over(z: Any, denominator: Any, limit: Any) -> Any:
    """Return expm1(z) / denominator. Near z = 0 it is a series, whose derivative is right too."""
    series = limit * (1 + z * (1 / 2 + z * (1 / 6 + z / 24)))
    return np.where(abs(z) < _SERIES, series, np.expm1(z) / denominator)


def _exprel(x: Any) -> Any:
    return np.where(x > 717, np.inf, _expm1_over(x, x, 1.0))


def _boxcox(logarithm: Any, p: Any) -> Any:
    z = np.where((p == 0) & np.isinf(logarithm), 0.0, p * logarithm)
    return _expm1_over(z, p, logarithm)


def _rgamma(x: Any) -> Any:
    """Return 1 / gamma, which at a pole of gamma is 0, with the slope (-1)^n n!."""
    n = -np.rint(x)
    slope = (1 - 2 * (n % 2)) * np.minimum(_scipy("gamma", n + 1), 1e308)
    return np.where((x <= 0) & (x == -n), (x + n) * slope, 1 / _scipy("gamma", x))


def _relative_entropy(x: Any, y: Any, extra: Any = 0.0) -> Any:
    edge = np.where((x == 0) & (y >= 0), extra, np.where((x != x) | (y != y), np.nan, np.inf))
    return np.where((x > 0) & (y > 0), x * np.log(x / y) + extra, edge)


def _erfinv(y: Any) -> Any:
    # One Newton step restores the digits that 1 + y loses near 0.
    x = np.copysign(_scipy("ndtri", (1 - abs(y)) / 2), y) / _ROOT_2
    step = (_scipy("erf", x) - y) * (math.sqrt(math.pi) / 2) * np.exp(x * x)
    return np.where(abs(y) < 0.5, x - step, x)


def _stirling(z: Any) -> Any:
    """Return what Stirling's formula leaves of log gamma, for a large z."""
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z


def _betaln(a: Any, b: Any) -> Any:
    """Return the log of the beta function, subtracting its two large terms in closed form."""
    small, large = np.minimum(a, b), np.maximum(a, b)
    rise = (large - 0.5) * np.log1p(small / large) + small * (np.log(a + b) - 1)
    rise = rise + _stirling(a + b) - _stirling(large)
    plain = _scipy("gammaln", a + b) - _scipy("gammaln", large)
    is_large = (large > _STIRLING) & (a + b > _STIRLING)
    return _scipy("gammaln", small) - np.where(is_large, rise, plain)


def comb(N: Any, k: Any, exact: bool = False, repetition: bool = False) -> Any:
    """Trace scipy.special.comb: as a product for a small k, and else by the beta function."""
    N, counts = inexact(N), tracer.concrete(tracer.as_tracer(k))
    N = N + k - 1 if repetition else N
    if counts is not None and np.isin(counts, range(_MOST_FACTORS)).all():
        value = np.ones_like(N + counts)
        for i in range(int(counts.max())):
            value = value * np.where(i < counts, N - i, 1.0) / np.where(i < counts, i + 1, 1)
    else:
        value = np.exp(-_betaln(N - k + 1, inexact(k) + 1)) / (N + 1)
        value = np.where((np.floor(N) == N) & (k == np.floor(k)), np.rint(value), value)
    value = np.where((k <= N) & (N >= 0) & np.greater_equal(k, 0), value, 0.0)
    return (np.where(np.equal(k, 0) & (N == -1), 1.0, value) if repetition else value)[()]


def factorial(n: Any) -> Any:
    return np.where(inexact(n) < 0, 0.0, _scipy("gamma", inexact(n) + 1))[()]


_FORMULAS: dict[str, Callable[..., Any]] = {
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "log_expit": lambda x: np.minimum(x, 0) - np.log1p(np.exp(-abs(x))),
    "logit": _logit,
    "ndtr": lambda x: 0.5 * _scipy("erfc", x * (-1 / _ROOT_2)),
    "erfinv": _erfinv,
    "erfcinv": lambda y: _scipy("ndtri", y / 2) / -_ROOT_2,
    "xlogy": lambda x, y: _x_times_log(x, np.log(y), y),
    "xlog1py": lambda x, y: _x_times_log(x, np.log1p(y), y),
    "entr": lambda x: np.where(x < 0, -np.inf, -_x_times_log(x, np.log(x), x)),
    "rel_entr": _relative_entropy,
    "kl_div": lambda x, y: _relative_entropy(x, y, y - x),
    "exprel": _exprel,
    "huber": lambda d, r: np.where(
        d < 0, np.inf, np.where(abs(r) <= d, 0.5 * r * r, d * (abs(r) - 0.5 * d))
    ),
    "boxcox": lambda x, p: _boxcox(np.log(x), p),
    "boxcox1p": lambda x, p: _boxcox(np.log1p(x), p),
    "betaln": _betaln,
    "rgamma": _rgamma,
    "cosm1": lambda x: -2 * np.sin(x / 2) ** 2,
    "exp10": lambda x: 10.0**x,
    **{name: getattr(np, name) for name in ("expm1", "log1p", "exp2", "cbrt")},
}
ufuncs.COMPOSED.update({("scipy", name): formula for name, formula in _FORMULAS.items()})


@rule(np.i0)
def _i0(x: Any) -> Any:
    from scipy.special import i0

    return i0(inexact(x))


def _finite_max(a: Any, axis: Any) -> Any:
    top = np.max(a, axis, keepdims=True)
    return np.where(np.isfinite(top), top, 0.0)


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = inexact(a) if b is None else np.where(np.not_equal(b, 0), inexact(a), -np.inf)
    top = _finite_max(a, axis)
    terms = np.exp(a - top) if b is None else b * np.exp(a - top)
    result = np.log(np.sum(terms, axis, keepdims=True)) + top
    return result if keepdims else np.squeeze(result, axis)[()]


def softmax(x: Any, axis: Any = None) -> Any:
    x = inexact(x)
    terms = np.exp(x - np.max(x, axis, keepdims=True))
    return terms / np.sum(terms, axis, keepdims=True)


def log_softmax(x: Any, axis: Any = None) -> Any:
    x = inexact(x) - _finite_max(inexact(x), axis)
    return x - np.log(np.sum(np.exp(x), axis, keepdims=True))
