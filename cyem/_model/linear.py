"""The constant linear term L x of a drift: diagonal, or a matrix on the flattened state."""

from typing import Any

import numpy as np

from cyem._model import shapes
from cyem._model.sde import SDE
from cyem._support import checks


class Diagonal:
    """A rate for each coordinate, or one for all. It acts on states as the user knows them."""

    def __init__(self, rates: Any) -> None:
        rates = np.asarray(rates)
        rates = rates if rates.dtype.kind == "c" and rates.imag.any() else rates.real
        is_uniform = bool((rates == rates.flat[0]).all())
        self.rates = np.asarray(rates.flat[0]) if is_uniform else rates

    def __call__(self, x: Any) -> Any:
        return self.rates * x


class Matrix:
    """A dense or sparse matrix that is not diagonal."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._real = matrix, matrix.real  # a graph's sparse matrices are real
        self._imaginary = matrix.imag if matrix.dtype.kind == "c" else None
        self.decomposition: Any = None  # the exponential scheme's, kept for its other grids

    def __call__(self, x: Any) -> Any:
        product = self._real @ x.reshape(-1)
        if self._imaginary is not None:
            product = product + 1j * (self._imaginary @ x.reshape(-1))
        return product.reshape(x.shape)


def linear_term(sde: SDE) -> Diagonal | Matrix | None:
    """Return an SDE's `linear`, as it is now."""
    if sde.linear is None:
        return None
    value = shapes.linear_operator(sde.linear, sde.shape, sde.is_complex)
    if value.shape in ((), sde.shape):
        return Diagonal(value.toarray() if checks.is_sparse(value) else value)
    if shapes.is_diagonal_matrix(value, (sde.dim,)):
        return Diagonal(value.diagonal().reshape(sde.shape))
    return Matrix(value)
