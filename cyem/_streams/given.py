"""The caller's own increments, which take the place of a seed's."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._support.checks import Floats, Shape

_LAYOUT = "(steps, paths, *dw.shape), as cyem.increments returns them"
_CONFLICTS = {
    "atol": "a tolerance needs more paths and steps than the array has",
    "rtol": "a tolerance needs more paths and steps than the array has",
    "extrapolate": "it needs the noise on a finer grid too",
    "antithetic": "their law may not be symmetric. If it is, add their negatives to the array",
}


class Rows(NamedTuple):
    """The increments of a range of paths, as the engine reads them; see systems/design.pxd."""

    values: NDArray[Any]  # (steps, paths, noises), in float64 or float32, with any strides
    first_path: int
    factors: Floats | None = None  # one for each step
    sampling: str = "given"  # tells it from a net

    @property
    def steps(self) -> int:
        return len(self.values)


def as_array(value: Any) -> NDArray[Any]:
    """Return the increments as an array of real numbers. An array or a memory map is not read."""
    if np.ma.is_masked(value):
        raise ValueError("increments has masked entries; fill them in first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"increments must be an array of shape {_LAYOUT}: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError("increments must be real, as dw is; give each part a noise of its own")
    if array.dtype.kind not in "fiu":
        kind = array.dtype if array.ndim else type(value).__name__
        raise TypeError(f"increments must be an array of real numbers; got {kind}")
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"increments must have shape {_LAYOUT}; got shape {array.shape}")
    return array


def implied_options(values: Mapping[str, Any], shape: Shape) -> dict[str, Any]:
    """Return a call's keywords with what increments of this shape imply, or refuse a conflict."""
    for name, reason in _CONFLICTS.items():
        if values[name]:
            raise ValueError(f"{name} cannot be used with increments: {reason}")
    if values["system"] != "auto":
        raise ValueError("give either increments or system, not both: the array is the noise")
    if values["sampling"] not in (None, "independent"):
        raise ValueError("give either increments or sampling, not both: the array is the noise")
    # Kernels take any numbers as they take normals, and analyses try the model on normals.
    implied = {"system": "gaussian", "paths": shape[1], "steps": shape[0]}
    if values["paths"] is not None:
        del implied["paths"]
    if (values["dt"] is not None and values["t_end"] != math.inf) or values["steps"] is not None:
        del implied["steps"]
    return {**values, **implied}


def check_shape(shape: Shape, steps: int, paths: int | None, noise_shape: Shape) -> None:
    size = math.prod(noise_shape)
    allowed = [noise_shape, (size,), *[()] * (size == 1)]
    if shape[:2] != (steps, paths) or shape[2:] not in allowed:
        raise ValueError(
            f"increments must have shape {(steps, paths, *noise_shape)} for this call, which is "
            f"{_LAYOUT}; got {shape}"
        )


def rows_of(array: NDArray[Any], first: int, count: int) -> NDArray[Any]:
    """Return some paths' increments for `Rows`: a view, unless their type or layout forbids."""
    rows = array[:, first : first + count]
    if rows.dtype not in (np.float64, np.float32) or not rows.flags.aligned:
        rows = rows.astype(np.float64)
    return rows.reshape(*rows.shape[:2], -1)
