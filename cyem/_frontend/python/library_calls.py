"""Calls a library's function: on plain values, on tracers, or once for each step."""

import functools
import math
import operator
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.arrays import linalg, masks
from cyem._frontend.python import iteration, polyfills, tabulation
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.merging import ConditionalItem, Phi
from cyem._frontend.python.polyfills import Polyfill
from cyem._ir import nodes as graph
from cyem._ir.nodes import Stateful, Untraceable
from cyem._support import libraries
from cyem._support.generators import GENERATORS

PLAIN = frozenset({int, float, bool, complex, str, type(None), np.float64, np.int64, np.bool_})
NO_KEYWORDS: Mapping[str, Any] = {}
RANDOMNESS = "randomness of its own (take more entries of dw instead)"

_VIEWS: tuple[type, ...] = (deque, type({}.values()))
_MOST_CONDITIONAL = 6  # items of a list; each doubles the number of paths
_DIVISIONS = {divmod, operator.truediv, operator.floordiv, operator.mod}
_DIVISIONS |= {operator.itruediv, operator.ifloordiv, operator.imod}
_POWERS = (operator.pow, operator.ipow, pow)
_TO_INTEGER = (int, round, math.floor, math.ceil, math.trunc)
# What to write in place of a library's function, by its module.
_ADVICE = {
    "scipy.spatial": "take the distances of all pairs, as x[:, None] - x or with cdist",
    "scipy.interpolate": "tabulate it for np.interp, or use a spline",
    "scipy.special": "write it with NumPy, or tabulate it for np.interp",
    "scipy.stats": "write it with NumPy, or tabulate it for np.interp",
}


class Text(arrays.Proxy):
    """Text made from a tracer. It is good for a message, but cannot be looked at."""

    stands_for = str

    def settled(self) -> Any:
        arrays.refuse("text made from the state (use the numbers themselves)")

    def __add__(self, other: Any) -> "Text":
        return self

    __radd__ = __mod__ = __add__


def resolved(machine: Machine, value: Any, traced: list[Any]) -> Any:
    """Return a nest of values as a library must see it, and add its tracers to `traced`."""
    kind = type(value)
    if kind in PLAIN:
        return value
    if isinstance(value, np.ndarray):
        value = machine.heap.shadowed(value)
        if kind is np.ndarray and value.dtype == object:
            traced += [item for item in value.flat if isinstance(item, arrays.Proxy)]
    if isinstance(value, arrays.Proxy):
        traced.append(value)
    elif kind is list or isinstance(value, tuple):
        if PLAIN.issuperset(map(type, value)):
            return value
        items = [resolved(machine, item, traced) for item in certain(machine, value)]
        if len(items) != len(value) or any(map(operator.is_not, items, value)):
            return getattr(value, "_make", kind)(items)
    elif kind is slice:
        return slice(*resolved(machine, (value.start, value.stop, value.step), traced))
    elif isinstance(value, Polyfill):
        value.refuse("in a library's call")
    elif kind is Phi:
        return resolved(machine, value.decided(machine), traced)
    elif kind.__module__ == "numba.core.types.scalars":
        return np.dtype(str(value))
    elif isinstance(value, GENERATORS):
        claim_generator(machine, value)
    elif kind in _VIEWS:
        count = len(traced)
        items = resolved(machine, list(value), traced)
        return items if len(traced) > count else value
    elif not machine.heap.shadows:
        return value
    elif kind in (FunctionType, MethodType) and not libraries.is_library(value):
        arrays.refuse("a function that a library calls after a write to an array (call it first)")
    elif libraries.package_of(kind) == "scipy":
        for part in getattr(value, "__dict__", {}).values():
            if machine.heap.shadowed(part) is not part:
                arrays.refuse(f"a write into a {kind.__name__} (use a dense array)")
    return value


def tracers_in(machine: Machine, *values: Any) -> list[Any]:
    """Return the tracers that a library would find in some nests of values."""
    traced: list[Any] = []
    resolved(machine, values, traced)
    return traced


def certain(machine: Machine, items: Any) -> Any:
    """Return a sequence with just the items that this path has, by forking on the others."""
    if id(items) not in machine.ragged:
        return items
    if is_long_and_ragged(machine, items):
        arrays.refuse("a list whose length depends on the state (sum over a mask instead)")
    return [
        item.value if type(item) is ConditionalItem else item
        for item in items
        if type(item) is not ConditionalItem or machine.decide(item.condition)
    ]


def as_selection(items: list[Any], source: Any = None) -> Any:
    """Return numbers that only some paths have, as `x[mask]` is held. They may index `source`."""
    pairs = [
        (item.value, arrays.wrap(item.condition)) if type(item) is ConditionalItem else (item, True)
        for item in items
    ]
    values, mask = (arrays.as_tracer(list(column)) for column in zip(*pairs, strict=True))
    return masks.Masked(values if source is None else arrays.as_tracer(source)[values], mask)


