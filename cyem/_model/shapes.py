"""The shapes that the parts of an SDE may have."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._support import checks
from cyem._support.checks import Shape


def initial_state(value: Any, shape: Shape | None, name: str) -> NDArray[Any]:
    """Check and return a state: a scalar, which stands for every coordinate, or an array."""
    state = checks.finite_numbers(name, value)
    if state.size == 0:
        raise ValueError(f"{name} must have at least one entry; got shape {state.shape}")
    if state.ndim and shape not in (None, state.shape):
        raise ValueError(f"{name} has shape {state.shape}, but the state's shape is {shape}")
    return state


def check_change(name: str, given: Shape, shape: Shape) -> None:
    if given not in ((), shape):
        is_pair = "drift" in name and given in ((2,), (2, *shape))
        raise ValueError(
            f"{name} has shape {given}, but must be a scalar or match the state's shape {shape}"
            + ". If it is (drift, diffusion), give each a function of its own." * is_pair
        )


def noise_shape(given: Shape, shape: Shape, declared: int | None) -> Shape:
    """Return the shape of the increments that a diffusion of the shape `given` multiplies."""
    if given in ((), shape):
        noise = shape
    elif given[:-1] == shape and given[-1] > 0:
        noise = given[-1:]
    else:
        matrix = f"({', '.join(map(str, shape))}, k)"
        hint = " Is it transposed?" if given[1:] == shape else ""
        if len(shape) > 1 and broadcasts(given, shape):
            hint = (
                " It could mean two models: a noise for each entry, for which use "
                f"np.broadcast_to(..., {shape}), or k shared noises, for which use {matrix}."
            )
        raise ValueError(
            f"diffusion has shape {given}, but for a state of shape {shape} it must be a "
            f"scalar, {shape} or {matrix}.{hint}"
        )
    if declared not in (None, math.prod(noise)):
        raise ValueError(
            f"diffusion of shape {given} takes {math.prod(noise)} noises, but noise_dim is "
            f"{declared}"
        )
    return noise


def broadcasts(given: Shape, shape: Shape) -> bool:
    pairs = zip(reversed(given), reversed(shape), strict=False)
    return len(given) <= len(shape) and all(own in (1, other) for own, other in pairs)


def constant_term(name: str, value: Any) -> Any:
    """A constant drift or diffusion, as it is now."""
    if checks.is_sparse(value):
        matrix = checks.checked_csr(name, value)
        checks.finite_array(f"the stored entries of {name}", matrix.data)
        return matrix.toarray() if matrix.ndim == 1 else matrix
    array = checks.finite_numbers(name, value)
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def is_diagonal_matrix(matrix: Any, shape: Shape) -> bool:
    if len(shape) != 1 or matrix.shape != shape * 2:
        return False
    count = matrix.count_nonzero() if checks.is_sparse(matrix) else np.count_nonzero(matrix)
    return bool(count == np.count_nonzero(matrix.diagonal()))


def linear_operator(value: Any, shape: Shape, is_complex: bool) -> Any:
    """Check an SDE's `linear`, and return it as it is now."""
    if callable(value):
        raise TypeError(
            "linear must be a constant: a scalar, an array or a matrix. Put a term that varies "
            "into drift."
        )
    if checks.is_sparse(value) and value.dtype.kind == "c":
        operator = constant_term("linear", value.real) + 1j * constant_term("linear", value.imag)
    else:
        operator = constant_term("linear", value)
    dim = math.prod(shape)
    if operator.shape not in ((), shape, (dim, dim)):
        raise ValueError(
            f"linear has shape {operator.shape}, but for a state of shape {shape} it must be a "
            f"scalar or {shape}, which are diagonal, or a matrix of shape {(dim, dim)}"
        )
    if operator.dtype.kind == "c" and not is_complex:
        raise TypeError("linear is complex, but x0 is real. Take .real, or make x0 complex.")
    return operator
