"""Complex ufuncs, on pairs of real tracers. A part that is plainly zero is left out, as None."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._frontend.arrays import batched, tracer
from cyem._frontend.arrays.dtypes import COMPLEX
from cyem._frontend.arrays.elementwise import ZERO, uniform_value
from cyem._frontend.arrays.tracer import Tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import FLOAT

Pair = tuple[Any, Any]


class _SignedZero(graph.Node):
    """A part that is plainly zero. It is computed only if its sign picks a side of a branch cut."""

    __slots__ = ()


def _pair(value: Tracer) -> Pair:
    real, *imag = (tracer.made([part], FLOAT) for part in value.parts)
    if not imag or _is_zero(imag[0]):
        return real, None
    return None if _is_zero(real) else real, imag[0]


def _is_zero(value: Tracer) -> bool:
    part = views.repeated(value.parts[0]) or value.parts[0]
    return type(part) is _SignedZero or (views.is_known(part) and not views.value_of(part).any())


def _full(z: Pair) -> Pair:
    return tuple(0.0 if part is None else part for part in z)  # type: ignore[return-value]


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _minus(a: Any, b: Any) -> Any:
    return a if b is None else -b if a is None else a - b


def _times(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return None
    # So the imaginary part of `x + 1j * y` is y itself, which a transform can read where it lies.
    is_unit = isinstance(a, Tracer) and not a.shape and uniform_value(a.node) == 1
    return b if is_unit else a * b


def _multiply(z: Pair, w: Pair, times: Callable[..., Any] = _times) -> Pair:
    (a, b), (c, d) = z, w
    return _minus(times(a, c), times(b, d)), _plus(times(a, d), times(b, c))


def _divide(z: Pair, w: Pair) -> Pair:
    c, d = w
    if d is None:
        return tuple(part if part is None else part / c for part in z)  # type: ignore[return-value]
    if c is None:
        return _divide((z[1], _minus(None, z[0])), (d, None))
    scale = np.maximum(abs(c), abs(d))  # so that the squares neither overflow nor vanish
    c, d = c / scale, d / scale
    return _divide(_multiply(z, (c, -d)), ((c * c + d * d) * scale, None))


def _absolute(z: Pair) -> Any:
    return abs(_plus(*z)) if z[0] is None or z[1] is None else np.hypot(*z)


def _exp(z: Pair) -> Pair:
    size = None if z[0] is None else np.exp(z[0])
    if z[1] is None:
        return size, None
    turn = np.cos(z[1]), np.sin(z[1])
    return turn if size is None else (size * turn[0], size * turn[1])


def _sqrt(a: Any, b: Any) -> Pair:
    larger = np.sqrt(0.5 * abs(a) + 0.5 * np.hypot(a, b))
    smaller = np.where(larger == 0, 0.0, abs(b) / (2 * larger))
    return np.where(a >= 0, larger, smaller), np.copysign(np.where(a >= 0, smaller, larger), b)


def _log(a: Any, b: Any) -> Pair:
    return np.log(np.hypot(a, b)), np.arctan2(b, a)


def _power(base: Tracer, exponent: Tracer) -> Pair:
    z, w = _pair(base), _pair(exponent)
    count = uniform_value(exponent.parts[0]) if w[1] is None else None
    if count is not None and count.is_integer() and abs(count) < 100:
        result: Pair = (1.0, None)
        for number, digit in enumerate(f"{int(abs(count)):b}".lstrip("0")):
            result = _multiply(result, result) if number else z
            result = _multiply(result, z) if number and digit == "1" else result
        return _divide((1.0, None), result) if count < 0 else result
    real, imag = _full(_exp(_multiply(w, _log(*_signed(base)))))
    return np.where(base == 0, exponent == 0, real), np.where(base == 0, 0.0, imag)


def _signed(value: Tracer) -> Pair:
    """Return both parts as they are: the sign of a zero picks the side of a branch cut."""
    real, *imag = (tracer.made([part], FLOAT) for part in value.parts)
    return real, imag[0] if imag else 0.0


_ON_PAIRS: dict[str, Callable[..., Any]] = {
    "add": lambda z, w: (_plus(z[0], w[0]), _plus(z[1], w[1])),
    "subtract": lambda z, w: (_minus(z[0], w[0]), _minus(z[1], w[1])),
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": lambda z: _divide((1.0, None), z),
    "square": lambda z: _multiply(z, z),
    "absolute": _absolute,
    "exp": _exp,
}
# The imaginary parts that NumPy computes, where the result is real.
_SIGNED_ZEROS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, c, d: b + d,
    "subtract": lambda a, b, c, d: b - d,
    "multiply": lambda a, b, c, d: a * d + b * c,
    "square": lambda a, b: a * b + b * a,
    "divide": lambda a, b, c, d: np.where(c != 0, (b - a * (d / c)) / c, (b * (c / d) - a) / d),
    "reciprocal": lambda a, b: -(b / a) / a,
    "exp": lambda a, b: b,
}
_ON_PARTS: dict[str, Callable[..., Any]] = {
    "positive": lambda a, b: (a, b),
    "negative": lambda a, b: (-a, -b),
    "conjugate": lambda a, b: (a, -b),
    "rint": lambda a, b: (np.rint(a), np.rint(b)),
    "sqrt": _sqrt,
    "log": _log,
    "sin": lambda a, b: (np.sin(a) * np.cosh(b), np.cos(a) * np.sinh(b)),
    "cos": lambda a, b: (np.cos(a) * np.cosh(b), -np.sin(a) * np.sinh(b)),
    "sinh": lambda a, b: (np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b)),
    "cosh": lambda a, b: (np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b)),
    "equal": lambda a, b, c, d: (a == c) & (b == d),
    "not_equal": lambda a, b, c, d: (a != c) | (b != d),
    "isnan": lambda a, b: np.isnan(a) | np.isnan(b),
    "isinf": lambda a, b: np.isinf(a) | np.isinf(b),
    "isfinite": lambda a, b: np.isfinite(a) & np.isfinite(b),
}


def joined(z: Pair, shape: graph.Shape) -> Any:
    parts = [ZERO if part is None else tracer.as_tracer(part).parts[0] for part in z]
    return tracer.made([graph.broadcast(part, shape) for part in parts], COMPLEX)


def bilinear(product: Callable[..., Any], a: Tracer, b: Tracer) -> Any:
    """A product that is linear in each argument, from its real form."""
    z = _multiply(
        _pair(a), _pair(b), lambda p, q: None if p is None or q is None else product(p, q)
    )
    return joined(z, np.shape(z[1] if z[0] is None else z[0]))


def apply(ufunc: Any, key: tuple[str, str], operands: Sequence[Tracer]) -> Any:
    """Apply a ufunc to complex tracers, by real formulas where there are any."""
    name = key[1] if key[0] == "numpy" else ""
    if name in _ON_PAIRS:
        result = _ON_PAIRS[name](*map(_pair, operands))
    elif name in _ON_PARTS:
        result = _ON_PARTS[name](*(part for value in operands for part in _signed(value)))
    elif name == "power":
        result = _power(*operands)
    else:
        return batched.ufunc(ufunc, operands)
    if not isinstance(result, tuple):
        return result
    shape = np.broadcast_shapes(*(value.shape for value in operands))
    if result[1] is None and name in _SIGNED_ZEROS:
        parts = (part for value in operands for part in _signed(value))
        sign = tracer.as_tracer(_SIGNED_ZEROS[name](*parts))
        if sign.is_known:
            return joined((result[0], sign), shape)
        signs = [graph.broadcast(part, shape) for part in (ZERO, sign.node)]
        return joined((result[0], tracer.wrap(_SignedZero("copysign", shape, signs))), shape)
    return joined(result, shape)
