"""The functions that go through a sequence."""

import bisect
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.arrays import masks
from cyem._frontend.python import iteration, library_calls, objects, scalar_maths
from cyem._frontend.python.intrinsics.table import run, stands_for
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.merging import Phi
from cyem._frontend.python.polyfills import builtin
from cyem._support import libraries

_FEW = 16  # items, to sort by comparing each pair


def _is_plain(machine: Machine, value: Any) -> bool:
    """Whether it is a sequence of plain numbers, which Python can be left to go through."""
    if type(value) is np.ndarray:
        return machine.heap.shadowed(value) is value and value.dtype != object
    return type(value) is range or (
        type(value) in (list, tuple) and library_calls.PLAIN.issuperset(map(type, value))
    )


def _shadowed(machine: Machine, value: Any) -> Any:
    return machine.heap.shadowed(value) if type(value) is np.ndarray else value


@stands_for(len)
def _len(machine: Machine, value: Any) -> Any:
    if id(value) in machine.ragged:
        return run(machine, builtin.count, value)
    if isinstance(value, arrays.Scalar):
        raise Thrown(TypeError("a number has no len()"))
    if method := libraries.own_method(value, "__len__"):
        return run(machine, method, value)
    if isinstance(value, dict) and Phi in map(type, value.values()):
        arrays.refuse("a dict whose keys depend on a branch (give it every key beforehand)")
    if isinstance(value, masks.Masked | masks.MaskIndex):
        return value.length()
    return natively(len, value)


@stands_for(list)
def _list(machine: Machine, items: Any = ()) -> Any:
    return iteration.listed(machine, items)


@stands_for(tuple)
def _tuple(machine: Machine, items: Any = ()) -> Any:
    return tuple(
        library_calls.certain(machine, items if type(items) is list else _list(machine, items))
    )


@stands_for(zip)
def _zip(machine: Machine, *sequences: Any, strict: bool = False) -> Any:
    iterators = [iteration.for_libraries(machine, each) for each in sequences]
    return machine.new(zip(*iterators, strict=strict))


@stands_for(enumerate)
def _enumerate(machine: Machine, items: Any, start: int = 0) -> Any:
    return machine.new(enumerate(iteration.for_libraries(machine, items), start))


@stands_for(iter)
def _iter(machine: Machine, items: Any) -> Any:
    return machine.new(iteration.for_libraries(machine, items))


@stands_for(reversed)
def _reversed(machine: Machine, items: Any) -> Any:
    return machine.new(
        natively(reversed, library_calls.certain(machine, _shadowed(machine, items)))
    )


@stands_for(next)
def _next(machine: Machine, iterator: Any, *default: Any) -> Any:
    result = run(machine, builtin.first, iterator, *default)
    if type(iterator) is iteration.Generator and iterator.has_branched:
        machine.heap.forget(iterator)  # each path has reached a different place in it
    return result


@stands_for(sum, math.fsum)
def _sum(machine: Machine, items: Any, start: Any = 0) -> Any:
    if _is_plain(machine, items) and type(start) in library_calls.PLAIN:
        return library_calls.call_plain(machine, sum, (items, start))
    items = _shadowed(machine, items)
    if isinstance(items, arrays.Proxy) and not isinstance(items, arrays.Scalar):
        summed = library_calls.apply(machine, np.sum, [items, 0])
        return (
            summed
            if type(start) is int and not start
            else objects.binary(machine, operator.add, start, summed)
        )
    return run(machine, builtin.total, items, start)


def _over_a_list(written: Any) -> Callable[..., Any]:
    def intrinsic(machine: Machine, items: Any = None, *args: Any, **keywords: Any) -> Any:
        axis = [*args, *keywords.values(), None][0]
        if id(items) in machine.ragged and len(args) + len(keywords) < 2 and axis in (None, 0):
            return run(machine, written, items, *args, **keywords)
        return NotImplemented

    return intrinsic


stands_for(np.sum)(_over_a_list(builtin.numpy_total))
stands_for(np.mean)(_over_a_list(builtin.numpy_mean))


