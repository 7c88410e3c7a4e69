"""The elementwise primitives: casts, selection, and the rows of the table of operations."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._frontend.arrays import batched, dtypes, tracer
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.storage import choose
from cyem._frontend.arrays.tracer import Parts, PythonScalar, Tracer, as_tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.integers import power_bound
from cyem._ir.nodes import BOOL, FLOAT, INT, DType, Node, elementwise
from cyem._ir.operations import OPERATIONS

ZERO, ONE = graph.constant(False), graph.constant(True)

_ON_BOOLEANS = {"add": "maximum", "fmax": "maximum", "fmin": "minimum"}
_MAY_GIVE_MINUS_ZERO = ("multiply", "negative", "floor_divide", "remainder", "fmod", "trunc")
# Exponents that become products, a quotient or a root. Any other stays run-time data.
_CHEAP_POWERS = (1, 2, 3, 4, 0.5, -1, -2)


def uniform_value(part: Node) -> float | None:
    """The one number that a constant repeats, if it plainly does."""
    scalar = views.repeated(part)
    return float(views.value_of(scalar)) if scalar is not None and views.is_known(scalar) else None


def nonzero(parts: Parts) -> Node:
    flags = [
        part if part.is_bool else elementwise("not_equal", part, ZERO, dtype=BOOL) for part in parts
    ]
    return flags[0] if len(flags) == 1 else elementwise("maximum", *flags, dtype=BOOL)


def _integer(op: str, args: Sequence[Node], largest: float, dtype: DType) -> Node:
    result = elementwise(op, *args, dtype=INT)
    if op in _MAY_GIVE_MINUS_ZERO:  # which no integer is, and which a division would show
        result = elementwise("add", result, ZERO, dtype=INT)
    return dtypes.checked_integer(result, largest, dtype)


def cast(value: Tracer, dtype: DType) -> Parts:
    """The parts of `value.astype(dtype)`."""
    parts = value.parts
    if dtype == value.dtype:
        return parts
    if not dtypes.is_held(dtype) and dtypes.is_stored(dtype) and value.dtype != BOOL:
        return batched.converted(value, dtype).parts
    if not dtypes.is_stored(dtype):
        dtypes.check_held(dtype)
    if dtype.kind == "c":
        return parts if len(parts) == 2 else (parts[0], graph.broadcast(ZERO, value.shape))
    if dtype.kind in "fu":
        return parts[:1]
    if value.is_known:
        parts = as_tracer(tracer.concrete(value).astype(dtype)).parts
    if dtype.kind == "b":
        return (nonzero(parts),)
    if parts[0].dtype.kind == "f":
        return (_integer("trunc", parts[:1], dtypes.LARGEST_CAST, dtype),)
    dtypes.check_fits(dtypes.bound(parts[0]), dtype)
    return parts[:1]


def promoted(*values: Tracer) -> DType:
    """NumPy's common type, in which a Python number counts for its kind alone."""
    return _promoted(tuple((value.dtype, isinstance(value, PythonScalar)) for value in values))


@functools.lru_cache(256)
def _promoted(types: tuple[tuple[DType, bool], ...]) -> DType:
    return np.result_type(*(np.zeros((), d).item() if is_weak else d for d, is_weak in types))


def selected(condition: Node, yes: Tracer, no: Tracer) -> tuple[Parts, DType]:
    dtype = promoted(yes, no)
    shapes = {condition.shape, yes.shape, no.shape}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else yes.shape
    pairs = zip(cast(yes, dtype), cast(no, dtype), strict=True)
    return tuple(graph.broadcast(choose(condition, *pair), shape) for pair in pairs), dtype


def _small_powers(base: Node, counts: Any) -> Node:
    """Raise to an array of small whole exponents by products, as in the law of mass action."""
    factors = (choose(graph.constant(counts > n), base, ONE) for n in range(int(counts.max())))
    return functools.reduce(functools.partial(elementwise, "multiply"), factors)


def _power(base: Node, exponent: Node, dtype: DType = FLOAT) -> Node:
    """Return a power, as products, a quotient or a root where the exponent allows."""
    value = uniform_value(exponent)
    if value is None and views.is_known(exponent) and base.dtype == FLOAT:
        counts = views.value_of(exponent)
        if counts.any() and np.isin(counts, range(5)).all():
            return _small_powers(base, counts)
    if value not in _CHEAP_POWERS:
        return elementwise("power", base, exponent, dtype=dtype)
    result = base
    if value == 2 and base.op == "hypot":  # a squared modulus needs no root
        result = elementwise("add", *(elementwise("multiply", part, part) for part in base.args))
    elif value == 0.5:
        result = elementwise("sqrt", base)
    elif abs(value) > 1:
        result = elementwise("multiply", base, base, dtype=dtype)
        if value > 2:
            result = elementwise("multiply", result, base if value == 3 else result, dtype=dtype)
    if value < 0:
        result = elementwise("divide", ONE, result)
    shape = np.broadcast_shapes(base.shape, exponent.shape) if exponent.shape else base.shape
    return graph.broadcast(result, shape)


def _on_integers(op: str, args: Sequence[Node], dtype: DType) -> Node:
    """Return an operation on integers, with NumPy's meaning and a bound on its size."""
    sizes = [dtypes.bound(arg) for arg in args]
    dtypes.check_fits(max(sizes), dtype)
    if op == "power":
        if views.is_known(args[1]) and views.value_of(args[1]).min(initial=0) < 0:
            raise ValueError("Integers to negative integer powers are not allowed.")
        power = _power(args[0], args[1], INT)
        if uniform_value(args[1]) not in _CHEAP_POWERS:
            power = elementwise("rint", power, dtype=INT)
        return _integer("add", [power, ZERO], power_bound(*sizes), dtype)
    if op in ("floor_divide", "remainder", "fmod"):
        result = _integer(op, args, sizes[op != "floor_divide"], dtype)
        if views.is_known(args[1]) and views.value_of(args[1]).all():
            return result
        return choose(args[1], result, ZERO)  # NumPy's integers give 0 for a division by 0
    total, product = sum(sizes), sizes[0] * sizes[-1]
    largest = {"add": total, "subtract": total, "multiply": product, "sign": 1}
    return _integer(op, args, largest.get(op, max(sizes)), dtype)


def operation(op: str, args: Sequence[Node], dtype: DType) -> Node:
    """A row of OPERATIONS, whose result has this real type."""
    if dtype.kind == "f":
        return _power(args[0], args[1]) if op == "power" else elementwise(op, *args)
    if OPERATIONS[op].gives == "bool":
        return elementwise(op, *args, dtype=BOOL)
    if op in ("floor", "ceil", "trunc"):
        return args[0]
    if dtype.kind == "b":
        return elementwise(_ON_BOOLEANS.get(op, op), *args, dtype=BOOL)
    return _on_integers(op, args, dtype)


def astype(value: Any, dtype: Any) -> Any:
    """A new array or NumPy scalar of that type."""
    value, dtype = as_tracer(value), np.dtype(dtype)
    if dtype.kind not in "biufc":
        refuse(f"conversion to {dtype} (keep the state in numbers)")
    return tracer.made(cast(value, dtype), dtype)


def as_numbers(value: Any) -> Any:
    """Convert to float64 or complex128, which is how cyem takes a user's result."""
    value = as_tracer(value)
    return astype(value, dtypes.COMPLEX if value.dtype.kind == "c" else FLOAT)
