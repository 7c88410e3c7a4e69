"""The Poisson jumps of an SDE, as the user gives them."""

from dataclasses import dataclass
from typing import Any

from cyem._model import shapes
from cyem._model.convention import Args
from cyem._model.functions import UserFunction
from cyem._support import checks
from cyem._support.checks import Floats, Shape

RATE, SIZE = "the jump rate", "the jump size"  # the names of their functions
MOST_JUMPS = 300  # each kind takes three streams of draws


@dataclass(frozen=True, eq=False)
class Jumps:
    """Poisson jumps of the state, for `SDE(jumps=...)`. The drift is not compensated for them.

    Parameters
    ----------
    rate : float, array_like or callable
        Jumps per unit of time: a constant, or `rate(t, x)`. A scalar is one clock for the whole
        state. An array shaped like `x` is a clock for each coordinate, which moves only that one.
    size : callable, float or array_like
        The change of the state: `size(t, x, z)`, or a constant. `z` holds fresh standard normals,
        shaped like `x`.

    Examples
    --------
    Merton's model, whose jumps multiply the price by a lognormal factor:

    >>> import numpy as np
    >>> crashes = Jumps(0.1, lambda t, s, z: s * np.expm1(-0.9 + 0.45 * z))
    """

    rate: Any
    size: Any

    def __post_init__(self) -> None:
        if not callable(self.rate):
            constant_rate(self.rate)
        if not callable(self.size):
            checks.finite_numbers(SIZE, self.size)


def constant_rate(rate: Any) -> Floats:
    values = checks.finite_array(RATE, rate)
    if (values < 0).any():
        raise ValueError(f"the jump rate must not be negative; got {values.min():g}")
    return values


def listed(jumps: Any) -> list[Jumps]:
    """Return an SDE's jumps as a checked list."""
    kinds = checks.instances("jumps", jumps, Jumps, "cyem.Jumps(rate, size)")
    if len(kinds) > MOST_JUMPS:
        raise ValueError(f"jumps may list at most {MOST_JUMPS} kinds; got {len(kinds)}")
    return kinds


def check_jumps(jumps: Any, shape: Shape, args: Args) -> None:
    for kind in listed(jumps):
        for name, term, usual in (
            (RATE, kind.rate, ("t", "x")),
            (SIZE, kind.size, ("t", "x", "z")),
        ):
            if callable(term):
                UserFunction(name, term, usual, args)
            else:
                shapes.check_change(name, checks.finite_numbers(name, term).shape, shape)
