"""SciPy's functions and objects. They are found by name, so that none of SciPy is imported."""

import copy
import inspect
import math
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np

from cyem._frontend import registry
from cyem._frontend.arrays import (
    batched,
    filters,
    fourier,
    interpolators,
    linalg,
    reductions,
    shapes,
    special,
)
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.reductions import inexact
from cyem._frontend.arrays.tracer import as_tracer
from cyem._frontend.registry import Kind

Rule = Callable[..., Any]


def _by_names(function: Any, args: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return a call's arguments by SciPy's names for them, less the hints that change no result."""
    given = inspect.signature(function).bind(*args, **options).arguments
    return {
        k: v for k, v in given.items() if k != "check_finite" and not k.startswith("overwrite_")
    }


def _with_keywords(rule: Rule, function: Any, *args: Any, **options: Any) -> Any:
    """Call a rule with the first argument, and the others by name, in whatever order it has."""
    (_, first), *rest = _by_names(function, args, options).items()
    return rule(first, **dict(rest))


def _solver(function: Any, *args: Any, **options: Any) -> Any:
    """Trace a function that is linear in its argument `b`, when the others are constants."""
    options = _by_names(function, args, options)
    b = options.pop("b")
    fixed = copy.deepcopy(batched.fixed(options))
    return linalg.linear(function, lambda columns: function(b=columns, **fixed), b)


def _solve(
    a: Any, b: Any, lower: bool = False, assume_a: str | None = None, transposed: bool = False
) -> Any:
    """Trace scipy.linalg.solve.

    A symmetric, Hermitian or triangular system is read from one triangle alone.
    """
    a, kind = inexact(a), assume_a or "gen"
    if kind.startswith(("pos", "her", "sym")):
        strict = np.tril(a, -1) if lower else np.triu(a, 1)
        mirror = strict.mT if kind.startswith("sym") else strict.mT.conj()
        a = (np.tril(a) if lower else np.triu(a)) + mirror
    elif kind.endswith("triangular"):
        a = np.tril(a) if kind.startswith("lower") else np.triu(a)
    elif not kind.startswith("gen"):
        raise ValueError(f"assume_a={assume_a!r}")
    return linalg.solve(a.mT if transposed else a, b)


def _savgol_filter(function: Any, *args: Any, **options: Any) -> Any:
    """Trace the filter on one vector as its matrix, since it has no form for a batch."""
    options = _by_names(function, args, options)
    x = inexact(options.pop("x"))
    (length,) = x.shape
    if options.get("cval"):
        raise ValueError("a constant beyond the ends is not linear")
    return np.apply_along_axis(partial(function, **batched.fixed(options)), 0, np.eye(length)) @ x


def _lfilter(function: Any, b: Any, a: Any, x: Any, axis: int = -1) -> Any:
    taps = batched.fixed({"b": b, "a": a})
    on_batch = wraps(function)(lambda batch, axis: function(x=batch, axis=axis, **taps))
    return batched.along_axis(on_batch, x, axis=axis)


def _block_diag(*arrs: Any) -> Any:
    blocks = [np.atleast_2d(as_array(a)) for a in arrs]
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
    rows = [np.pad(b, [(0, 0), (ends[n], ends[-1] - ends[n + 1])]) for n, b in enumerate(blocks)]
    return np.concatenate(rows)


def _distance(gaps: Any, metric: str, p: float = 2) -> Any:
    if metric == "sqeuclidean":
        return np.sum(gaps * gaps, -1)
    order = {"euclidean": 2, "cityblock": 1, "chebyshev": np.inf, "minkowski": p}[metric]
    return reductions.norm(gaps, order, -1)


def _cdist(XA: Any, XB: Any, metric: str = "euclidean", **options: Any) -> Any:
    return _distance(inexact(XA)[:, None, :] - inexact(XB), metric, **options)


def _pdist(X: Any, metric: str = "euclidean", **options: Any) -> Any:
    points = inexact(X)
    first, second = np.triu_indices(len(points), 1)
    return _distance(points[first] - points[second], metric, **options)


def _squareform(X: Any, checks: bool = True) -> Any:
    a = as_array(X)
    if a.ndim == 2:
        return a[np.triu_indices(len(a), 1)]
    places = sys.modules["scipy.spatial.distance"].squareform(1 + np.arange(a.size))
    return np.pad(a, (1, 0))[places]


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    sums = np.cumsum(reductions.trapezia(y, x, dx, axis), axis)
    if initial is None:
        return sums
    return np.concatenate([np.zeros_like(shapes.along(sums, axis, 1)), sums], axis)


def _simpson(y: Any, x: Any = None, *, dx: float = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(inexact(y), axis, -1)
    if y.shape[-1] > 2048:
        raise ValueError("too many points")
    simpson = sys.modules["scipy.integrate"].simpson
    return y @ simpson(np.eye(y.shape[-1]), **batched.fixed({"x": x, "dx": dx}))


# By module and name: a rule with the function's signature.
_RULES: dict[str, dict[str, Any]] = {
    "scipy.fftpack": {"diff": fourier.diff},
    "scipy.signal": filters.SIGNAL,
    "scipy.interpolate": {"splev": interpolators.splev},
    "scipy.special": {
        **{f.__name__: f for f in (special.logsumexp, special.softmax, special.log_softmax)},
        "comb": special.comb,
        "factorial": special.factorial,
        "softplus": lambda x: np.logaddexp(0, inexact(x)),
    },
    "scipy.linalg": {"block_diag": _block_diag},
    "scipy.spatial": {"distance_matrix": lambda x, y, p=2: _cdist(x, y, "minkowski", p=p)},
    "scipy.spatial.distance": {
        **{"cdist": _cdist, "pdist": _pdist, "squareform": _squareform},
        **{
            metric: lambda u, v, metric=metric: _distance(inexact(u) - inexact(v), metric)
            for metric in ("euclidean", "sqeuclidean", "cityblock", "chebyshev")
        },
    },
    "scipy.integrate": {
        "trapezoid": reductions.trapezoid,
        "cumulative_trapezoid": _cumulative_trapezoid,
        "simpson": _simpson,
    },
}
# The same, for rules that take the function itself first.
_SOLVERS = "solve_triangular cho_solve lu_solve solve_banded solveh_banded cho_solve_banded"
_WRAPPERS: dict[str, dict[str, Any]] = {
    "scipy.fft": dict.fromkeys(fourier.SCIPY_NAMES, fourier.transform),
    "scipy.fftpack": dict.fromkeys(fourier.SCIPY_NAMES, fourier.transform),
    "scipy.ndimage": {name: partial(_with_keywords, f) for name, f in filters.NDIMAGE.items()},
    "scipy.signal": {
        **dict.fromkeys(("hilbert", "detrend"), linalg.over_axes),
        "lfilter": _lfilter,
        "savgol_filter": _savgol_filter,
    },
    "scipy.linalg": {
        **{
            f.__name__: partial(_with_keywords, f)
            for f in (linalg.det, linalg.inv, reductions.norm)
        },
        "circulant": lambda circulant, c: shapes.moved(circulant, c),
        "solve": partial(_with_keywords, _solve),
        "cholesky": partial(
            _with_keywords, lambda a, lower=False: linalg.cholesky(a, upper=not lower)
        ),
        **dict.fromkeys(_SOLVERS.split(), _solver),
        **dict.fromkeys(("expm", "eigh", "eigvalsh", "pinv", "svd"), linalg.on_scipy_matrices),
    },
    "scipy.sparse.linalg": {"spsolve": _solver},
}


for _package in _RULES.keys() | _WRAPPERS.keys():
    registry.register_all(Kind.RULE, _RULES.get(_package, {}), _package)
    registry.register_all(Kind.WRAPPER, _WRAPPERS.get(_package, {}), _package)


def _by_name(function: Any) -> Rule | None:
    name = getattr(function, "__name__", "")
    for kind in (Kind.RULE, Kind.WRAPPER):
        for package, rule in registry.named(kind, name).items():
            if getattr(sys.modules.get(package), name, None) is function:
                return rule if kind is Kind.RULE else partial(rule, function)
    return None


def _normal(method: str, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    functions = sys.modules["scipy.special"]
    z = (inexact(x) - loc) / scale
    formulas: dict[str, Callable[[], Any]] = {
        "cdf": lambda: functions.ndtr(z),
        "sf": lambda: functions.ndtr(-z),
        "pdf": lambda: np.exp(-0.5 * z * z) / (math.sqrt(2 * math.pi) * scale),
        "logpdf": lambda: -0.5 * z * z - np.log(math.sqrt(2 * math.pi) * scale),
        "ppf": lambda: loc + scale * functions.ndtri(inexact(x)),
    }
    return np.where(scale > 0, formulas[method](), np.nan)[()]


def _distribution(owner: Any, method: str, *args: Any, **options: Any) -> Any:
    """Trace a density or a distribution function: a formula for the normal, else a batched call."""
    if hasattr(owner, "dist"):  # a frozen one
        return _distribution(owner.dist, method, *args, *owner.args, **options, **owner.kwds)
    if type(owner).__name__ == "norm_gen" and method in ("cdf", "sf", "pdf", "logpdf", "ppf"):
        return _normal(method, *args, **options)
    values = [as_tracer(value) for value in (*args, *options.values())]
    rank, count = max(value.ndim for value in values), len(args)

    def on_batch(*arrays: Any) -> Any:
        ranked = [batched.ranked(array, rank) for array in arrays]
        keywords = dict(zip(options, ranked[count:], strict=True))
        return getattr(owner, method)(*ranked[:count], **keywords)

    return batched.call(f"SciPy's {owner.name}.{method}", on_batch, values)


def _multivariate_normal(owner: Any, method: str, x: Any, *args: Any, **options: Any) -> Any:
    if callable(owner):  # not yet frozen
        owner = owner(*batched.fixed(dict(enumerate(args))).values(), **batched.fixed(options))  # type: ignore[arg-type]
    x, mean = inexact(x), owner.mean
    gaps = (x[..., None] if len(mean) == 1 and x.ndim < 2 else x) - mean
    white = gaps @ np.linalg.inv(np.linalg.cholesky(owner.cov)).T
    log = np.squeeze(owner.logpdf(mean) - 0.5 * np.sum(white * white, -1))[()]
    return np.exp(log) if method == "pdf" else log


_DENSITIES = ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "pmf", "logpmf")


def find(function: Any) -> Rule | None:
    """The rule for one of SciPy's functions, interpolators, distributions or factorisations."""
    owner, name = getattr(function, "__self__", function), getattr(function, "__name__", "")
    home = type(owner).__module__
    if home.startswith("scipy.interpolate") and (owner is function or name in ("ev", "__call__")):
        return partial(interpolators.interpolated, owner, function if name == "ev" else owner)
    if home.startswith("scipy.stats") and name in _DENSITIES and hasattr(owner, "ppf"):
        return partial(_distribution, owner, name)
    if type(owner).__name__.startswith("multivariate_normal") and name in ("pdf", "logpdf"):
        return partial(_multivariate_normal, owner, name)
    if type(owner).__name__ == "SuperLU" and name == "solve":
        return lambda rhs: linalg.linear("SciPy's SuperLU.solve", function, rhs)
    return _by_name(function)
