"""The elementwise operations: one row for each, with all that any stage knows of it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# partials(m, y, *args) gives y's derivative in each argument, or in the only one. It is written
# with operators and with `m`, which has a function for each row.
Partials = Callable[..., Any]


class Operation(NamedTuple):
    """One row of the table."""

    numpy: Callable[..., Any]  # its meaning, on arrays of floats
    code: str  # on vectors, with {} for each argument; the functions are in ufuncs.h
    cost: int  # roughly, in instructions
    gives: str  # "bool", "float", or "same" for the widest type among its arguments
    is_discontinuous: bool = False  # whether its value can jump as an argument moves
    partials: Partials | None = None  # between its jumps; None if no row expresses them
    ulps: int = 0  # the most by which `code` is off, in units in the last place
    is_linear: bool = False  # in all of its arguments together
    has_kink: bool = False  # whether its derivative can jump
    keeps_finite: bool = False  # short of overflow, finite arguments give a finite value
    has_bounded_slope: bool = False  # on bounded arguments, so that a small error stays small
    is_arithmetic: bool = False  # one of the four operations, or a change of sign

    @property
    def arity(self) -> int:
        return self.code.count("{}")


def _special(name: str) -> Callable[..., Any]:
    def function(x: Any) -> Any:
        import scipy.special  # slow to import

        return getattr(scipy.special, name)(x)

    return function


def _row(
    name: str, cost: int, ulps: int, partials: Partials | None, gives: str = "float", **traits: bool
) -> tuple[str, Operation]:
    ufunc = getattr(np, name, None)
    meaning, arity = (ufunc, ufunc.nin) if isinstance(ufunc, np.ufunc) else (_special(name), 1)
    code = f"v_{name}({', '.join(['{}'] * arity)})"
    return name, Operation(meaning, code, cost, gives, partials=partials, ulps=ulps, **traits)


def _piecewise_constant(name: str, cost: int, gives: str, **traits: bool) -> tuple[str, Operation]:
    return _row(name, cost, 0, _zero_partials, gives, is_discontinuous=True, **traits)


def _zero_partials(m: Any, y: Any, *args: Any) -> Any:
    return (0, 0) if len(args) == 2 else 0


def _remainder(m: Any, y: Any, a: Any, b: Any) -> Any:
    return 1, m.rint((y - a) / b)


def _extremum(m: Any, y: Any, a: Any, b: Any) -> Any:
    """Return the partials of a maximum or minimum. A tie is shared, as in a central difference."""
    return tuple(m.where(m.equal(a, b), 0.5, m.equal(y, side)) for side in (a, b))


def _off_zero(m: Any, a: Any, slope: Any) -> Any:
    """A root's slope counts as 0 at 0. Paths land exactly there only when a guard holds them."""
    return m.where(a, slope, 0)


def _power(m: Any, y: Any, a: Any, b: Any) -> Any:
    by_base = m.where(m.equal(a, 0), m.equal(b, 1), m.chain(b, m.power(a, b - 1)))
    return by_base, m.chain(y, m.log(a))


def _arctan2(m: Any, y: Any, a: Any, b: Any) -> Any:
    inverse = 1 / (a * a + b * b)
    return m.chain(b, inverse), m.chain(-a, inverse)


def _erf_slope(m: Any, a: Any) -> Any:
    return 2 / math.sqrt(math.pi) * m.exp(-a * a)


