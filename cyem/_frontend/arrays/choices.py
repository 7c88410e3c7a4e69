"""The functions that choose between values entry by entry, or round them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._frontend.arrays import dispatch, elementwise, masks, shapes, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.elementwise import astype
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir.nodes import BOOL


@rule(np.where)
def where(condition: Any, *sides: Any) -> Any:
    if not sides:
        return masks.nonzero(condition)
    flags = elementwise.nonzero(as_tracer(condition).parts)
    return tracer.new_array(*elementwise.selected(flags, *map(as_tracer, sides)))


@rule(np.clip, method=True)
def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    a = astype(a, as_tracer(a).dtype)
    for ufunc, bounds in ((np.maximum, (a_min, min)), (np.minimum, (a_max, max))):
        for bound in bounds:
            a = a if bound is None else ufunc(a, as_tracer(bound))
    if out is not None:
        raise TypeError("out must be given by name")
    return a


@rule(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@rule(np.choose, method=True)
def _choose(a: Any, choices: Sequence[Any], *, mode: str = "raise") -> Any:
    index, *options = shapes.broadcast_arrays(astype(a, int), *choices)
    if mode != "raise":
        index = {"wrap": index % len(options), "clip": np.clip(index, 0, len(options) - 1)}[mode]
    return np.take_along_axis(np.stack(options), index[None], 0)[0]


@rule(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *args: Any, **options: Any) -> Any:
    x = as_array(x)
    conditions = as_array(astype(condlist, BOOL))
    conditions = list(conditions if conditions.ndim > x.ndim else conditions[None])
    if len(funclist) == len(conditions) + 1:
        conditions.append(~np.any(as_tracer(conditions), axis=0))
    flat = shapes.ravel(x)
    result = np.zeros_like(flat)
    for condition, piece in zip(conditions, funclist, strict=True):
        mask = tracer.plain(shapes.ravel(condition))
        result[mask] = piece(flat[mask], *args, **options) if callable(piece) else piece
    return result.reshape(x.shape)


@rule(np.putmask, np.place, shares=True)
def _putmask(a: Any, mask: Any, values: Any) -> None:
    values = as_array(values)
    if values.size != 1:
        raise TypeError("more than one value")
    dispatch.store(a, where(shapes.reshape(mask, a.shape), astype(values.reshape(()), a.dtype), a))


@rule(np.round, np.around, method=True)
def _round(a: Any, decimals: int = 0) -> Any:
    a = astype(a, as_tracer(a).dtype)
    if a.dtype.kind == "c":
        return _round(a.real, decimals) + 1j * _round(a.imag, decimals)
    if a.dtype.kind == "i" and decimals >= 0:
        return a
    if not decimals:
        return np.rint(a)
    scale = 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale
    return astype(rounded, a.dtype)


rule(*dispatch.named("fix"))(lambda x: np.trunc(as_tracer(x)))


@rule(np.nan_to_num)
def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    """Trace np.nan_to_num."""
    a, most = as_tracer(x), np.finfo(float).max
    if a.dtype.kind == "c":
        real, imag = (_nan_to_num(half, True, nan, posinf, neginf) for half in (a.real, a.imag))
        result = real + 1j * imag
    elif a.dtype.kind == "f":
        result = where(a == np.inf, most if posinf is None else posinf, where(a != a, nan, a))
        result = where(a == -np.inf, -most if neginf is None else neginf, result)[()]
    else:
        result = a
    if not copy and isinstance(x, tracer.Array):
        x[...] = result
    return result


@rule(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = astype(a, as_tracer(a).dtype), as_tracer(b) * np.float64(1)
    result = ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)
    return result | ((a != a) & (b != b)) if equal_nan else result


@rule(np.array_equal)
def _array_equal(a1: Any, a2: Any) -> Any:
    a1, a2 = as_array(a1), as_array(a2)
    return a1.shape == a2.shape and np.all(a1 == a2)


rule(np.allclose)(lambda *args, **options: np.all(_isclose(*args, **options)))
rule(np.isposinf)(lambda x: as_array(x) == np.inf)
rule(np.isneginf)(lambda x: as_array(x) == -np.inf)
rule(np.isreal)(lambda x: as_array(x).imag == 0)
rule(np.iscomplex)(lambda x: as_array(x).imag != 0)


@rule(np.isin)
def _isin(element: Any, test_elements: Any, *, invert: bool = False) -> Any:
    is_member = np.any(as_array(element)[..., None] == shapes.ravel(test_elements), axis=-1)
    return ~is_member if invert else is_member


@rule(np.angle)
def _angle(z: Any, deg: bool = False) -> Any:
    z = as_array(z)
    angle = np.arctan2(z.imag, z.real)
    return angle * (180 / np.pi) if deg else angle


@rule(np.sinc)
def _sinc(x: Any) -> Any:
    y = np.pi * where(as_tracer(x) == 0, 1e-20, x)
    return np.sin(y) / y
