"""SciPy's interpolators. Splines and linear grids compile, and the rest run batched."""

import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend.arrays import batched, lookups, tracer
from cyem._frontend.arrays.reductions import inexact
from cyem._ir import nodes as graph

_MOST_DEGREE = 5  # beyond this, powers lose digits that B-splines keep
_MOST_AXES = 4  # of a grid; each doubles the corners of a cell
_MOST_VALUES = 2**18  # in a table, which each call copies

# What holds beyond the ends: the end pieces go on, repeat, hold their values, or give two numbers.
Outside = str | tuple[Any, Any]
_NAN = (np.nan, np.nan)
_FITPACK: dict[int, Outside] = {0: "go on", 1: (0.0, 0.0), 2: _NAN, 3: "hold"}


def _located(breaks: Any, x: Any) -> tuple[Any, Any]:
    """The piece that `x` is in, or is nearest to, and how far `x` is from that piece's start."""
    piece = lookups.searchsorted(breaks[1:-1], x, "right")
    return piece, x - lookups.entry(breaks, piece)


def _rows(table: Any, index: Any) -> Any:
    size = table[0].size
    if table.ndim > 1:
        index = np.add.outer(index * size, np.arange(size).reshape(table.shape[1:]))
    return lookups.entry(table, index)


def _spread(x: Any, count: int) -> Any:
    return np.reshape(x, (*x.shape, *[1] * count))


def _piecewise(
    x: Any, breaks: Any, degree: int, derivative: Callable[[Any, int], Any], outside: Outside
) -> Any:
    """A spline, as its Taylor polynomial at the start of each piece. None if that is not exact."""
    if not 0 <= degree <= _MOST_DEGREE or not (np.diff(breaks) > 0).all():
        return None
    tables = np.array([derivative(breaks[:-1], n) / math.factorial(n) for n in range(degree + 1)])
    if tables.dtype != float or tables[0].size > _MOST_VALUES or not np.isfinite(tables).all():
        return None
    low, high, rank = breaks[0], breaks[-1], tables.ndim - 2
    if outside == "repeat":
        x = low + (x - low) % (high - low)
    elif outside == "hold":
        x = np.clip(x, low, high)
    piece, offset = _located(breaks, x)
    result = _rows(tables[-1], piece)
    for table in tables[-2::-1]:
        result = result * _spread(offset, rank) + _rows(table, piece)
    if isinstance(outside, tuple):
        x = _spread(x, rank)
        result = np.where(x < low, outside[0], np.where(x > high, outside[1], result))
    return result[()]