def is_long_and_ragged(machine: Machine, items: Any) -> bool:
    is_ragged = id(items) in machine.ragged
    return is_ragged and sum(type(item) is ConditionalItem for item in items) > _MOST_CONDITIONAL


def claim_generator(machine: Machine, generator: Any) -> None:
    if machine.heap.allocation(generator) is None:
        raise Stateful(RANDOMNESS)
    iteration.claim(machine, generator)


def _references(box: list[Any]) -> int:
    return sys.getrefcount(box[0])


_UNSHARED = _references([object()])


def _noted(machine: Machine, box: list[Any], views: int = 0) -> Any:
    """Return the result in a box, and note it as new if nothing but the box refers to it."""
    if type(box[0]) in PLAIN:
        return box[0]
    if not views and isinstance(box[0], np.ndarray | arrays.Array):
        machine.entries += box[0].size
    if isinstance(box[0], arrays.Proxy) or _references(box) > _UNSHARED + views:
        return box[0]
    if not isinstance(box[0], np.ndarray) or box[0].flags.owndata:
        machine.new(box[0])
    elif type(box[0].base) is np.ndarray:  # perhaps a view of a temporary, as np.linspace gives
        _noted(machine, [box[0].base], 1)
    return box[0]


def call_plain(
    machine: Machine, function: Any, args: Sequence[Any], keywords: Mapping[str, Any] = NO_KEYWORDS
) -> Any:
    return _noted(machine, [natively(function, *args, **keywords)])


def apply(
    machine: Machine,
    function: Callable[..., Any],
    args: Sequence[Any],
    keywords: Mapping[str, Any] = NO_KEYWORDS,
    on_tracers: Callable[..., Any] | None = None,
    is_write: bool = False,
) -> Any:
    """Call a library's function on plain values, on tracers, or once for each step.

    `on_tracers`, if given, takes the function's place where an argument holds a tracer.
    """
    traced: list[Any] = []
    args = [resolved(machine, arg, traced) for arg in args]
    if keywords:
        keywords = {name: resolved(machine, value, traced) for name, value in keywords.items()}
    if not traced:
        return call_plain(machine, function, args, keywords)
    machine.spend(1)

    def depends_on_time_alone() -> bool:
        return not is_write and all(map(machine.timeline.covers, traced))

    if machine.is_in_try and machine.timeline.is_short:
        # A tracer raises nothing, so only real calls can tell whether the `except` is reached.
        is_scalar = not any(isinstance(each, arrays.Array) for each in traced)
        if is_scalar and depends_on_time_alone():
            return tabulation.call(machine, function, args, keywords)
    try:
        if machine.is_in_try:
            _check_errors(machine, function, args, keywords)
        form = on_tracers or arrays.intercept(function) or function
        if isinstance(form, MethodType) and form.__name__.startswith("set"):
            raise Untraceable(tabulation.FOR_EFFECT)  # the object would keep a tracer
        machine.has_left_work_to_a_library = False
        result = _attempt(machine, form, args, keywords)
        if machine.has_left_work_to_a_library:
            _confine(machine, result, traced, depends_on_time_alone())
        return result
    except Untraceable as refusal:
        if depends_on_time_alone():
            if all(each.is_known for each in traced):
                plain = {name: arrays.plain(value) for name, value in keywords.items()}
                return call_plain(machine, function, arrays.plain(args), plain)
            return _attempt(machine, tabulation.call, (machine, function, args, keywords), {})
        concrete_args = [concretise(machine, arg) for arg in args]
        concrete_keywords = {name: concretise(machine, value) for name, value in keywords.items()}
        if len(tracers_in(machine, *concrete_args, *concrete_keywords.values())) == len(traced):
            raise _explained(refusal, function, on_tracers) from None
    return apply(machine, function, concrete_args, concrete_keywords, on_tracers, is_write)


def _explained(refusal: Untraceable, function: Any, on_tracers: Any) -> Untraceable:
    """Name the library's function, since what went wrong within it says nothing to the user."""
    if on_tracers or refusal.location or arrays.intercept(function):
        return refusal
    package, name = libraries.package_of(function), getattr(function, "__name__", None)
    if package in ("builtins", "numpy", "operator"):
        return refusal
    home, otherwise = polyfills.home(function), "write it with NumPy"
    advice = next((text for start, text in _ADVICE.items() if home.startswith(start)), otherwise)
    return Untraceable(f"{package}'s {name or type(function).__name__} on the state ({advice})")


