"""The description of an SDE, as the user gives it."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cyem._support import checks
from cyem._support.checks import Floats


@dataclass(frozen=True, eq=False)
class SDE:
    """An Ito SDE, dX = drift(t, X) dt + diffusion(t, X) dW.

    Functions are ordinary NumPy code on **one path's** state `x`, of shape (d,). Arrays are
    kept by reference and read at each run, so changing one changes the next result.

    Parameters
    ----------
    x0 : array_like, float or callable
        The initial state; a scalar with `dim`; or a function of a `numpy.random.Generator`,
        called for each path.
    drift : callable or array_like, optional
        `drift(t, x)`, or a constant: a scalar or of shape (d,).
    diffusion : callable, array_like or sparse matrix, optional
        `diffusion(t, x)`, or a constant. A scalar or shape (d,) gives each coordinate a noise
        of its own. Shape (d, k), dense or SciPy sparse, multiplies k noises.
    noise : callable, optional
        Instead of `diffusion`: `noise(t, x, dw)` returns sigma(t, x) @ dw without forming the
        matrix.
    noise_dim : int, optional
        The number of entries in `dw`; d by default.
    dim : int, optional
        d. Needed only for a scalar `x0`; otherwise it is found from `x0`.

    Examples
    --------
    >>> SDE(x0=1.0, dim=256, drift=lambda t, x: x.mean() - x, diffusion=0.5).dim
    256
    """

    x0: Any
    drift: Any = None
    diffusion: Any = None
    _: KW_ONLY
    noise: Callable[..., Any] | None = None
    noise_dim: int | None = None
    dim: int | None = None

    def __post_init__(self) -> None:
        dim = None if self.dim is None else checks.dimension("dim", self.dim)
        if callable(self.x0):
            check_callable("x0", self.x0, "rng")
            example = initial_state(self.x0(np.random.default_rng(0)), dim, "the result of x0")
        else:
            example = initial_state(self.x0, dim, "x0")
        dim = dim or example.size
        object.__setattr__(self, "dim", dim)
        if self.noise_dim is not None:
            object.__setattr__(self, "noise_dim", checks.dimension("noise_dim", self.noise_dim))
        if self.noise is not None:
            if self.diffusion is not None:
                raise ValueError("give either diffusion or noise, not both")
            check_callable("noise", self.noise, "t", "x", "dw")
        if callable(self.drift):
            check_callable("drift", self.drift, "t", "x")
        elif self.drift is not None:
            check_change("drift", checks.finite_array("drift", self.drift).shape, dim)
        if callable(self.diffusion):
            check_callable("diffusion", self.diffusion, "t", "x")
        elif self.diffusion is not None:
            noise_count(constant_diffusion(self.diffusion).shape, dim, self.noise_dim)


def check_callable(name: str, function: Any, *parameters: str) -> None:
    call = f"{name}({', '.join(parameters)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function, called as {call}; got {function!r}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some builtins have none
        return
    try:
        signature.bind(*parameters)
    except TypeError:
        raise TypeError(f"{name} is called as {call}, but it takes {signature}") from None


def check_payoff(f: Any) -> None:
    code = getattr(f, "__code__", None)
    # Reading a signature would be a tenth of a tiny call, so the usual case skips it.
    if not (
        inspect.isfunction(f) and code and (code.co_argcount, code.co_kwonlyargcount) == (1, 0)
    ):
        check_callable("f", f, "x")


def initial_state(value: Any, dim: int | None, name: str) -> Floats:
    """A scalar, which stands for every coordinate, or a vector of the right length."""
    state = checks.finite_array(name, value)
    if state.ndim > 1 or state.size == 0:
        raise ValueError(f"{name} must be a scalar or have shape (d,); got shape {state.shape}")
    if state.ndim == 1 and dim not in (None, state.size):
        raise ValueError(f"{name} has shape {state.shape}, but dim is {dim}")
    return state


def check_change(name: str, shape: tuple[int, ...], dim: int) -> None:
    if shape not in ((), (dim,)):
        raise ValueError(
            f"{name} has shape {shape}, but must be a scalar or match the state's shape {(dim,)}"
        )


def constant_diffusion(value: Any) -> Any:
    if checks.is_sparse(value):
        matrix = checks.checked_csr("diffusion", value)
        checks.finite_array("the stored entries of diffusion", matrix.data)
        return matrix.toarray() if matrix.ndim == 1 else matrix
    return checks.finite_array("diffusion", value)


def noise_count(shape: tuple[int, ...], dim: int, declared: int | None) -> int:
    """The noise dimension that a diffusion of this shape implies."""
    if shape in ((), (dim,)):
        count = dim
    elif len(shape) == 2 and shape[0] == dim and shape[1] > 0:
        count = shape[1]
    else:
        hint = " Is it transposed?" if len(shape) == 2 and shape[1] == dim else ""
        raise ValueError(
            f"diffusion has shape {shape}, but for a state of shape {(dim,)} it must be a "
            f"scalar, {(dim,)} or ({dim}, k).{hint}"
        )
    if declared not in (None, count):
        raise ValueError(
            f"diffusion of shape {shape} takes {count} noises, but noise_dim is {declared}"
        )
    return count
