"""The functions that go through a sequence."""

import bisect
import math
import operator
from functools import partial
from typing import Any

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.arrays import masks
from cyem._frontend.python import iteration, library_calls, objects, scalar_maths
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.polyfills import builtin
from cyem._frontend.registry import Kind, intrinsic, register_all
from cyem._support import libraries

_FEW = 16  # items, to sort by comparing each pair


def _is_plain(machine: Machine, value: Any) -> bool:
    """Whether it is a sequence of plain numbers, which Python can be left to go through."""
    if type(value) is np.ndarray:
        return machine.heap.shadowed(value) is value and value.dtype != object
    return type(value) is range or (
        type(value) in (list, tuple) and library_calls.PLAIN.issuperset(map(type, value))
    )


@intrinsic(len)
def _len(machine: Machine, value: Any) -> Any:
    if id(value) in machine.ragged:
        return machine.run(builtin.count, value)
    if isinstance(value, arrays.Scalar):
        raise Thrown(TypeError("a number has no len()"))
    if method := libraries.own_method(value, "__len__"):
        return machine.run(method, value)
    if isinstance(value, dict):
        objects.check_keys(value)
    if isinstance(value, masks.Masked | masks.MaskIndex):
        return value.length()
    return natively(len, value)


@intrinsic(tuple)
def _tuple(machine: Machine, items: Any = ()) -> Any:
    items = items if type(items) is list else iteration.listed(machine, items)
    return tuple(library_calls.certain(machine, items))


@intrinsic(zip)
def _zip(machine: Machine, *sequences: Any, strict: bool = False) -> Any:
    iterators = [iteration.for_libraries(machine, each) for each in sequences]
    return machine.new(zip(*iterators, strict=strict))


@intrinsic(enumerate)
def _enumerate(machine: Machine, items: Any, start: int = 0) -> Any:
    return machine.new(enumerate(iteration.for_libraries(machine, items), start))


@intrinsic(iter)
def _iter(machine: Machine, items: Any) -> Any:
    return machine.new(iteration.for_libraries(machine, items))


@intrinsic(reversed)
def _reversed(machine: Machine, items: Any) -> Any:
    items = library_calls.certain(machine, machine.heap.shadowed(items))
    return machine.new(natively(reversed, items))


@intrinsic(next)
def _next(machine: Machine, iterator: Any, *default: Any) -> Any:
    result = machine.run(builtin.first, iterator, *default)
    if type(iterator) is iteration.Generator and iterator.has_branched:
        machine.heap.forget(iterator)  # each path has reached a different place in it
    return result


@intrinsic(sum)
def _sum(machine: Machine, items: Any, start: Any = 0) -> Any:
    if _is_plain(machine, items) and type(start) in library_calls.PLAIN:
        return library_calls.call_plain(machine, sum, (items, start))
    items = machine.heap.shadowed(items)
    if not isinstance(items, arrays.Proxy) or isinstance(items, arrays.Scalar):
        return machine.run(builtin.total, items, start)
    summed = library_calls.apply(machine, np.sum, [items, 0])
    is_zero = type(start) is int and not start
    return summed if is_zero else objects.binary(machine, operator.add, start, summed)


@intrinsic(math.fsum)
def _fsum(machine: Machine, items: Any) -> Any:
    return natively(math.fsum, items) if _is_plain(machine, items) else _sum(machine, items)


def _reduce(written: Any, machine: Machine, items: Any = None, *args: Any, **named: Any) -> Any:
    """Reduce a list that has conditional items, by the function that is `written` out."""
    axis = [*args, *named.values(), None][0]
    if id(items) in machine.ragged and len(args) + len(named) < 2 and axis in (None, 0):
        return machine.run(written, items, *args, **named)
    return NotImplemented


@intrinsic(np.array, np.asarray)
def _as_array(machine: Machine, items: Any = None, *args: Any, **keywords: Any) -> Any:
    if args or keywords or not library_calls.is_long_and_ragged(machine, items):
        return NotImplemented
    return library_calls.as_selection(items)


def _any_or_all(function: Any, machine: Machine, items: Any) -> Any:
    of_array, written = (np.any, builtin.any_of) if function is any else (np.all, builtin.all_of)
    if _is_plain(machine, items):
        return natively(function, items)
    if isinstance(items := machine.heap.shadowed(items), arrays.Array) and items.ndim == 1:
        return objects.truth(machine, of_array(items))
    return machine.run(written, items)


def _is_one_number(value: Any) -> bool:
    if isinstance(value, arrays.Tracer | np.ndarray):
        return value.size == 1 and value.dtype.kind in "bif"
    return isinstance(value, int | float | np.integer | np.floating)


def _extreme(function: Any, machine: Machine, *args: Any, key: Any = None, **default: Any) -> Any:
    """Take the `max` or the `min` of plain values, of an array, or item by item."""
    of_array, is_better = (np.max, operator.gt) if function is max else (np.min, operator.lt)
    items = args if len(args) > 1 else machine.heap.shadowed(args[0])
    if key is None:
        if _is_plain(machine, items):
            return natively(function, items, **default)
        if isinstance(items, arrays.Array) and items.ndim == 1 and items.size:
            return of_array(items)
        if len(args) == 2 and all(map(_is_one_number, args)):
            of_two = partial(scalar_maths.extreme_of_two, function is max)
            return library_calls.apply(machine, function, args, on_tracers=of_two)
        if len(args) == 2:
            return machine.run(builtin.better, *args, is_better)
    return machine.run(builtin.extreme, items, function, is_better, key, tuple(default.values()))


@intrinsic(sorted)
def _sorted(machine: Machine, items: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = iteration.listed(machine, items)
    if key is None and not arrays.has_tracer(items):
        return library_calls.apply(machine, sorted, [items], {"reverse": reverse})
    if key is None and len(items) > _FEW and all(map(_is_one_number, items)):
        return iteration.listed(machine, np.sort(arrays.as_tracer(items))[:: -1 if reverse else 1])
    return machine.run(builtin.in_order, items, key=key, reverse=reverse)


@intrinsic(np.fromiter)
def _fromiter(machine: Machine, items: Any, dtype: Any, count: int = -1) -> Any:
    items = iteration.listed(machine, items)
    return library_calls.apply(machine, np.array, [items if count < 0 else items[:count], dtype])


@intrinsic(np.nditer)
def _nditer(machine: Machine, array: Any, *args: Any, **keywords: Any) -> Any:
    array = machine.heap.shadowed(array)
    if args or keywords or np.ndim(array) != 1:
        arrays.refuse("np.nditer with options or on a matrix (loop over np.ndindex)")
    return _iter(machine, array)


def _bisect(function: Any, machine: Machine, *args: Any, **keywords: Any) -> Any:
    def search(items: Any, value: Any) -> Any:
        side: Any = "left" if function is bisect.bisect_left else "right"
        return arrays.to_python(np.searchsorted(items, value, side))

    is_simple = len(args) == 2 and not keywords and isinstance(args[1], arrays.Scalar)
    return library_calls.apply(machine, function, args, keywords, search if is_simple else None)


_SHARED: dict[Any, Any] = {
    np.sum: partial(_reduce, builtin.numpy_total),
    np.mean: partial(_reduce, builtin.numpy_mean),
    **{each: partial(_any_or_all, each) for each in (any, all)},
    **{each: partial(_extreme, each) for each in (max, min)},
    **{each: partial(_bisect, each) for each in (bisect.bisect_left, bisect.bisect_right)},
}
register_all(Kind.INTRINSIC, _SHARED)