def _attempt(machine: Machine, form: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """Call on tracers. An error says that they cannot do it, so the user's `except` misses it."""
    refusals = arrays.refusals.get()
    count = len(refusals)
    try:
        result = _noted(machine, [form(*args, **keywords)])
        if len(refusals) > count:  # the library caught it and went on
            raise refusals[-1]
    except (Untraceable, Thrown, RecursionError, MemoryError):
        raise
    except Exception as error:
        if len(refusals) > count:
            raise refusals[-1] from None
        if isinstance(error, IndexError):
            raise Thrown(error) from None
        raise Untraceable(f"an operation that gave {error!r}") from None
    finally:
        del refusals[count:]
    return result


def _confine(machine: Machine, result: Any, operands: list[Any], is_of_time: bool) -> None:
    """Keep a batched call, which may raise, from running for paths or steps that never reach it."""
    old, new = (
        graph.ordered(*(part for each in tracers for part in getattr(each, "parts", ())))
        for tracers in (operands, tracers_in(machine, result))
    )
    for node in {node for node in new if node.op == "call"}.difference(old):
        if is_of_time and machine.timeline.is_short:
            try:
                machine.timeline.rows(node)
            except Exception:
                raise Untraceable("a call that raises at some steps") from None
        elif (truth := machine.guard.truth) is not None:
            function = functools.partial(_where_reached, node.data.function, node.shape)
            node.args, node.data = (truth, *node.args), node.data._replace(function=function)


def _where_reached(function: Any, shape: graph.Shape, truth: Any, *batches: Any) -> Any:
    result, is_reached = np.full((len(truth), *shape), np.nan), truth != 0
    if is_reached.any():
        result[is_reached] = function(*(batch[is_reached] for batch in batches))
    return result


def _raise_if(machine: Machine, condition: Any, error: Exception) -> None:
    if machine.is_true(condition) if isinstance(condition, arrays.Tracer) else condition:
        raise Thrown(error)


def _check_errors(
    machine: Machine, function: Any, args: Sequence[Any], keywords: Mapping[str, Any]
) -> None:
    """Raise within a `try` where Python would, or decline if that cannot be known."""
    is_python = all(arrays.plain_type(arg) in (int, float, bool) for arg in args)
    if isinstance(function, type(divmod)) and function in _DIVISIONS:
        if is_python:
            _raise_if(machine, args[1] == 0, ZeroDivisionError("division by zero"))
        return
    if any(function is each for each in _POWERS) and is_python and len(args) == 2:
        base, exponent = (np.float64(1) * arg for arg in args)
        _raise_if(machine, (base == 0) & (exponent < 0), ZeroDivisionError("a negative power of 0"))
        was_finite = np.isfinite(base) & np.isfinite(exponent)
        if float in map(arrays.plain_type, args):
            _raise_if(machine, was_finite & np.isinf(base**exponent), OverflowError("out of range"))
        return
    if any(function is each for each in _TO_INTEGER) and len(args) == 1:
        if isinstance(args[0], arrays.Scalar) and args[0].dtype.kind == "f":
            _raise_if(machine, np.isnan(args[0]), ValueError("cannot convert NaN to integer"))
            _raise_if(machine, np.isinf(args[0]), OverflowError("cannot convert inf to integer"))
        return
    if getattr(function, "__name__", "") == "cholesky" and linalg.is_unrolled(args[0]):
        factor = (arrays.intercept(function) or function)(*args, **keywords)
        is_definite = np.all(np.diagonal(factor, 0, -2, -1) > 0)
        _raise_if(machine, ~is_definite, np.linalg.LinAlgError("Matrix is not positive definite"))
        return
    module = str(getattr(function, "__module__", ""))
    is_lookup = function is operator.getitem and arrays.has_tracer(args[1])
    is_safe = isinstance(function, np.ufunc) or getattr(function, "__name__", "") == "norm"
    if is_lookup or (not is_safe and ("linalg" in module or module.startswith("scipy"))):
        raise Untraceable("a try around a call that may raise (test for the case with an if)")


def concretise(machine: Machine, value: Any) -> Any:
    """Put plain values in place of the scalars that can take only a few, by forking."""
    if type(value) in (tuple, list):
        return type(value)(concretise(machine, item) for item in value)
    if type(value) is slice:
        return slice(*concretise(machine, (value.start, value.stop, value.step)))
    if not isinstance(value, arrays.Scalar):
        return value
    if machine.timeline.is_short and machine.timeline.covers(value):
        return tabulation.concretise(machine, value) if value.dtype.kind in "bi" else value
    if value.dtype.kind == "b":
        return arrays.plain_type(value)(machine.is_true(value))
    while id(value) in machine.chosen:
        _, condition, yes, no = machine.chosen[id(value)]
        value = yes if machine.decide(condition) else no
    return value
