"""What each elementwise function costs as the drift of a model, beside tanh."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special

import cyem
from benchmarks import contest, report, timing

DIM = 256


def _with_second(ufunc: np.ufunc, second: float) -> Callable[[Any], Any]:
    return lambda x: ufunc(x, second)


# The state stays near 0.5, inside every domain.
DRIFTS: dict[str, Callable[[Any], Any]] = {
    **{
        name: getattr(np, name)
        for names in (
            "tanh exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan arcsin arccos arctan",
            "sinh cosh arcsinh arctanh floor ceil rint trunc",
        )
        for name in names.split()
    },
    "arccosh": lambda x: np.arccosh(x + 1),
    **{
        name: _with_second(getattr(np, name), 0.3)
        for names in ("arctan2 hypot power remainder fmod floor_divide", "maximum fmax copysign")
        for name in names.split()
    },
    "sin + cos": lambda x: np.sin(x) + np.cos(x),
    "x**3": lambda x: x**3,
    "where": lambda x: np.where(x < 0.5, x, -x),
    **{
        name: getattr(scipy.special, name)
        for name in ("erf", "erfc", "ndtri", "i0", "i1", "j0", "j1", "gamma", "gammaln")
    },
}


def _contender(function: Callable[[Any], Any]) -> timing.Contender:
    sde = cyem.SDE(np.linspace(0.1, 0.9, DIM), lambda t, x: 0.001 * function(x), 0.001)
    return contest.stepping(sde, 256, 1 / 256, 128)


def run(rounds: int, folder: Path) -> str:
    times = timing.race({name: _contender(drift) for name, drift in DRIFTS.items()}, rounds)
    rows = [(f"`{name}`", time, time / times["tanh"]) for name, time in times.items()]
    return report.table(["drift", "ns per coordinate-step", "over `tanh`"], rows)