def _spline(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if hasattr(spline, "k"):
        breaks, degree = np.unique(spline.t[spline.k : len(spline.t) - spline.k]), spline.k
    else:
        breaks, degree = spline.x, len(spline.c) - 1
    if spline.axis or degree <= nu:  # steps differ in which end of a piece they include
        return None
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    outside: Outside = "repeat" if extrapolate == "periodic" else "go on" if extrapolate else _NAN
    return _piecewise(x, breaks, degree - nu, lambda at, n: spline(at, nu + n), outside)


def _fitted(spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    breaks = spline.get_knots()
    degree = len(spline.get_coeffs()) - len(breaks) + 1
    outside = _FITPACK.get(spline.ext if ext is None else ext)
    if nu or outside is None:
        return None
    return _piecewise(x, breaks, degree, spline, outside)


def _interp1d(table: Any, x: Any) -> Any:
    """Evaluate a scipy.interpolate.interp1d at traced points."""
    outside: Outside = (
        "go on"
        if table._extrapolate
        else _NAN
        if table.bounds_error
        else (table._fill_value_below, table._fill_value_above)
    )
    if table.y.ndim > 1 and table.axis:
        return None
    if isinstance(outside, tuple) and table.y.ndim == 1:
        outside = np.squeeze(outside[0]), np.squeeze(outside[1])
    knots, shape = table.x.astype(float), (-1, *table.y.shape[1:])
    if table._kind == "linear":
        slopes = np.diff(table.y, axis=0) / _spread(np.diff(knots), table.y.ndim - 1)
        return _piecewise(x, knots, 1, lambda at, n: slopes if n else table.y[:-1], outside)
    if table._kind != "spline" or not table._spline.k or not np.isfinite(table.y).all():
        return None
    spline = table._spline
    return _piecewise(
        x, np.unique(spline.t), spline.k, lambda at, n: spline(at, n).reshape(shape), outside
    )


def _grid(table: Any, xi: Any, method: str | None = None) -> Any:
    """Evaluate a RegularGridInterpolator at traced points, within the graph if it is linear."""
    axes, values = table.grid, np.asarray(table.values)
    lengths = values.shape[: len(axes)]
    is_small = len(axes) <= _MOST_AXES and values.size <= _MOST_VALUES and min(lengths) > 1
    if (method or table.method) != "linear" or not is_small or values.dtype != float:
        return None
    if isinstance(xi, tuple) and len(xi) > 1:
        point = list(np.broadcast_arrays(*map(inexact, xi)))
    else:
        xi = inexact(xi[0] if isinstance(xi, tuple) else xi)
        point = list(np.moveaxis(xi.reshape(-1, len(axes)) if xi.ndim < 2 else xi, -1, 0))
    rank, cell, weights, is_outside = values.ndim - len(axes), 0, [], False
    for axis, x in zip(axes, point, strict=True):
        piece, offset = _located(axis, x)
        weight = _spread(offset / lookups.entry(np.diff(axis), piece), rank)
        weights.append((1 - weight, weight))
        cell = cell * len(axis) + piece
        is_outside = is_outside | (x < axis[0]) | (x > axis[-1])
    rows = tracer.as_tracer(values.reshape(-1, *values.shape[len(axes) :]))
    result = sum(
        _rows(rows, cell + np.ravel_multi_index(corner, lengths))
        * math.prod(pair[side] for pair, side in zip(weights, corner, strict=True))
        for corner in itertools.product((0, 1), repeat=len(axes))
    )
    fill = np.nan if table.bounds_error else table.fill_value
    return result if fill is None else np.where(_spread(is_outside, rank), fill, result)[()]


def _surface(
    spline: Any, points: tuple[Any, Any], dx: int = 0, dy: int = 0, grid: bool = False
) -> Any:
    """A spline of two variables, as its Taylor polynomial at the first corner of each cell."""
    if dx or dy:
        return None
    library, (*knots, table), degrees = sys.modules["scipy.interpolate"], spline.tck, spline.degrees
    breaks = [np.unique(t[k : len(t) - k]) for t, k in zip(knots, degrees, strict=True)]
    if np.size(table) > _MOST_VALUES or not np.isfinite(table).all():
        return None
    table = np.reshape(table, (len(knots[0]) - degrees[0] - 1, -1))
    for t, k, own in zip(knots, degrees, breaks, strict=True):  # each takes the first axis
        along = library.BSpline(t, table, k)
        terms = np.array([along(own[:-1], n) / math.factorial(n) for n in range(k + 1)])
        table = np.moveaxis(terms, (0, 1), (-2, -1))
    x, y = (np.reshape(points[0], (-1, 1)), np.ravel(points[1])) if grid else points
    (row, x), (column, y) = (
        _located(own, np.clip(each, own[0], own[-1]))
        for own, each in zip(breaks, (x, y), strict=True)
    )
    cells = table.transpose(1, 3, 0, 2)  # row, column, power of x, power of y
    terms = _rows(cells.reshape(-1, *cells.shape[2:]), row * cells.shape[1] + column)
    return _horner(_horner(terms, _spread(y, 1)), x)


def _horner(terms: Any, x: Any) -> Any:
    """Evaluate polynomials whose coefficients, lowest first, lie along the last axis."""
    result = terms[..., -1]
    for power in reversed(range(terms.shape[-1] - 1)):
        result = result * x + terms[..., power]
    return result


_FORMULAS: dict[str, Callable[..., Any]] = {
    "PPoly": _spline,
    "BSpline": _spline,
    "UnivariateSpline": _fitted,
    "BivariateSpline": _surface,
    "interp1d": _interp1d,
    "RegularGridInterpolator": _grid,
}


def _formula(owner: Any, points: Any, *args: Any, **options: Any) -> Any:
    """Return an interpolant's formula; None for points of the time alone, which SciPy tabulates."""
    parts = [inexact(each) for each in (points if isinstance(points, tuple) else [points])]
    nodes = graph.ordered(*(node for part in parts for node in part.parts))
    if not any(node.op in graph.PATH_INPUTS for node in nodes):
        return None
    for name, formula in _FORMULAS.items():
        if isinstance(owner, getattr(sys.modules["scipy.interpolate"], name, ())):
            points = points if formula in (_grid, _surface) else inexact(points)
            return formula(owner, points, *tracer.plain(args), **batched.fixed(options))
    return None


def splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    library = sys.modules["scipy.interpolate"]
    knots, coefficients, degree = tracer.plain(tuple(getattr(tck, "tck", tck)))
    spline = library.BSpline(knots, coefficients, degree)
    breaks, outside = np.unique(knots[degree : len(knots) - degree]), _FITPACK[ext]
    x, result = inexact(x), None
    if der < degree and spline.c.ndim == 1 and (ext != 3 or not der):
        result = _piecewise(x, breaks, degree - der, lambda at, n: spline(at, der + n), outside)
    if result is None:
        raise ValueError("this spline has no formula")
    return result


def interpolated(owner: Any, function: Any, *args: Any, **options: Any) -> Any:
    result = None
    if not hasattr(owner, "ev"):
        result = _formula(owner, *args, **options) if function is owner and args else None
    elif len(args) > 1 and (function is owner or function == owner.ev):
        points = inexact(args[0]), inexact(args[1])
        is_grid = function is owner and len(args) < 5
        result = _formula(owner, points, *args[2:], **({"grid": True} if is_grid else {}) | options)
    return _on_batches(owner, function, *args, **options) if result is None else result


def _on_batches(owner: Any, function: Any, *args: Any, **options: Any) -> Any:
    """Leave an interpolator to SciPy, for which the paths are only more points."""
    what, options = f"SciPy's {type(owner).__name__}", batched.fixed(options)
    is_bivariate = hasattr(owner, "ev")
    is_scattered = hasattr(owner, "tri") or hasattr(owner, "tree") or hasattr(owner, "grid")
    is_packed = is_scattered and isinstance(args[0], tuple)
    count = len(args) if is_scattered and not hasattr(owner, "grid") else 2 if is_bivariate else 1
    points, rest = (
        [inexact(p) for p in (args[0] if is_packed else args[:count])],
        tracer.plain(args[count:]),
    )
    if hasattr(owner, "grid"):
        corner = [axis[0] for axis in owner.grid]
        examples = corner if is_packed else [corner if len(corner) > 1 else corner[0]]
    else:
        examples = [
            np.ravel(
                owner.get_knots()[0] if hasattr(owner, "get_knots") else getattr(owner, "x", 0.0)
            )[0]
        ] * len(points)

    def evaluate(*arrays: Any, **options: Any) -> Any:
        return function(*([arrays] if is_packed else arrays), *rest, **options)

    shape = np.shape(
        evaluate(
            *(np.broadcast_to(e, p.shape) for e, p in zip(examples, points, strict=True)), **options
        )
    )
    if is_bivariate and function is owner and options.get("grid", True):
        points, options = (
            [np.reshape(points[0], (-1, 1)), np.ravel(points[1])],
            {**options, "grid": False},
        )
    rank = max(p.ndim for p in points)

    def on_batch(*arrays: Any) -> Any:
        if len(arrays) > 1:
            arrays = np.broadcast_arrays(*(batched.ranked(array, rank) for array in arrays))
        paths = len(arrays[0])
        if rank and not hasattr(owner, "axis") and (rank > 1 or not is_scattered):
            arrays = tuple(array.reshape(-1, *array.shape[2:]) for array in arrays)
        result, axis = evaluate(*arrays, **options), getattr(owner, "axis", 0)
        return (np.moveaxis(result, axis, 0) if axis else result).reshape(paths, *shape)

    return batched.call(what, on_batch, points, examples)
