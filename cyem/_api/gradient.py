"""The public call for derivatives of an expectation."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Unpack, overload

import numpy as np

from cyem._api import solve
from cyem._model.checked_request import check_request
from cyem._model.keywords import EstimateOptions, with_options
from cyem._model.per_path import PerPath
from cyem._model.request import Request
from cyem._model.sde import SDE
from cyem._montecarlo.estimate import Estimate
from cyem._montecarlo.retries import with_retries
from cyem._support import checks
from cyem._support.checks import Shape
from cyem._support.errors import NonFiniteError

# A spread over the mean that calls for a closer look. A few huge values among n give about sqrt(n).
_SUSPECT_SPREAD = 5


class NonFiniteGradientError(NonFiniteError):
    """A payoff or its derivative became NaN or infinite."""

    def __str__(self) -> str:
        return (
            f"f, or its derivative, is NaN or infinite for path {self.path}, although the state is "
            "finite. Keep each function inside its domain, as in np.log(np.maximum(x, tiny)). If "
            "the paths are chaotic, their derivatives overflow: use a shorter time."
        )


@overload
def gradient(
    sde: SDE, f: Callable[..., Any], *, wrt: str = "x0", **options: Unpack[EstimateOptions]
) -> Estimate: ...
@overload
def gradient(
    sde: SDE,
    f: Callable[..., Any],
    *,
    wrt: list[str] | tuple[str, ...],
    **options: Unpack[EstimateOptions],
) -> dict[str, Estimate]: ...
@with_options
def gradient(
    sde: SDE,
    f: Callable[..., Any],
    *,
    wrt: str | Sequence[str] = "x0",
    **options: Unpack[EstimateOptions],
) -> Estimate | dict[str, Estimate]:
    """Estimate the derivatives of E f(X_T), all for the price of a few runs of `expectation`.

    Each path is differentiated exactly, by the reverse mode, on the increments that `expectation`
    takes with the same seed and system.

    Parameters
    ----------
    sde : SDE
        The model.
    f : callable
        As in `expectation`, but it returns one real number. It may have kinks, but no jumps.
    wrt : str or list of str
        "x0", the name of a scalar or an array in the dict `sde.args`, or a list of these.
    **options

    Returns
    -------
    Estimate, or for a list a dict of them
        Shaped like the state or the entry of `args`, after an axis for `save_at` if that was
        given. For a complex state, the two parts are the derivatives in its two parts.

    Raises
    ------
    ValueError
        If derivatives along the paths would be wrong, as for a digital payoff, an `Exit`, a drift
        that jumps, or a jump rate that moves; if their variance grows as the steps shrink, as where
        paths reach the zero of a square root; or if a function cannot be traced.
    NonFiniteError
        If a state, a value of `f` or a derivative becomes NaN or infinite.
    """
    started = time.perf_counter()
    request = check_request(gradient, sde, f, options)
    shapes = {name: _shape(sde, name) for name in _names(wrt)}
    request = request.changed(wrt=tuple(shapes))
    try:
        joint = solve.estimate(request, options, started)
    except NonFiniteError as error:
        if error.coordinate is not None:
            raise
        _check_variance(request)
        raise NonFiniteGradientError(error.path, error.step, None) from None
    if not np.sum(joint.variance) <= _SUSPECT_SPREAD**2 * np.sum(np.square(joint.mean)):
        _check_variance(request)
    parts, start = {}, 0
    for name, shape in shapes.items():
        is_complex = name == "x0" and sde.is_complex
        stop = start + math.prod(shape) * (1 + is_complex)
        parts[name], start = _part(joint, slice(start, stop), shape, is_complex), stop
    return parts[wrt] if isinstance(wrt, str) else parts


def _check_variance(request: Request) -> None:
    """Refuse a gradient on given steps whose variance grows as they shrink."""
    is_given = request.options.increments is not None or request.sde.per_path  # for its own paths
    if request.options.steps is not None and not is_given:  # a tolerance has looked already
        from cyem._montecarlo.multilevel import gradient_variance

        with_retries(request, gradient_variance.check)


def _names(wrt: Any) -> list[str]:
    names = [wrt] if isinstance(wrt, str) else wrt
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f'wrt must be "x0", a name in args, or a list of them; got {wrt!r}')
    if not names:
        raise ValueError("wrt must name at least one input")
    return list(names)


def _shape(sde: SDE, name: str) -> Shape:
    """Check an entry of `wrt`, and return the shape of its derivative."""
    if name == "x0":
        if "x0" in sde.named_args:
            raise ValueError('wrt="x0" names both the initial state and an entry of args')
        if callable(sde.x0):
            raise ValueError(
                'wrt="x0" needs a fixed x0, but x0 is a function that draws it. Name entries of '
                "args instead."
            )
        x0 = sde.x0.array[0] if isinstance(sde.x0, PerPath) else sde.x0
        return () if sde.shape == (1,) and np.ndim(x0) == 0 else sde.shape
    if name not in sde.named_args:
        known = ", ".join(map(repr, ["x0", *sde.named_args]))
        hint = "" if sde.named_args else ". To name parameters, give the SDE a dict as args"
        raise ValueError(f"wrt has {name!r}, which is not among {known}{hint}")
    if isinstance(given := sde.args[name], PerPath):
        if given.array.dtype.kind != "f":
            raise TypeError(
                f"wrt has {name!r}, a PerPath of {given.array.dtype}; make it of floats"
            )
        return given.held_shape
    if checks.is_sparse(sde.args[name]):
        raise TypeError(f"wrt has {name!r}, a sparse matrix; only dense arrays are differentiated")
    value = checks.finite_array(f"args[{name!r}], which wrt names,", sde.args[name])
    if value.size == 0:
        raise ValueError(f"wrt has {name!r}, which is empty")
    return value.shape


def _part(joint: Estimate, columns: slice, shape: Shape, is_complex: bool) -> Estimate:
    """Cut the estimate for one entry of `wrt` out of the estimate for them all."""

    def cut(values: Any, join: Callable[[Any, Any], Any]) -> Any:
        if values is None:
            return None
        values = values[..., columns]
        values = join(*np.split(values, 2, axis=-1)) if is_complex else values
        values = values.reshape(values.shape[:-1] + shape)
        return values if values.ndim else values.item()

    return dataclasses.replace(
        joint,
        mean=cut(joint.mean, lambda real, imaginary: real + 1j * imaginary),
        variance=cut(joint.variance, np.add),
        stderr=cut(joint.stderr, np.hypot),
        bias=cut(joint.bias, lambda real, imaginary: real + 1j * imaginary),
        bias_stderr=cut(joint.bias_stderr, np.hypot),
        bias_bound=cut(joint.bias_bound, np.hypot),
    )
