"""Least squares, and histograms with fixed bins."""

from typing import Any

import numpy as np

from cyem._frontend.arrays import batched, linalg, lookups, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.proxy import Proxy
from cyem._frontend.arrays.reductions import inexact
from cyem._frontend.arrays.refusal import refuse


class _Residuals(Proxy):
    """Their length depends on the matrix's rank. Most code ignores them."""

    def settled(self, *args: Any) -> Any:
        refuse("the residuals of np.linalg.lstsq (compute a @ x - b)")

    __getitem__ = __len__ = apply_function = apply_ufunc = settled


@rule(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: float | None = None) -> Any:
    a, rcond = inexact(a), tracer.plain(rcond)
    if a.ndim != 2 or not (rcond is None or rcond == -1 or 0 < rcond < 1):
        raise ValueError("it takes one matrix, and a cut-off below 1")
    epsilon = np.finfo(float).eps
    cutoff = epsilon * max(a.shape) if rcond is None else max(rcond, epsilon / 2)
    values = np.linalg.svd(a, compute_uv=False)
    rank = np.sum(values > cutoff * values[0])
    return np.linalg.pinv(a, cutoff) @ inexact(b), _Residuals(), rank, values


@rule(np.polyfit)
def _polyfit(x: Any, y: Any, deg: int, *, w: Any = None) -> Any:
    fixed = batched.fixed({"x": x, "deg": deg, "w": w})
    return linalg.linear(np.polyfit, lambda columns: np.polyfit(y=columns, **fixed), y)


@rule(np.histogram)
def _histogram(
    a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None
) -> Any:
    fixed = batched.fixed({"bins": bins, "range": range})
    if isinstance(bins, str) or (range is None and not np.ndim(bins)):
        refuse("np.histogram with bins that depend on the state (give their edges, or a range)")
    edges, a = np.histogram_bin_edges([], **fixed).copy(), np.ravel(inexact(a))
    places = lookups.searchsorted(edges[:-1], a, "right") - 1
    values = np.where(a <= edges[-1], 1 if weights is None else np.ravel(weights), 0)
    counts = lookups.binned(places, values, len(edges) - 1)
    return counts / np.diff(edges) / counts.sum() if density else counts, edges
