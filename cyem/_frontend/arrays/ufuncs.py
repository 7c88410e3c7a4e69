"""Traces NumPy's ufuncs: finds the type of each result, and the primitives that compute it."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._frontend import registry
from cyem._frontend.arrays import (
    batched,
    complexes,
    diagonal,
    dispatch,
    dtypes,
    elementwise,
    tracer,
)
from cyem._frontend.arrays.elementwise import ZERO, astype, nonzero
from cyem._frontend.arrays.proxy import HOOKS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import Array, PythonScalar, Tracer, as_tracer
from cyem._frontend.registry import Kind
from cyem._ir import nodes as graph
from cyem._ir.nodes import BOOL, FLOAT, INT, DType
from cyem._ir.operations import OPERATIONS

_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}
_LOGICAL = {"logical_and": "multiply", "logical_or": "maximum", "logical_xor": "not_equal"}
_REDUCTIONS: dict[Any, Any] = {np.add: np.sum, np.multiply: np.prod, np.logical_and: np.all}
_REDUCTIONS |= {np.maximum: np.max, np.minimum: np.min, np.logical_or: np.any}
_REDUCTIONS |= {np.fmax: np.nanmax, np.fmin: np.nanmin}
_ACCUMULATIONS = {np.add: np.cumsum, np.multiply: np.cumprod}
PLAIN = (float, int, bool, complex, np.ndarray, np.float64, list, tuple)


def _logaddexp(a: Any, b: Any) -> Any:
    general = np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))
    return np.where(a == b, 0.5 * a + 0.5 * b + math.log(2), general)


def _bitwise(logical: Any) -> Callable[..., Any]:
    """Return the formula for a bitwise ufunc, on booleans and on low masks."""

    def bitwise(a: Any, b: Any) -> Any:
        if a.dtype == BOOL:
            return logical(a, b)
        for value, mask in ((a, b), (b, a)):
            low = elementwise.uniform_value(mask.parts[0])
            if logical is np.logical_and and low is not None and math.frexp(low + 1)[0] == 0.5:
                return value % (mask + 1)
        if all(value.parts[0].is_bool for value in (a, b)):
            return logical(a, b)
        return batched.ufunc(getattr(np, logical.__name__.replace("logical", "bitwise")), [a, b])

    return bitwise


_NUMPY: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == np.inf,
    "isfinite": lambda a: abs(a) < np.inf,
    "signbit": lambda a: np.copysign(1.0, a) < 0,
    "heaviside": lambda a, b: np.where(a == 0, b, np.maximum(np.sign(a), 0)),
    "logaddexp": _logaddexp,
    "logaddexp2": lambda a, b: _logaddexp(a * math.log(2), b * math.log(2)) / math.log(2),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / np.pi)),
    "divmod": lambda a, b: (a // b, a % b),
    "modf": lambda a: (np.copysign(np.where(np.isinf(a), 0, a - np.trunc(a)), a), np.trunc(a)),
    "bitwise_and": _bitwise(np.logical_and),
    "bitwise_or": _bitwise(np.logical_or),
    "bitwise_xor": _bitwise(np.logical_xor),
    "invert": lambda a: np.logical_not(a) if a.dtype == BOOL else -1 - a,
    "left_shift": lambda a, b: a * 2**b,
    "right_shift": lambda a, b: a // 2**b,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
}
# Ufuncs written in terms of others, by package and name. Arguments come in the loop's own types.
COMPOSED = {("numpy", name): function for name, function in _NUMPY.items()}


@functools.lru_cache(1024)
def _signature(ufunc: Any, types: tuple[Any, ...]) -> tuple[tuple[str, str], tuple[DType, ...]]:
    """The ufunc's package and name, and the types of the loop that NumPy would run."""
    name = ufunc.__name__
    homes = {"numpy": sys.modules["numpy._core.umath"], "scipy": sys.modules.get("scipy.special")}
    package = next((p for p, module in homes.items() if getattr(module, name, None) is ufunc), "")
    kinds = [dtypes.PYTHON_TYPES[t] if isinstance(t, str) else t for t in types]
    if package == "scipy":  # its first loop that fits would be float32, for integers
        kinds = [FLOAT if kind in (int, float) else kind for kind in kinds]
        if all(loop[0] in "ilp" for loop in ufunc.types):  # a degree, as of a Hermite polynomial
            kinds[0] = INT
    loop = ufunc.resolve_dtypes((*kinds, *[None] * ufunc.nout))
    return (package, name), loop


def _type_of(value: Tracer) -> Any:
    return value.dtype.kind if type(value) is PythonScalar and value.dtype != BOOL else value.dtype


