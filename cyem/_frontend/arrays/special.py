"""The ufuncs of scipy.special that are short formulas in others. The rest run batched."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend.arrays import ufuncs
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.reductions import inexact

_ROOT_2 = math.sqrt(2)


def _scipy(name: str, *args: Any) -> Any:
    return getattr(sys.modules["scipy.special"], name)(*args)


def _logit(p: Any) -> Any:
    return np.where(abs(p - 0.5) < 0.2, 2 * np.arctanh(2 * p - 1), np.log(p / (1 - p)))


def _times(x: Any, logarithm: Any, y: Any) -> Any:
    return np.where((x == 0) & (y == y), 0.0, x * logarithm)


def _relative_entropy(x: Any, y: Any, extra: Any = 0.0) -> Any:
    edge = np.where((x == 0) & (y >= 0), extra, np.where((x != x) | (y != y), np.nan, np.inf))
    return np.where((x > 0) & (y > 0), x * np.log(x / y) + extra, edge)


def _erfinv(y: Any) -> Any:
    # One Newton step restores the digits that 1 + y loses near 0.
    x = np.copysign(_scipy("ndtri", (1 - abs(y)) / 2), y) / _ROOT_2
    step = (_scipy("erf", x) - y) * (math.sqrt(math.pi) / 2) * np.exp(x * x)
    return np.where(abs(y) < 0.5, x - step, x)


def _betaln(a: Any, b: Any) -> Any:
    return _scipy("gammaln", a) + _scipy("gammaln", b) - _scipy("gammaln", a + b)


_FORMULAS: dict[str, Callable[..., Any]] = {
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "log_expit": lambda x: np.minimum(x, 0) - np.log1p(np.exp(-abs(x))),
    "logit": _logit,
    "ndtr": lambda x: 0.5 * _scipy("erfc", x * (-1 / _ROOT_2)),
    "erfinv": _erfinv,
    "erfcinv": lambda y: _scipy("ndtri", y / 2) / -_ROOT_2,
    "xlogy": lambda x, y: _times(x, np.log(y), y),
    "xlog1py": lambda x, y: _times(x, np.log1p(y), y),
    "entr": lambda x: np.where(x < 0, -np.inf, -_times(x, np.log(x), x)),
    "rel_entr": _relative_entropy,
    "kl_div": lambda x, y: _relative_entropy(x, y, y - x),
    "exprel": lambda x: np.where(abs(x) < 1e-16, 1.0, np.where(x > 717, np.inf, np.expm1(x) / x)),
    "huber": lambda d, r: np.where(
        d < 0, np.inf, np.where(abs(r) <= d, 0.5 * r * r, d * (abs(r) - 0.5 * d))
    ),
    "boxcox": lambda x, p: np.where(p == 0, np.log(x), np.expm1(p * np.log(x)) / p),
    "betaln": _betaln,
    "rgamma": lambda x: np.where((x <= 0) & (x == np.floor(x)), 0.0, 1 / _scipy("gamma", x)),
    "cosm1": lambda x: -2 * np.sin(x / 2) ** 2,
    "exp10": lambda x: 10.0**x,
    **{name: getattr(np, name) for name in ("expm1", "log1p", "exp2", "cbrt")},
}
ufuncs.COMPOSED.update({("scipy", name): formula for name, formula in _FORMULAS.items()})


@rule(np.i0)
def _i0(x: Any) -> Any:
    from scipy.special import i0

    return i0(inexact(x))


def _peak(a: Any, axis: Any) -> Any:
    top = np.max(a, axis, keepdims=True)
    return np.where(np.isfinite(top), top, 0.0)


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = inexact(a) if b is None else np.where(np.not_equal(b, 0), inexact(a), -np.inf)
    top = _peak(a, axis)
    terms = np.exp(a - top) if b is None else b * np.exp(a - top)
    result = np.log(np.sum(terms, axis, keepdims=True)) + top
    return result if keepdims else np.squeeze(result, axis)[()]


def softmax(x: Any, axis: Any = None) -> Any:
    x = inexact(x)
    terms = np.exp(x - np.max(x, axis, keepdims=True))
    return terms / np.sum(terms, axis, keepdims=True)


def log_softmax(x: Any, axis: Any = None) -> Any:
    x = inexact(x) - _peak(inexact(x), axis)
    return x - np.log(np.sum(np.exp(x), axis, keepdims=True))
