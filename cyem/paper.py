"""The three test cases of Akahori, Kinuya, Sawai and Yuasa, on prebuilt kernels."""

from collections.abc import Callable
from typing import Any

from cyem._model.sde import SDE
from cyem._runtime import prebuilt
from cyem._support import checks

__all__ = ["case"]

_CASES = {
    1: (1.0, prebuilt.MEAN_FIELD, prebuilt.cos_of_mean),
    2: (1.0, prebuilt.BANDED, prebuilt.cos_of_mean),
    3: (0.0, prebuilt.BROWNIAN, prebuilt.mean_square),
}


def case(number: int, dim: int) -> tuple[SDE, Callable[[Any], Any]]:
    """Return one of the paper's cases. Running it needs no compiler.

    Parameters
    ----------
    number : {1, 2, 3}
        1: dX_i = (X_i - mean X) dt + dW_i from 1, with f = cos(mean x).
        2: dX_i = y_(i-1) + y_i + y_(i+1) from 1, where y_j = X_j dW_j, with the same f.
        3: Brownian motion from 0, with f = |x|^2 / d.
        The paper prints cos(sum x) for the first two, but its tables are for the mean.
    dim : int
        The dimension d.

    Returns
    -------
    sde : SDE
    f : callable
    """
    x0, step, f = _CASES[checks.whole_number("number", number, most=3)]
    dim = checks.dimension("dim", dim)
    return SDE(x0, step.drift, step.diffusion, noise=step.noise, dim=dim), f
