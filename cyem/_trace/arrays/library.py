"""Finds the traced replacement for a callable of NumPy or SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._support import checks
from cyem._trace.arrays import dispatch, products, tracer, ufuncs
from cyem._trace.arrays.elementwise import astype
from cyem._trace.arrays.tracer import RULES

# Each gives the replacement for a callable that is not a key of RULES, or None.
FINDERS: list[Callable[[Any], Callable[..., Any] | None]] = []

_READ_ONLY = ("dot", "take", "clip", "searchsorted", "choose", "repeat")  # of a plain array


def _if_traced(function: Any, replacement: Callable[..., Any]) -> Callable[..., Any]:
    def intercepted(*args: Any, **options: Any) -> Any:
        is_traced = tracer.has_tracer([*args, *options.values()])
        return (replacement if is_traced else function)(*args, **options)

    return intercepted


def _ufunc(ufunc: Any, method: str) -> Callable[..., Any]:
    return lambda *args, **options: ufuncs.traced(ufunc, method, args, options)


def _find(function: Any) -> Callable[..., Any] | None:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(function, np.ufunc):
        return _ufunc(function, "__call__")
    if isinstance(owner, np.ufunc) and name in ("reduce", "accumulate", "reduceat", "outer", "at"):
        return _ufunc(owner, name)
    if type(owner) is np.ndarray and name in _READ_ONLY:
        return functools.partial(dispatch.traced, getattr(np, name), owner)
    if name == "dot" and checks.is_sparse(owner):
        return functools.partial(
            dispatch.guarded, products.sparse_product, "a sparse product", owner
        )
    if isinstance(function, type) and issubclass(function, np.number | np.bool_):
        return lambda value: dispatch.guarded(astype, function, value, function)
    for finder in FINDERS:
        if (found := finder(function)) is not None:
            return found
    return None


def intercept(function: Any) -> Callable[..., Any] | None:
    """What to call in place of a library's `function`, so that tracers may be anywhere in its
    arguments. None if there is nothing better than the function itself."""
    if type(function).__hash__ is not None and not isinstance(function, np.ufunc | str | tuple):
        try:
            if function in RULES:
                traced = functools.partial(dispatch.traced, function)
                return traced if function is np.fromiter else _if_traced(function, traced)
        except TypeError:  # a method of something that cannot be hashed
            pass
    found = _find(function)
    return None if found is None else _if_traced(function, found)
