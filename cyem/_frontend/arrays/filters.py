"""The stencils of scipy.ndimage and scipy.signal. Parameters have SciPy's names."""

import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cyem._frontend.arrays import dispatch, stencils
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.joining import padded
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.shapes import along

Filter = Callable[..., Any]

# What np.pad calls each boundary.
_MODES = {
    **{"reflect": "symmetric", "grid-mirror": "symmetric", "symm": "symmetric"},
    **{"mirror": "reflect", "nearest": "edge", "wrap": "wrap", "grid-wrap": "wrap"},
    **{"constant": "constant", "grid-constant": "constant", "fill": "constant"},
}


def _per_axis(value: Any, a: Any) -> list[Any]:
    return [value] * a.ndim if isinstance(value, str) or not np.iterable(value) else list(value)


def _widths(size: int, origin: int) -> tuple[int, int]:
    return size // 2 + origin, (size - 1) // 2 - origin


def _correlate(
    a: Any, weights: Any, mode: str = "reflect", cval: Any = 0.0, origin: Any = 0
) -> Any:
    weights = as_array(weights)
    widths = [_widths(*pair) for pair in zip(weights.shape, _per_axis(origin, a), strict=True)]
    return stencils.correlated(a, weights, widths, [_MODES[mode]] * a.ndim, cval)


def _flip_and_correlate(a: Any, weights: Any, origin: Any = 0, **options: Any) -> Any:
    weights = as_array(weights)
    origins = [n % 2 - 1 - o for n, o in zip(weights.shape, _per_axis(origin, a), strict=True)]
    return _correlate(a, np.flip(weights), origin=origins, **options)


def _on_one_axis(
    stencil: Filter, a: Any, weights: Any, axis: int = -1, origin: int = 0, **options: Any
) -> Any:
    is_axis = [n == normalize_axis_index(axis, a.ndim) for n in range(a.ndim)]
    weights = as_array(weights).reshape([-1 if flag else 1 for flag in is_axis])
    return stencil(a, weights, origin=[origin * flag for flag in is_axis], **options)


def _laplace(a: Any, mode: Any = "reflect", cval: Any = 0.0) -> Any:
    total = (-2.0 * a.ndim) * a
    for axis, boundary in enumerate(_per_axis(mode, a)):
        wide = padded(a, axis, 1, 1, _MODES[boundary], (cval, cval))
        total = total + (along(wide, axis, -2) + along(wide, axis, 2, None))
    return total


def _edges(smoothing: Any, a: Any, axis: int = -1, mode: Any = "reflect", cval: Any = 0.0) -> Any:
    axis, modes = normalize_axis_index(axis, a.ndim), _per_axis(mode, a)
    for n in sorted(range(a.ndim), key=lambda n: n != axis):
        weights = [-1, 0, 1] if n == axis else smoothing
        a = _on_one_axis(_correlate, a, weights, n, mode=modes[n], cval=cval)
    return a


def _moving_mean(a: Any, size: int = 3, **options: Any) -> Any:
    return _on_one_axis(_correlate, a, np.full(size, 1 / size), **options) if size > 1 else a


def _moving_extreme(
    ufunc: Any,
    a: Any,
    size: int,
    axis: int = -1,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    if size <= 1:
        return a
    wide = padded(a, axis, *_widths(size, origin), _MODES[mode], (cval, cval))
    windows = [along(wide, axis, start, start + a.shape[axis]) for start in range(size)]
    return reduce(ufunc, windows)


def _gaussian(
    a: Any, sigma: float, order: int = 0, truncate: float = 4.0, radius: Any = None, **options: Any
) -> Any:
    """Convolve one axis with what SciPy's own filter makes of an impulse."""
    if sigma <= 1e-15:
        return a
    radius = int(truncate * sigma + 0.5) if radius is None else radius
    impulse = 1.0 * (np.arange(-radius, radius + 1) == 0)
    real_filter = sys.modules["scipy.ndimage"].gaussian_filter1d
    response = real_filter(impulse, sigma, order=order, mode="constant", radius=radius)
    return _on_one_axis(_flip_and_correlate, a, response, **options)


def _on_each_axis(filter1d: Filter, a: Any, **options: Any) -> Any:
    """Apply a one-dimensional filter along every axis. An option may have a value for each."""
    columns = [_per_axis(value, a) for value in options.values()]
    for axis, *values in zip(range(a.ndim), *columns, strict=True):
        a = filter1d(a, axis=axis, **dict(zip(options, values, strict=True)))
    return a


def _on_image(stencil: Filter, image: Any, output: Any = None, **options: Any) -> Any:
    """Apply one of scipy.ndimage's filters, which all take `output`."""
    a = as_array(image)
    if a.dtype.kind != "f":
        refuse(f"a filter on an array of {a.dtype} (convert it to float first)")
    result = stencil(a, **options)
    is_default = output is None or output is float or output is np.float64
    return result if is_default else dispatch.store(output, result)


_SEPARABLE: dict[str, Filter] = {
    "uniform_filter": _moving_mean,
    "maximum_filter": partial(_moving_extreme, np.maximum),
    "minimum_filter": partial(_moving_extreme, np.minimum),
    "gaussian_filter": _gaussian,
}
_STENCILS: dict[str, Filter] = {
    "correlate": _correlate,
    "convolve": _flip_and_correlate,
    "correlate1d": partial(_on_one_axis, _correlate),
    "convolve1d": partial(_on_one_axis, _flip_and_correlate),
    "laplace": _laplace,
    "sobel": partial(_edges, [1, 2, 1]),
    "prewitt": partial(_edges, [1, 1, 1]),
    **{f"{name}1d": filter1d for name, filter1d in _SEPARABLE.items()},
    **{name: partial(_on_each_axis, filter1d) for name, filter1d in _SEPARABLE.items()},
}
NDIMAGE = {name: partial(_on_image, stencil) for name, stencil in _STENCILS.items()}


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


SIGNAL: dict[str, Filter] = {
    "convolve": _convolve,
    "fftconvolve": lambda in1, in2, mode="full": _convolve(in1, in2, mode),
    "oaconvolve": lambda in1, in2, mode="full": _convolve(in1, in2, mode),
    "correlate": lambda in1, in2, *a, **o: _convolve(in1, np.flip(as_array(in2)).conj(), *a, **o),
    "convolve2d": _convolve2d,
    "correlate2d": _correlate2d,
}
