"""Searches, interpolation, polynomials, and sums into bins."""

import operator
from typing import Any

import numpy as np

from cyem._frontend.arrays import batched, dispatch, dtypes, layout, products, shapes, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.elementwise import astype
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import HOOKS
from cyem._frontend.arrays.reductions import inexact
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir import nodes as graph
from cyem._ir.nodes import FLOAT, INT

_MOST_COMPARED = 24  # knots that are all compared with a value; more are searched by bisection


def entry(table: Any, index: Any) -> Any:
    """Return `table[index]`, for an index that is known to be in range and not negative."""
    table, index = as_tracer(table), as_tracer(index)
    return tracer.made([graph.gather(part, index.parts[0]) for part in table.parts], table.dtype)


@rule(np.searchsorted, method=True)
def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """Trace np.searchsorted: by comparisons with a few knots, or by bisection."""
    a, v = as_array(a), as_array(v)
    if a.ndim != 1 or (a.is_known and not (np.diff(tracer.concrete(a)) >= 0).all()):
        refuse("a search in a table that is not sorted (sort it first)")
    stops_at = {"left": np.less_equal, "right": np.less}[side]  # NaN stops nowhere
    if len(a) <= _MOST_COMPARED:
        count = sum((~stops_at(v, knot) for knot in a), np.zeros_like(v, INT))
    else:
        bits = len(a).bit_length()
        table = dispatch.traced(np.pad, inexact(a), (0, 2**bits - len(a)), mode="edge")
        count = np.zeros_like(v, FLOAT)
        for half in 2.0 ** np.arange(bits)[::-1]:
            count = np.where(stops_at(v, entry(table, count + (half - 1))), count, count + half)
        count = np.minimum(count, len(a))
    return tracer.made([dtypes.checked_integer(as_tracer(count).parts[0], len(a))], INT)


@rule(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    bins, side = as_array(bins), "left" if right else "right"
    if bins.is_known and bins[0] > bins[-1]:
        return len(bins) - searchsorted(bins[::-1], x, side)
    return searchsorted(bins, x, side)


@rule(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Trace np.interp."""
    x, xp, fp = inexact(x), astype(xp, FLOAT), inexact(fp)
    if period is not None:
        knots = tracer.concrete(xp) % abs(period)
        order = np.argsort(knots)
        wrapped = [order[-1], *order, order[0]]
        knots = knots[wrapped] + abs(period) * np.array([-1, *[0] * len(order), 1])
        return _interp(x % abs(period), knots, fp[wrapped])
    if xp.shape != fp.shape or xp.ndim != 1:
        raise ValueError("fp and xp are not of the same length")
    result = fp[0] + np.zeros_like(x)
    if len(xp) > 1:
        with np.errstate(all="ignore"):
            slopes = np.diff(fp) / np.diff(xp)
        piece = tracer.plain(dispatch.traced(np.searchsorted, xp[1:-1], x, "right"))
        at = entry if tracer.has_tracer(piece) else operator.getitem
        start, first = at(xp, piece), at(fp, piece)
        result = at(slopes, piece) * (x - start) + first
        if fp.is_known and not np.isfinite(tracer.concrete(fp)).all():
            # As NumPy does beside an infinite value: try from the other end, then take the value.
            last = at(fp[1:], piece)
            second = at(slopes, piece) * (x - at(xp[1:], piece)) + last
            second = np.where(np.isnan(second) & (first == last) & (x == x), first, second)
            result = np.where(x == start, first, np.where(np.isnan(result), second, result))
    result = np.where(x >= xp[-1], fp[-1], result)
    result = result if right is None else np.where(x > xp[-1], right, result)
    return np.where(x < xp[0], fp[0] if left is None else left, result)[()]


@rule(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x, (first, *rest) = as_array(x), as_array(p.coeffs if isinstance(p, np.poly1d) else p)
    result = first + np.zeros_like(x)
    for coefficient in rest:
        result = result * x + coefficient
    return result


def binned(places: Any, values: Any, count: int) -> Any:
    """Return, for each of `count` bins, the sum of the values whose place it is."""
    from scipy.sparse import csr_array

    places, values = tracer.plain(shapes.ravel(places)), shapes.ravel(values)
    if tracer.has_tracer(places):
        return np.sum(np.where(places == np.arange(count)[:, None], values, False), axis=1)
    ones = np.ones(len(places), np.int64)
    matrix = csr_array((ones, (places, np.arange(len(places)))), (count, len(places)))
    return products.sparse_product(matrix, values)


@rule(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    bins = tracer.concrete(as_array(x))
    if bins is None:
        refuse("np.bincount of the state, whose length may vary (sum k == np.arange(n)[:, None])")
    return binned(bins, astype(weights, FLOAT), len(np.bincount(bins, minlength=minlength)))


@rule(np.histogram)
def _histogram(
    a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None
) -> Any:
    fixed = batched.fixed({"bins": bins, "range": range})
    if isinstance(bins, str) or (range is None and not np.ndim(bins)):
        refuse("np.histogram with bins that depend on the state (give their edges, or a range)")
    edges, a = np.histogram_bin_edges([], **fixed).copy(), np.ravel(inexact(a))
    places = searchsorted(edges[:-1], a, "right") - 1
    values = np.where(a <= edges[-1], 1 if weights is None else np.ravel(weights), 0)
    counts = binned(places, values, len(edges) - 1)
    return counts / np.diff(edges) / counts.sum() if density else counts, edges


def _at(ufunc: Any, a: Any, indices: Any, b: Any = None) -> None:
    if ufunc not in (np.add, np.subtract) or not isinstance(a, tracer.Array) or a.dtype.kind == "b":
        refuse(f"np.{ufunc.__name__}.at here (use np.add.at on an array from np.zeros_like(x))")
    places = as_array(layout.positions(a.shape))[indices]
    sums = binned(places, shapes.broadcast_to(b, np.shape(places)), a.size)
    dispatch.store(a, ufunc(a, sums.reshape(a.shape)))


HOOKS["at"] = _at
