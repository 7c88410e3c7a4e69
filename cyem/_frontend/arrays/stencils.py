"""Differences and convolutions, as sums of shifted views, in which compiled code finds locality."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.stride_tricks import sliding_window_view

from cyem._frontend.arrays import batched, layout, products, shapes, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.elementwise import astype
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.joining import concatenate, padded
from cyem._frontend.arrays.reductions import inexact
from cyem._frontend.arrays.shapes import along

_MOST_TAPS = 49  # of a stencil that is written out; a wider one is a matrix
_MOST_ENTRIES = 2**21  # of that matrix; past this, FFTs are quicker


@rule(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = as_array(a)
    if n and (prepend is not None or append is not None):
        pieces = [as_array(piece) for piece in (prepend, a, append) if piece is not None]
        edge = along(a, axis, 1).shape
        a = concatenate([p if p.shape else shapes.broadcast_to(p, edge) for p in pieces], axis)
    for _ in range(n):
        later, earlier = along(a, axis, 1, None), along(a, axis, -1)
        a = later != earlier if a.dtype == np.bool_ else later - earlier
    return a


@rule(np.ediff1d)
def _ediff1d(ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    steps = diff(shapes.ravel(ary))
    pieces = [piece for piece in (to_begin, steps, to_end) if piece is not None]
    return concatenate(pieces, None, dtype=steps.dtype)


def _slope(f: Any, spacing: Any, axis: int, edge_order: int) -> Any:
    """Return np.gradient's differences along one axis."""
    f, spacing = np.moveaxis(f, axis, -1), as_array(spacing)
    if f.shape[-1] <= edge_order or edge_order not in (1, 2):
        raise ValueError("too few points for this edge_order")
    if spacing.shape:
        gaps = diff(inexact(spacing))
        p, q = gaps[:-1], gaps[1:]
        weighted = p * p * f[..., 2:] + (q * q - p * p) * f[..., 1:-1] - q * q * f[..., :-2]
        middle = weighted / (p * q * (p + q))
    else:
        gaps = shapes.broadcast_to(spacing, f.shape[-1] - 1)
        middle = (f[..., 2:] - f[..., :-2]) / (2.0 * spacing)

    def edge(g: Any, h: Any) -> Any:
        near = (g[..., 1:2] - g[..., :1]) / h[0]
        if edge_order == 1:
            return near
        return near - ((g[..., 2:3] - g[..., 1:2]) / h[1] - near) * (h[0] / (h[0] + h[1]))

    pieces = [edge(f, gaps), middle, -edge(f[..., ::-1], gaps[::-1])]
    return concatenate([np.moveaxis(piece, -1, axis) for piece in pieces], axis)


@rule(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f = inexact(f)
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    spacings = (spacings or (1.0,)) * len(axes) if len(spacings) < 2 else spacings
    slopes = [_slope(f, h, n, edge_order) for h, n in zip(spacings, axes, strict=True)]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


def _by_matrix(a: Any, weights: Any, shape: tuple[int, ...]) -> Any:
    """Apply a wide stencil as a sparse matrix."""
    from scipy.sparse import csr_array

    windows = sliding_window_view(layout.positions(a.shape), weights.shape).reshape(
        -1, weights.size
    )
    if not weights.is_known:
        return (shapes.ravel(a)[windows] @ shapes.ravel(weights)).reshape(shape)
    values = tracer.concrete(weights).ravel()
    windows, values = windows[:, values != 0], values[values != 0]
    ends = len(values) * np.arange(len(windows) + 1)
    entries = np.tile(values, len(windows))
    matrix = csr_array((entries, windows.ravel(), ends), (len(windows), a.size))
    if 4 * len(values) > a.size:
        return (matrix.toarray() @ shapes.ravel(a)).reshape(shape)
    return products.sparse_product(matrix, shapes.ravel(a)).reshape(shape)


def _by_fft(a: Any, flipped: Any) -> Any:
    from scipy.signal import fftconvolve

    return fftconvolve(a, flipped, "valid", axes=range(1, a.ndim))


def correlated(
    a: Any, weights: Any, widths: Sequence[tuple[int, int]], modes: Sequence[str], fill: Any = 0
) -> Any:
    """The weighted sum over each window of `a`, once that is padded as by `np.pad`."""
    a, weights = as_array(a), as_array(weights)
    dtype = np.result_type(a.dtype, weights.dtype)
    for axis, (width, mode) in enumerate(zip(widths, modes, strict=True)):
        a = padded(a, axis, *width, mode, (fill, fill)) if any(width) else a
    shape = tuple(n - k + 1 for n, k in zip(a.shape, weights.shape, strict=True))
    values = tracer.concrete(weights)
    taps = np.argwhere(np.ones(weights.shape) if values is None else values).tolist()
    if len(taps) > _MOST_TAPS:
        if math.prod(shape) * weights.size <= _MOST_ENTRIES:
            return astype(_by_matrix(a, weights, shape), dtype)
        return batched.call("a wide convolution", _by_fft, [inexact(a), inexact(np.flip(weights))])
    total = None
    for tap in taps:
        window = a[tuple(slice(start, start + n) for start, n in zip(tap, shape, strict=True))]
        term = weights[tuple(tap)] * window
        total = term if total is None else total + term
    return np.zeros(shape, dtype) if total is None else total


def convolved(a: Any, v: Any, mode: str, boundary: str = "constant", fill: Any = 0) -> Any:
    """SciPy's convolution, whose mode "same" has the shape of `a`."""
    a, v = as_array(a), as_array(v)
    if mode == "valid" and all(n <= k for n, k in zip(a.shape, v.shape, strict=True)):
        a, v = v, a
    widths = [
        {"full": (k - 1, k - 1), "same": (k // 2, (k - 1) // 2), "valid": (0, 0)}[mode]
        for k in v.shape
    ]
    return correlated(a, np.flip(v), widths, [boundary] * a.ndim, fill)


@rule(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = np.atleast_1d(as_array(a), as_array(v))
    is_swapped = len(v) > len(a) or (len(v) == len(a) and a.is_known)
    return convolved(v, a, mode) if is_swapped else convolved(a, v, mode)


@rule(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = as_array(a), as_array(v)
    if len(v) > len(a):
        return _correlate(v, a, mode)[::-1].conj()
    return _convolve(a, v[::-1].conj(), mode)
