"""The math module, min and max on tracers, in terms of NumPy's functions."""

import cmath
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend import arrays, registry
from cyem._frontend.registry import Kind

_SAME_NAME = "sqrt exp sin cos tan sinh cosh tanh log10"
_REAL_ONLY = "expm1 log1p log2 exp2 cbrt fabs copysign fmod degrees radians isnan isinf isfinite"
_INVERSES = "sin cos tan sinh cosh tanh"
_SPECIAL = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}

# Python raises OverflowError if these give an infinity. For the others it is a ValueError.
OVERFLOWING = {math.exp, math.expm1, math.exp2, math.sinh, math.cosh, math.pow, math.gamma}


def python(value: Any, kind: type | None = None) -> Any:
    if isinstance(value, arrays.Proxy):
        return arrays.to_python(value, kind)
    return kind(value) if kind else value.item() if isinstance(value, np.generic) else value


def _through(function: Callable[..., Any], kind: type = float) -> Callable[..., Any]:
    return lambda *args: python(function(*(python(arg, kind) for arg in args)))


def _special(name: str, value: Any) -> Any:
    import scipy.special

    return getattr(scipy.special, name)(value)


def _log(value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _hypot(*sides: Any) -> Any:
    return np.hypot(*sides) if len(sides) == 2 else np.sqrt(sum(side * side for side in sides))


def _is_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    tolerance = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    gap = abs(a - b)  # an infinity is close only to itself
    return python(np.equal(a, b) | (np.less_equal(gap, tolerance) & np.isfinite(gap)), bool)


_FORMULAS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, n): _through(getattr(np, n)) for n in f"{_SAME_NAME} {_REAL_ONLY}".split()},
    **{getattr(cmath, n): _through(getattr(np, n), complex) for n in _SAME_NAME.split()},
    **{getattr(math, f"a{n}"): _through(getattr(np, f"arc{n}")) for n in _INVERSES.split()},
    **{getattr(math, n): _through(functools.partial(_special, s)) for n, s in _SPECIAL.items()},
    math.atan2: _through(np.arctan2),
    math.pow: _through(np.power),
    math.log: _through(_log),
    math.hypot: _through(_hypot),
    math.remainder: _through(lambda a, b: a - b * np.rint(a / b)),
    math.dist: lambda p, q: python(_hypot(*map(operator.sub, p, q)), float),
    math.modf: lambda x: (python(x - np.trunc(x), float), python(np.trunc(x), float)),
    math.isclose: _is_close,
    math.floor: lambda x: python(np.floor(x), int),
    math.ceil: lambda x: python(np.ceil(x), int),
    math.trunc: lambda x: python(x, int),
    cmath.log: _through(_log, complex),
    cmath.phase: _through(np.angle, complex),
    cmath.polar: lambda z: (python(abs(z), float), python(np.angle(z), float)),
    cmath.rect: _through(lambda r, angle: r * np.exp(1j * angle)),
    float: lambda x: python(x, float),
    int: lambda x: python(x, int),
    complex: lambda real=0.0, imag=0.0: python(python(real, complex) + 1j * python(imag), complex),
}
registry.register_all(Kind.FORMULA, _FORMULAS)


def extreme_of_two(is_max: bool, a: Any, b: Any) -> Any:
    """Return Python's `max` or `min` of two numbers.

    Python keeps `a` unless `b` compares as better, so it keeps a NaN only in first place.
    """
    keeping_nan, skipping_nan = (np.maximum, np.fmax) if is_max else (np.minimum, np.fmin)
    if not isinstance(b, arrays.Proxy) and b == b:
        result = keeping_nan(a, b)
    elif not isinstance(a, arrays.Proxy) and a == a:
        result = skipping_nan(a, b)
    else:
        result = keeping_nan(a, skipping_nan(a, b))
    is_python = all(arrays.plain_type(each) in (bool, int, float) for each in (a, b))
    return python(result) if is_python else result