def _chain(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


_WHERE = Operation(
    lambda c, yes, no: np.where(c != 0, yes, no),
    "v_where({}, {}, {})",
    1,
    "same",
    partials=lambda m, y, c, yes, no: (0, m.where(c, 1, 0), m.where(c, 0, 1)),
)

_SMOOTH: dict[str, Any] = {"keeps_finite": True, "has_bounded_slope": True}
_LINEAR: dict[str, Any] = {"is_linear": True, "is_arithmetic": True, **_SMOOTH}
_KINKED: dict[str, Any] = {"has_kink": True, "keeps_finite": True}

# The name, the cost, the error in ulps, the partial derivatives, the type, and other traits.
_ROWS = [
    _row("add", 1, 0, lambda m, y, a, b: (1, 1), "same", **_LINEAR),
    _row("subtract", 1, 0, lambda m, y, a, b: (1, -1), "same", **_LINEAR),
    _row("multiply", 1, 0, lambda m, y, a, b: (b, a), "same", is_arithmetic=True, **_SMOOTH),
    _row("negative", 1, 0, lambda m, y, a: -1, "same", **_LINEAR),
    _row("absolute", 1, 0, lambda m, y, a: m.sign(a), "same", **_KINKED),
    _row("divide", 4, 0, lambda m, y, a, b: (1 / b, -y * (1 / b)), is_arithmetic=True),
    *(_row(name, 2, 0, _extremum, "same", **_KINKED) for name in ("maximum", "minimum")),
    *(_row(name, 2, 0, _extremum, "same", has_kink=True) for name in ("fmax", "fmin")),
    *(
        _piecewise_constant(name, 2, "bool")
        for name in ("less", "less_equal", "equal", "not_equal")
    ),
    *(_piecewise_constant(name, 1, "float") for name in ("floor", "ceil", "rint", "trunc")),
    _piecewise_constant("sign", 4, "same", **_KINKED),
    _piecewise_constant("floor_divide", 30, "same"),
    _row("copysign", 2, 0, lambda m, y, a, b: (m.sign(a) * m.sign(y), 0), is_discontinuous=True),
    _row("remainder", 20, 0, _remainder, "same", is_discontinuous=True),
    _row("fmod", 15, 0, _remainder, "same", is_discontinuous=True),
    _row("sqrt", 4, 0, lambda m, y, a: _off_zero(m, y, 0.5 / y)),
    _row("cbrt", 60, 4, lambda m, y, a: _off_zero(m, y, 1 / (3 * y * y))),
    _row("hypot", 45, 4, lambda m, y, a, b: (m.chain(a, 1 / y), m.chain(b, 1 / y))),
    _row("power", 8, 64, _power, "same"),
    _row("exp", 45, 2, lambda m, y, a: y),
    _row("exp2", 45, 4, lambda m, y, a: math.log(2) * y),
    _row("expm1", 45, 4, lambda m, y, a: m.exp(a)),
    _row("log", 45, 4, lambda m, y, a: 1 / a),
    _row("log2", 60, 4, lambda m, y, a: 1 / math.log(2) / a),
    _row("log10", 60, 4, lambda m, y, a: 1 / math.log(10) / a),
    _row("log1p", 45, 4, lambda m, y, a: 1 / (1 + a)),
    _row("sin", 45, 4, lambda m, y, a: m.cos(a), **_SMOOTH),
    _row("cos", 45, 4, lambda m, y, a: -m.sin(a), **_SMOOTH),
    _row("tan", 60, 4, lambda m, y, a: 1 + y * y),
    _row("arcsin", 60, 4, lambda m, y, a: 1 / m.sqrt((1 - a) * (1 + a))),
    _row("arccos", 60, 4, lambda m, y, a: -1 / m.sqrt((1 - a) * (1 + a))),
    _row("arctan", 60, 4, lambda m, y, a: 1 / (1 + a * a)),
    _row("arctan2", 60, 4, _arctan2, is_discontinuous=True),
    _row("sinh", 60, 4, lambda m, y, a: m.cosh(a)),
    _row("cosh", 60, 4, lambda m, y, a: m.sinh(a)),
    _row("tanh", 45, 4, lambda m, y, a: 1 - y * y, **_SMOOTH),
    _row("arcsinh", 60, 4, lambda m, y, a: 1 / m.sqrt(a * a + 1)),
    _row("arccosh", 60, 4, lambda m, y, a: 1 / m.sqrt((a - 1) * (a + 1))),
    _row("arctanh", 60, 4, lambda m, y, a: 1 / ((1 - a) * (1 + a))),
    _row("erf", 60, 4, lambda m, y, a: _erf_slope(m, a)),
    _row("erfc", 60, 8, lambda m, y, a: -_erf_slope(m, a)),
    _row("ndtri", 90, 8, lambda m, y, a: math.sqrt(2 * math.pi) * m.exp(0.5 * y * y)),
    _row("gamma", 90, 16, lambda m, y, a: y * m.psi(a)),
    _row("gammaln", 120, 16, lambda m, y, a: m.psi(a)),
    _row("psi", 400, 16, None),
    _row("i0", 90, 16, lambda m, y, a: m.i1(a)),
    _row("i1", 90, 16, lambda m, y, a: m.where(a, m.i0(a) - y / a, 0.5)),
    _row("j0", 90, 16, lambda m, y, a: -m.j1(a)),
    _row("j1", 90, 16, lambda m, y, a: m.where(a, m.j0(a) - y / a, 0.5)),
]

OPERATIONS: dict[str, Operation] = {
    **dict(_ROWS),
    "where": _WHERE._replace(keeps_finite=True),
    # A `where` whose condition seldom holds, so that a kernel skips its first branch if it can.
    "rarely": _WHERE,
    # The chain rule's product: 0 if either factor is, even where the other is infinite or NaN.
    "chain": Operation(_chain, "v_chain({}, {})", 3, "float", partials=lambda m, y, a, b: (b, a)),
}


def with_trait(trait: str) -> frozenset[str]:
    """Return the names of the operations for which a column of the table is true."""
    return frozenset(name for name, row in OPERATIONS.items() if getattr(row, trait))
