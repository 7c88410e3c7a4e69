"""The box that `reflect` keeps the state in."""

from typing import Any

import numpy as np

from cyem._model import shapes
from cyem._model.per_path import PerPath
from cyem._support import checks
from cyem._support.checks import Floats, Shape


def checked_box(reflect: Any, x0: Any, shape: Shape, is_complex: bool) -> tuple[Floats, Floats]:
    """Check and return the bounds as they are now, in shapes that broadcast to the state's."""
    if is_complex:
        raise TypeError("reflect needs a real state, since complex numbers have no order")
    is_list = isinstance(reflect, tuple | list) or getattr(reflect, "ndim", 0) > 0
    if not is_list or len(reflect) != 2:
        raise TypeError(f"reflect must be a pair (low, high), such as (0, np.inf); got {reflect!r}")
    low = _bound("low", -np.inf if reflect[0] is None else reflect[0], shape)
    high = _bound("high", np.inf if reflect[1] is None else reflect[1], shape)
    if not np.all(low < high):
        raise ValueError(f"reflect=(low, high) needs low < high in every entry; got {reflect!r}")
    if isinstance(x0, PerPath):
        least, most = x0.array.min(axis=0), x0.array.max(axis=0)
        if np.any((least < low) | (most > high)):
            raise ValueError(f"every row of x0 must lie in the box reflect={reflect!r}")
    elif not callable(x0):
        start = np.asarray(x0)
        start = start if any(start.strides) else start.flat[0]  # a scalar may stand for many
        if np.any((start < low) | (start > high)):
            raise ValueError(f"x0 must lie in the box reflect={reflect!r}; got {x0!r}")
    return low, high


def _bound(name: str, value: Any, shape: Shape) -> Floats:
    bound = checks.real_array(f"the {name} bound of reflect", value)
    if not shapes.broadcasts(bound.shape, shape):
        raise ValueError(
            f"the {name} bound of reflect has shape {bound.shape}, which does not broadcast to "
            f"the state's shape {shape}"
        )
    return np.array(bound.flat[0]) if (bound == bound.flat[0]).all() else bound
