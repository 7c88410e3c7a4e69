"""The elementwise operations: one row for each, with all that any stage knows of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    numpy: Callable[..., Any]  # its meaning, on arrays of floats
    code: str  # on vectors, with {} for each argument; the functions are in ufuncs.h
    cost: int  # roughly, in instructions
    gives: str  # "bool", "float", or "same" for the widest type among its arguments
    has_jump: bool = False  # whether its value can jump as an argument moves


def _ufuncs(names: str, cost: int, gives: str, has_jump: bool = False) -> dict[str, Operation]:
    rows = {}
    for name in names.split():
        ufunc = getattr(np, name)
        code = f"v_{name}({', '.join(['{}'] * ufunc.nin)})"
        rows[name] = Operation(ufunc, code, cost, gives, has_jump)
    return rows


_WHERE = Operation(lambda c, yes, no: np.where(c != 0, yes, no), "v_where({}, {}, {})", 1, "same")

OPERATIONS: dict[str, Operation] = {
    **_ufuncs("add subtract multiply negative absolute", 1, "same"),
    **_ufuncs("less less_equal equal not_equal", 2, "bool", has_jump=True),
    **_ufuncs("maximum minimum", 2, "same"),
    **_ufuncs("divide sqrt", 4, "float"),
    **_ufuncs("sign", 4, "same", has_jump=True),
    **_ufuncs("power", 8, "same"),
    **_ufuncs("exp expm1 log sin cos tanh", 45, "float"),
    **_ufuncs("tan sinh cosh arcsin arccos arctan arcsinh arccosh arctanh", 200, "float"),
    **_ufuncs("log1p log2 log10 exp2 cbrt arctan2 hypot", 200, "float"),
    **_ufuncs("floor ceil rint trunc copysign", 200, "float", has_jump=True),
    **_ufuncs("remainder", 200, "same", has_jump=True),
    **_ufuncs("fmax fmin", 200, "same"),
    "where": _WHERE,
    # A `where` whose condition seldom holds, so that a kernel skips its first branch if it can.
    "rarely": _WHERE,
}
