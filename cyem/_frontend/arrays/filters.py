"""The stencils of scipy.ndimage and scipy.signal, with their signatures."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cyem._frontend.arrays import dispatch, stencils
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.joining import padded
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.shapes import along

# What np.pad calls each boundary.
_MODES = {
    **{"reflect": "symmetric", "grid-mirror": "symmetric", "symm": "symmetric"},
    **{"mirror": "reflect", "nearest": "edge", "wrap": "wrap", "grid-wrap": "wrap"},
    **{"constant": "constant", "grid-constant": "constant", "fill": "constant"},
}


def _image(input: Any) -> Any:
    a = as_array(input)
    if a.dtype.kind != "f":
        refuse(f"a filter on an array of {a.dtype} (convert it to float first)")
    return a


def _for_each_axis(value: Any, a: Any) -> list[Any]:
    return [value] * a.ndim if isinstance(value, str) or not np.iterable(value) else list(value)


def _into(result: Any, output: Any) -> Any:
    is_default = output is None or output is float or output is np.float64
    return result if is_default else dispatch.store(output, result)


def _widths(size: int, origin: int) -> tuple[int, int]:
    return size // 2 + origin, (size - 1) // 2 - origin


def correlate(
    input: Any,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    a, weights = _image(input), as_array(weights)
    widths = [_widths(*pair) for pair in zip(weights.shape, _for_each_axis(origin, a), strict=True)]
    return _into(stencils.correlated(a, weights, widths, [_MODES[mode]] * a.ndim, cval), output)


def convolve(
    input: Any,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    weights = as_array(weights)
    origins = [
        n % 2 - 1 - o for n, o in zip(weights.shape, _for_each_axis(origin, weights), strict=True)
    ]
    return correlate(input, np.flip(weights), output, mode, cval, origins)


def _on_one_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the rule for one of scipy.ndimage's correlations along one axis."""

    def filtered(
        input: Any,
        weights: Any,
        axis: int = -1,
        output: Any = None,
        mode: str = "reflect",
        cval: Any = 0.0,
        origin: int = 0,
    ) -> Any:
        a = _image(input)
        is_it = [n == normalize_axis_index(axis, a.ndim) for n in range(a.ndim)]
        weights = as_array(weights).reshape([-1 if flag else 1 for flag in is_it])
        return function(a, weights, output, mode, cval, [origin * flag for flag in is_it])

    return filtered


correlate1d, convolve1d = _on_one_axis(correlate), _on_one_axis(convolve)


def laplace(input: Any, output: Any = None, mode: Any = "reflect", cval: Any = 0.0) -> Any:
    a = _image(input)
    total = (-2.0 * a.ndim) * a
    for axis, boundary in enumerate(_for_each_axis(mode, a)):
        wide = padded(a, axis, 1, 1, _MODES[boundary], (cval, cval))
        total = total + (along(wide, axis, -2) + along(wide, axis, 2, None))
    return _into(total, output)


def _edges(smoothing: list[int]) -> Callable[..., Any]:
    def filtered(
        input: Any, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: Any = 0.0
    ) -> Any:
        a = _image(input)
        axis, modes = normalize_axis_index(axis, a.ndim), _for_each_axis(mode, a)
        for n in sorted(range(a.ndim), key=lambda n: n != axis):
            a = correlate1d(a, [-1, 0, 1] if n == axis else smoothing, n, None, modes[n], cval)
        return _into(a, output)

    return filtered


def uniform_filter1d(input: Any, size: int, *args: Any, **options: Any) -> Any:
    return correlate1d(input, np.full(size, 1 / size), *args, **options)


def _extreme_filter1d(ufunc: Any) -> Callable[..., Any]:
    """Return the rule for scipy.ndimage's moving minimum or maximum along one axis."""

    def filtered(
        input: Any,
        size: int,
        axis: int = -1,
        output: Any = None,
        mode: str = "reflect",
        cval: Any = 0.0,
        origin: int = 0,
    ) -> Any:
        a = _image(input)
        wide = padded(a, axis, *_widths(size, origin), _MODES[mode], (cval, cval))
        windows = [along(wide, axis, start, start + a.shape[axis]) for start in range(size)]
        return _into(functools.reduce(ufunc, windows), output)

    return filtered


def _separable(filter1d: Callable[..., Any]) -> Callable[..., Any]:
    """Return the rule for a filter that applies a one-dimensional one along each axis."""

    def filtered(
        input: Any,
        size: Any = 3,
        *,
        output: Any = None,
        mode: Any = "reflect",
        cval: Any = 0.0,
        origin: Any = 0,
    ) -> Any:
        a = _image(input)
        settings = zip(*(_for_each_axis(v, a) for v in (size, mode, origin)), strict=True)
        for axis, (width, boundary, shift) in enumerate(settings):
            a = filter1d(a, width, axis, None, boundary, cval, shift) if width > 1 else a
        return _into(a, output)

    return filtered


def gaussian_filter1d(
    input: Any,
    sigma: float,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
) -> Any:
    radius = int(truncate * sigma + 0.5) if radius is None else radius
    impulse = 1.0 * (np.arange(-radius, radius + 1) == 0)
    real_filter = sys.modules["scipy.ndimage"].gaussian_filter1d
    response = real_filter(impulse, sigma, order=order, mode="constant", radius=radius)
    return convolve1d(input, response, axis, output, mode, cval)


def gaussian_filter(
    input: Any,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
) -> Any:
    a = _image(input)
    settings = zip(*(_for_each_axis(v, a) for v in (sigma, order, mode)), strict=True)
    for axis, (width, derivative, boundary) in enumerate(settings):
        if width > 1e-15:
            a = gaussian_filter1d(a, width, axis, derivative, None, boundary, cval, truncate)
    return _into(a, output)


_LARGEST, _SMALLEST = _extreme_filter1d(np.maximum), _extreme_filter1d(np.minimum)
NDIMAGE: dict[str, Callable[..., Any]] = {
    **{f.__name__: f for f in (correlate, convolve, laplace, uniform_filter1d)},
    **{f.__name__: f for f in (gaussian_filter1d, gaussian_filter)},
    **{"correlate1d": correlate1d, "convolve1d": convolve1d},
    **{"sobel": _edges([1, 2, 1]), "prewitt": _edges([1, 1, 1])},
    **{"maximum_filter1d": _LARGEST, "maximum_filter": _separable(_LARGEST)},
    **{"minimum_filter1d": _SMALLEST, "minimum_filter": _separable(_SMALLEST)},
    "uniform_filter": _separable(uniform_filter1d),
}


def _convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return stencils.convolved(in1, in2, mode)


def _convolve2d(
    in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    return stencils.convolved(in1, in2, mode, _MODES[boundary], fillvalue)


def _correlate2d(
    in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    weights = as_array(in2).conj()
    if mode != "same":
        return _convolve2d(in1, np.flip(weights), mode, boundary, fillvalue)
    widths = [((n - 1) // 2, n // 2) for n in weights.shape]
    return stencils.correlated(in1, weights, widths, [_MODES[boundary]] * 2, fillvalue)


SIGNAL: dict[str, Callable[..., Any]] = {
    "convolve": _convolve,
    **dict.fromkeys(
        ("fftconvolve", "oaconvolve"), lambda in1, in2, mode="full": _convolve(in1, in2, mode)
    ),
    "correlate": lambda in1, in2, *a, **o: _convolve(in1, np.flip(as_array(in2)).conj(), *a, **o),
    "convolve2d": _convolve2d,
    "correlate2d": _correlate2d,
}