def _as_array(machine: Machine, items: Any = None, *args: Any, **keywords: Any) -> Any:
    if args or keywords or not library_calls.is_long_and_ragged(machine, items):
        return NotImplemented
    return library_calls.as_selection(items)


stands_for(np.array, np.asarray)(_as_array)


def _any_or_all(function: Any, of_array: Any, written: Any) -> Callable[..., Any]:
    def intrinsic(machine: Machine, items: Any) -> Any:
        if _is_plain(machine, items):
            return natively(function, items)
        if isinstance(items := _shadowed(machine, items), arrays.Array) and items.ndim == 1:
            return objects.truth(machine, of_array(items))
        return run(machine, written, items)

    return intrinsic


stands_for(any)(_any_or_all(any, np.any, builtin.any_of))
stands_for(all)(_any_or_all(all, np.all, builtin.all_of))


def _is_one_number(value: Any) -> bool:
    if isinstance(value, arrays.Tracer | np.ndarray):
        return value.size == 1 and value.dtype.kind in "bif"
    return isinstance(value, int | float | np.integer | np.floating)


def _extreme(function: Any, of_array: Any, is_better: Any) -> Callable[..., Any]:
    """Return the intrinsic for `max` or `min`."""
    of_two = functools.partial(scalar_maths.extreme_of_two, function is max)

    def intrinsic(machine: Machine, *args: Any, key: Any = None, **default: Any) -> Any:
        """Take the extreme of plain values, of an array, or item by item."""
        items = args if len(args) > 1 else _shadowed(machine, args[0])
        if key is None:
            if _is_plain(machine, items):
                return natively(function, items, **default)
            if isinstance(items, arrays.Array) and items.ndim == 1 and items.size:
                return of_array(items)
            if len(args) == 2 and all(map(_is_one_number, args)):
                return library_calls.apply(machine, function, args, on_tracers=of_two)
            if len(args) == 2:
                return run(machine, builtin.better, *args, is_better)
        defaults = tuple(default.values())
        return run(machine, builtin.extreme, items, function, is_better, key, defaults)

    return intrinsic


stands_for(max)(_extreme(max, np.max, operator.gt))
stands_for(min)(_extreme(min, np.min, operator.lt))


@stands_for(sorted)
def _sorted(machine: Machine, items: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = iteration.listed(machine, items)
    if key is None and not arrays.has_tracer(items):
        return library_calls.apply(machine, sorted, [items], {"reverse": reverse})
    if key is None and len(items) > _FEW and all(map(_is_one_number, items)):
        return iteration.listed(machine, np.sort(arrays.as_tracer(items))[:: -1 if reverse else 1])
    return run(machine, builtin.in_order, items, key=key, reverse=reverse)


@stands_for(np.piecewise)
def _piecewise(machine: Machine, *args: Any, **keywords: Any) -> Any:
    return run(machine, builtin.piecewise, *args, **keywords)


@stands_for(np.fromiter)
def _fromiter(machine: Machine, items: Any, dtype: Any, count: int = -1) -> Any:
    items = iteration.listed(machine, items)
    return library_calls.apply(machine, np.array, [items if count < 0 else items[:count], dtype])


@stands_for(np.nditer)
def _nditer(machine: Machine, array: Any, *args: Any, **keywords: Any) -> Any:
    array = _shadowed(machine, array)
    if args or keywords or np.ndim(array) != 1:
        arrays.refuse("np.nditer with options or on a matrix (loop over np.ndindex)")
    return _iter(machine, array)


def _bisection(function: Any, side: Any) -> Callable[..., Any]:
    def on_tracers(items: Any, value: Any) -> Any:
        return arrays.to_python(np.searchsorted(items, value, side))

    def intrinsic(machine: Machine, *args: Any, **keywords: Any) -> Any:
        is_simple = len(args) == 2 and not keywords and isinstance(args[1], arrays.Scalar)
        return library_calls.apply(
            machine, function, args, keywords, on_tracers if is_simple else None
        )

    return intrinsic


stands_for(bisect.bisect_left)(_bisection(bisect.bisect_left, "left"))
stands_for(bisect.bisect_right)(_bisection(bisect.bisect_right, "right"))
