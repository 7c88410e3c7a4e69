"""Sorts and medians of floats, as the graph's own sort. Other types are left to NumPy."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from cyem._frontend.arrays import linalg, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import METHODS
from cyem._ir import transforms
from cyem._ir.nodes import FLOAT


def _sorted_rows(a: Any) -> Any:
    return tracer.made([transforms.sort(a.node)], FLOAT)


@rule(np.sort)
def _sort(a: Any, axis: Any = -1, *args: Any, **options: Any) -> Any:
    a, axis = as_array(a), tracer.plain(axis)
    by_numpy = linalg.over_axes(np.sort, a, axis, *args, **options)  # which checks the arguments
    if a.dtype != FLOAT or not a.size or options.keys() - {"kind", "stable"}:
        return by_numpy
    if axis is None:
        return _sorted_rows(np.ravel(a))
    return np.moveaxis(_sorted_rows(np.moveaxis(a, axis, -1)), -1, axis)


@rule(np.median)
def _median(a: Any, axis: Any = None, overwrite_input: bool = False, keepdims: bool = False) -> Any:
    a, axis = as_array(a), tracer.plain(axis)
    if a.dtype != FLOAT or not a.size:
        return linalg.over_axes(np.median, a, axis, keepdims=keepdims)
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    kept = [number for number in range(a.ndim) if number not in axes]
    rows = _sorted_rows(np.transpose(a, [*kept, *axes]).reshape(*(a.shape[n] for n in kept), -1))
    half, is_odd = divmod(rows.shape[-1], 2)
    middle = rows[..., half] if is_odd else 0.5 * (rows[..., half - 1] + rows[..., half])
    middle = np.where(np.isnan(rows[..., -1]), np.nan, middle)
    return np.expand_dims(middle, axes) if keepdims else middle[()]


def _sort_in_place(a: Any, *args: Any, **options: Any) -> None:
    a[...] = np.sort(a, *args, **options)


METHODS["sort"] = _sort_in_place
