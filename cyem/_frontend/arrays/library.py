"""Finds the traced replacement for a callable of NumPy, SciPy or pandas."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend import registry
from cyem._frontend.arrays import array_likes, dispatch, products, scipy_rules, tracer, ufuncs
from cyem._frontend.arrays.elementwise import astype
from cyem._frontend.registry import Kind
from cyem._support import checks

Replacement = Callable[..., Any]

_READ_ONLY = ("dot", "take", "clip", "searchsorted", "choose", "repeat")  # of a plain array
_UFUNC_METHODS = ("reduce", "accumulate", "reduceat", "outer", "at")


def _ufunc(ufunc: Any, method: str) -> Replacement:
    return lambda *args, **options: ufuncs.traced(ufunc, method, args, options)


def _series(polynomial: Any, x: Any) -> Any:
    shift, scale = polynomial.mapparms()
    return polynomial._val(shift + scale * tracer.as_tracer(x), polynomial.coef)


def _find(function: Any) -> Replacement | None:
    """Return the replacement for a callable, by the registry or by the type of its owner."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(function, np.ufunc):
        return _ufunc(function, "__call__")
    if registry.find(Kind.RULE, function):
        return functools.partial(dispatch.traced, function)
    if isinstance(owner, np.ufunc) and name in _UFUNC_METHODS:
        return _ufunc(owner, name)
    if type(owner) is np.ndarray and name in _READ_ONLY:
        return functools.partial(dispatch.traced, getattr(np, name), owner)
    rule: Replacement | None
    if name == "dot" and checks.is_sparse(owner):
        rule = functools.partial(products.sparse_product, owner)
    elif isinstance(function, type) and issubclass(function, np.number | np.bool_):
        rule = functools.partial(astype, dtype=function)
    elif isinstance(function, np.poly1d):
        rule = functools.partial(dispatch.traced, np.polyval, function.coeffs)
    elif type(function).__module__.startswith("numpy.polynomial"):
        rule = functools.partial(_series, function)
    elif (rule := scipy_rules.find(function)) is not None:
        return functools.partial(dispatch.by_rule, function, rule)
    else:
        rule = array_likes.find(function)
    return rule and functools.partial(dispatch.guarded, rule, function)


def intercept(function: Any) -> Replacement | None:
    """What to call for a library's `function`, so that tracers may be anywhere in its arguments.

    None if there is nothing better than the function itself.
    """
    replacement = _find(function)
    if replacement is None or function is np.fromiter:  # whose iterator hides its tracers
        return replacement

    def intercepted(*args: Any, **options: Any) -> Any:
        is_traced = tracer.has_tracer([*args, *options.values()])
        return (replacement if is_traced else function)(*args, **options)

    return intercepted