def apply(ufunc: Any, operands: Sequence[Tracer]) -> Any:
    """Apply a ufunc to tracers: as a primitive, as a formula, or as a batched call."""
    if ufunc.signature is not None:
        if (rule := registry.find(Kind.RULE, ufunc)) is None:
            refuse(f"the generalised ufunc {ufunc.__name__} ({dispatch.ADVICE})")
        return rule(*operands)
    key, loop = _signature(ufunc, tuple([_type_of(value) for value in operands]))
    package, name = key
    dtype = loop[-1]
    if package == "numpy" and (result := diagonal.combined(name, operands, dtype)) is not None:
        return result
    if all(value.is_known for value in operands):
        return dispatch.eagerly(ufunc, operands, {})
    compares_integers = dtype == BOOL and all(each.kind in "biu" for each in loop)
    if not compares_integers and not all(map(dtypes.is_held, loop)):
        return batched.ufunc(ufunc, list(map(astype, operands, loop)))
    if package == "numpy" and name.startswith("logical_"):
        flags = [nonzero(value.parts) for value in operands]
        op, flags = (_LOGICAL[name], flags) if flags[1:] else ("equal", [flags[0], ZERO])
        return tracer.made([graph.elementwise(op, *flags, dtype=BOOL)], BOOL)
    if any(each.kind == "c" for each in loop):
        return complexes.apply(ufunc, key, operands)
    if package == "numpy" and name in _MIRRORED:
        name, operands = _MIRRORED[name], operands[::-1]
    if package and name in OPERATIONS and key not in COMPOSED:
        args = [value.parts[0] for value in operands]
        return tracer.made([elementwise.operation(name, args, dtype)], dtype)
    if key not in COMPOSED:
        return batched.ufunc(ufunc, operands)
    result = COMPOSED[key](*map(astype, operands, loop))
    if ufunc.nout > 1:
        return tuple(map(astype, result, loop[ufunc.nin :]))
    return astype(result, dtype)


def _call(ufunc: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a ufunc to any operands, with its `dtype` option."""
    for value in inputs:
        if not isinstance(value, Tracer) and type(value) not in PLAIN:
            proxy = HOOKS["proxy"](value)  # a Series, a matrix or x[mask] keeps its own meaning
            if hasattr(type(proxy), "apply_ufunc"):
                return proxy.apply_ufunc(ufunc, inputs, options)
    operands = [as_tracer(value) for value in inputs]
    if options.get("dtype") is not None and np.dtype(options["dtype"]) != BOOL:
        operands = [astype(value, options["dtype"]) for value in operands]
    elif options.get("dtype") is not None and ufunc.types[0][-1] != "?":
        raise TypeError("dtype=bool")
    if ufunc.signature is not None and options.keys() == {"axis"}:
        operands = [np.moveaxis(value, options["axis"], -1) for value in operands]
    elif options.keys() - {"dtype"}:
        raise TypeError(f"the options {', '.join(options)}")
    result = apply(ufunc, operands)
    if isinstance(result, Array) and not all(map(dispatch.is_in_c_order, operands)):
        dispatch.of_unknown_order(result)
    return result


def _method(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a ufunc's method, such as `outer` or `reduce`."""
    if method == "outer":
        a, b = (astype(value, value.dtype) for value in map(as_tracer, inputs))
        return _call(ufunc, [np.reshape(a, a.shape + (1,) * b.ndim), b], options)
    if method == "at":
        return HOOKS["at"](ufunc, *inputs)
    first, rest, options = as_tracer(inputs[0]), tuple(inputs[1:]), {"axis": 0, **options}
    if method != "reduceat":
        rest, options = (), options | dict(zip(("axis", "dtype"), rest, strict=False))
    table = {"reduce": _REDUCTIONS, "accumulate": _ACCUMULATIONS}.get(method, {})
    if ufunc in table:
        return dispatch.traced(table[ufunc], first, **options)
    return batched.along_axis(getattr(ufunc, method), first, *tracer.plain(rest), **options)


def _dispatch(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a ufunc or one of its methods, with `out` and `where`."""
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, options = inputs[: ufunc.nin], {**options, "out": tuple(inputs[ufunc.nin :])}
    if method == "__call__" and not options:
        return _call(ufunc, inputs, options)
    options = dict(options)
    outs = options.pop("out", None)
    outs = outs if isinstance(outs, tuple) else (outs,)
    if method != "__call__":
        result = _method(ufunc, method, inputs, options)
        return result if outs[0] is None else dispatch.store(outs[0], result)
    mask, is_unsafe = options.pop("where", True), options.pop("casting", None) == "unsafe"
    result = _call(ufunc, inputs, options)
    results = list(result) if ufunc.nout > 1 else [result]
    for number, out in enumerate(outs):
        if out is None:
            continue
        if not isinstance(out, Proxy) and not tracer.has_tracer([result, mask]):
            raise TypeError("out must be traced")
        value = astype(results[number], out.dtype) if is_unsafe else results[number]
        if mask is not True:
            value = dispatch.traced(np.where, mask, value, out)
        results[number] = dispatch.store(out, value)
    return tuple(results) if ufunc.nout > 1 else results[0]


def traced(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    return dispatch.guarded(_dispatch, ufunc, ufunc, method, inputs, options)


HOOKS["ufunc"] = traced
