"""The drift's fastest rates of change at a state: the outer eigenvalues of its Jacobian."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._support.checks import Floats

_NUDGE = 1e-7
_JITTER = 1e-4  # so that a state on a jump of the drift does not show an infinite rate
_SETTLED = 0.02  # a residual, as a share of the eigenvalue


class Spectrum(NamedTuple):
    """Some of the outer eigenvalues of the drift's Jacobian."""

    rates: NDArray[np.complex128]
    is_sure: NDArray[np.bool_]  # others may lie outside the spectrum, if it is not symmetric

    @property
    def fastest_decay(self) -> float:
        return float(np.abs(self.rates[self.rates.real < 0]).max(initial=0))


UNKNOWN = Spectrum(np.zeros(0, complex), np.zeros(0, bool))


@functools.lru_cache(maxsize=1)
def _direction(size: int) -> Floats:
    return _unit(np.random.default_rng(0).normal(size=size))


def _length(vector: Floats) -> float:
    return math.sqrt(np.einsum("i,i", vector, vector))  # BLAS would round by its thread count


def _unit(vector: Floats) -> Floats:
    return vector / (_length(vector) or 1.0)


def spectrum(
    drift: Callable[[Floats], Floats], x: Floats, iterations: int, ahead: float = 0.0
) -> Spectrum:
    """Estimate the Jacobian's outer eigenvalues by Arnoldi iteration, on differences of the drift.

    `x` and the drift are flat. `x` first moves for the time `ahead`: half of a step that overshoots
    reaches the point that the step swings about.
    """
    try:
        x = x.astype(np.float64)
        size, direction = _length(x) or 1.0, _direction(x.size)
        x = x + _JITTER * size * direction + (ahead * drift(x) if ahead else 0.0)
        base, count = drift(x), min(iterations, x.size)
        basis, matrix = np.empty((count + 1, x.size)), np.zeros((count + 1, count))
        basis[0] = _unit(direction + 0.5 * _unit(base))  # an unstable mode fills the drift
        for k in range(count):
            image = (drift(x + _NUDGE * size * basis[k]) - base) / (_NUDGE * size)
            whole = _length(image)
            matrix[: k + 1, k] = parts = np.einsum("ij,j", basis[: k + 1], image)
            image -= np.einsum("i,ij", parts, basis[: k + 1])
            matrix[k + 1, k] = rest = _length(image)
            if not rest > 1e-4 * whole:
                count = k + 1
                break
            basis[k + 1] = image / rest
        square = matrix[:count, :count]
        rates, vectors = np.linalg.eig(square)
    except Exception:  # the drift is not defined there, or not finite
        return UNKNOWN
    is_symmetric = np.abs(square - square.T).max() <= 1e-3 * np.abs(square).max()
    is_settled = matrix[count, count - 1] * np.abs(vectors[-1]) <= _SETTLED * np.abs(rates)
    return Spectrum(rates.astype(complex), is_settled | (is_symmetric and count > 2))
