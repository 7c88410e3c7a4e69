"""What takes the place of Python's built-in functions, and of those that call the user's code."""

import contextlib
import functools
import math
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._trace import arrays, libraries
from cyem._trace.python import iteration, native, objects, scalar_maths, written_out
from cyem._trace.python.machine import Machine, Thrown, natively
from cyem._trace.python.merging import Either

STAND_INS: dict[Any, Callable[..., Any]] = {}  # each takes the machine, then the usual arguments
_FEW = 16  # items, to sort by comparing each pair


class _NoContext:
    """In place of one that only silences warnings."""


def check_context(context: Any) -> None:
    if not isinstance(context, _NoContext | contextlib.nullcontext):
        arrays.refuse(f"a with statement on a {type(context).__name__} (move it outside)")


def _stands_for(*functions: Any) -> Callable[[Any], Any]:
    def register(stand_in: Any) -> Any:
        STAND_INS.update(dict.fromkeys(functions, stand_in))
        return stand_in

    return register


def _run(machine: Machine, function: Any, /, *args: Any, **keywords: Any) -> Any:
    return machine.interpret(machine, function, args, keywords)


def _written_out(function: Any) -> Callable[..., Any]:
    return lambda machine, *args, **keywords: _run(machine, function, *args, **keywords)


def _is_plain(machine: Machine, value: Any) -> bool:
    """Whether it is a sequence of plain numbers, which Python can be left to go through."""
    if type(value) is np.ndarray:
        return machine.heap.shadowed(value) is value and value.dtype != object
    return type(value) is range or (
        type(value) in (list, tuple) and native.PLAIN.issuperset(map(type, value))
    )


def _shadowed(machine: Machine, value: Any) -> Any:
    return machine.heap.shadowed(value) if type(value) is np.ndarray else value


STAND_INS.update(
    {
        map: _written_out(written_out.mapped),
        filter: _written_out(written_out.filtered),
        functools.reduce: _written_out(written_out.reduced),
        math.prod: _written_out(written_out.product),
        np.apply_along_axis: _written_out(written_out.along_axis),
        bool: lambda machine, value=False: objects.truth(machine, value),
        setattr: objects.set_attribute,
        object.__setattr__: objects.store,
        operator.getitem: objects.get_item,
        operator.setitem: objects.set_item,
        globals: lambda machine: machine.frames[-1].function.__globals__,
        **{
            f: functools.partial(lambda f, m, *a: objects.formatted(m, f, *a), f)
            for f in (str, repr, format)
        },
    }
)


@_stands_for(operator.iadd, operator.isub, operator.imul, operator.itruediv, operator.delitem)
def _refuse_in_place(machine: Machine, *args: Any) -> None:
    arrays.refuse("one of the operator module's in-place functions (write the statement)")


@_stands_for(print, warnings.warn)
def _say_nothing(machine: Machine, *args: Any, **keywords: Any) -> None:
    if keywords.get("file") not in (None, sys.stdout, sys.stderr):
        arrays.refuse("a write to a file (use save_at, and write the result)")


@_stands_for(np.errstate, warnings.catch_warnings, warnings.simplefilter, warnings.filterwarnings)
def _silence(machine: Machine, *args: Any, **keywords: Any) -> _NoContext:
    if {"raise", "error", "call", True} & {*args[:1], *keywords.values()}:
        arrays.refuse("warnings that are turned into errors (test for the case with an if)")
    return _NoContext()


@_stands_for(written_out.settled)
def _settled(machine: Machine, value: Any) -> Any:
    if type(value) not in (list, tuple, np.ndarray) and isinstance(value, iteration.Generator):
        raise Thrown(TypeError("a generator is not an array"))
    value = native.resolved(machine, value, [])
    is_sparse = libraries.package_of(type(value)) == "scipy"
    return value if value is None or is_sparse else arrays.as_tracer(value)


# Types and attributes


@_stands_for(isinstance)
def _isinstance(machine: Machine, value: Any, kinds: Any) -> Any:
    if isinstance(value, arrays.StandIn):
        return natively(issubclass, arrays.plain_type(value), kinds)
    return natively(isinstance, value, kinds)


@_stands_for(type)
def _type(machine: Machine, value: Any, *more: Any) -> Any:
    return natively(type, value, *more) if more else arrays.plain_type(value)


@_stands_for(callable)
def _callable(machine: Machine, value: Any) -> bool:
    return callable(value)


@_stands_for(getattr)
def _getattr(machine: Machine, owner: Any, name: str, *default: Any) -> Any:
    if default:
        return _run(machine, written_out.attribute_or, owner, name, *default)
    return objects.present(machine, objects.get_attribute(machine, owner, name), AttributeError())


@_stands_for(hasattr)
def _hasattr(machine: Machine, owner: Any, name: str) -> Any:
    if isinstance(owner, arrays.StandIn):
        return hasattr(arrays.plain_type(owner), name)
    return _run(machine, written_out.has_attribute, owner, name)


@_stands_for(super)
def _super(machine: Machine, *args: Any) -> Any:
    if args:
        return natively(super, *args)
    frame = machine.frames[-1]
    code, first = frame.function.__code__, frame.thread.slots[0]
    owner = frame.function.__closure__[code.co_freevars.index("__class__")].cell_contents
    return super(owner, first.cell_contents if code.co_varnames[0] in code.co_cellvars else first)


@_stands_for(eval)
def _eval(machine: Machine, source: Any, scope: Any = None, variables: Any = None) -> Any:
    frame = machine.frames[-1]
    if scope is None:
        code, scope = frame.function.__code__, frame.function.__globals__
        if code.co_cellvars or code.co_freevars or machine.guard.sides:
            arrays.refuse("eval among closures or branches (pass it a dict of the variables)")
        variables = variables or dict(zip(code.co_varnames, frame.thread.slots, strict=True))
    if isinstance(source, str):
        source = natively(_compiled, source.strip())
    return _run(machine, type(_compiled.__wrapped__)(source, {**scope, **(variables or {})}))


@functools.lru_cache(maxsize=256)
def _compiled(source: str) -> Any:
    return compile(source, "<string>", "eval")


# Sequences


@_stands_for(len)
def _len(machine: Machine, value: Any) -> Any:
    if id(value) in machine.ragged:
        return _run(machine, written_out.count, value)
    if isinstance(value, arrays.Scalar):
        raise Thrown(TypeError("a number has no len()"))
    if method := libraries.own_method(value, "__len__"):
        return _run(machine, method, value)
    if isinstance(value, dict) and Either in map(type, value.values()):
        arrays.refuse("a dict whose keys depend on a branch (give it every key beforehand)")
    if isinstance(value, arrays.StandIn) and not isinstance(value, arrays.Tracer):
        return getattr(value, "length", value.__len__)()  # type: ignore[attr-defined]
    return natively(len, value)


@_stands_for(list)
def _list(machine: Machine, items: Any = ()) -> Any:
    return iteration.listed(machine, items)


@_stands_for(tuple)
def _tuple(machine: Machine, items: Any = ()) -> Any:
    return tuple(native.certain(machine, items if type(items) is list else _list(machine, items)))


@_stands_for(zip)
def _zip(machine: Machine, *sequences: Any, strict: bool = False) -> Any:
    iterators = [iteration.for_libraries(machine, each) for each in sequences]
    return machine.new(zip(*iterators, strict=strict))


@_stands_for(enumerate)
def _enumerate(machine: Machine, items: Any, start: int = 0) -> Any:
    return machine.new(enumerate(iteration.for_libraries(machine, items), start))


@_stands_for(iter)
def _iter(machine: Machine, items: Any) -> Any:
    return machine.new(iteration.for_libraries(machine, items))


@_stands_for(reversed)
def _reversed(machine: Machine, items: Any) -> Any:
    return machine.new(natively(reversed, native.certain(machine, _shadowed(machine, items))))


@_stands_for(next)
def _next(machine: Machine, iterator: Any, *default: Any) -> Any:
    result = _run(machine, written_out.first, iterator, *default)
    if type(iterator) is iteration.Generator and iterator.has_branched:
        machine.heap.forget(iterator)  # each path has reached a different place in it
    return result


@_stands_for(sum, math.fsum)
def _sum(machine: Machine, items: Any, start: Any = 0) -> Any:
    if _is_plain(machine, items) and type(start) in native.PLAIN:
        return native.call_plain(machine, sum, (items, start))
    items = _shadowed(machine, items)
    if isinstance(items, arrays.StandIn) and not isinstance(items, arrays.Scalar):
        found = native.apply(machine, np.sum, [items, 0])
        return (
            found
            if type(start) is int and not start
            else objects.binary(machine, operator.add, start, found)
        )
    return _run(machine, written_out.total, items, start)


def _over_a_list(function: Any, written: Any) -> Callable[..., Any]:
    def stand_in(machine: Machine, items: Any, *args: Any, **keywords: Any) -> Any:
        axis = [*args, *keywords.values(), None][0]
        if id(items) in machine.ragged and len(args) + len(keywords) < 2 and axis in (None, 0):
            return _run(machine, written, items, *args, **keywords)
        return NotImplemented

    return stand_in


STAND_INS[np.sum] = _over_a_list(np.sum, written_out.numpy_total)
STAND_INS[np.mean] = _over_a_list(np.mean, written_out.numpy_mean)


def _any_or_all(function: Any, of_array: Any, written: Any) -> Callable[..., Any]:
    def stand_in(machine: Machine, items: Any) -> Any:
        if _is_plain(machine, items):
            return natively(function, items)
        if isinstance(items := _shadowed(machine, items), arrays.Array) and items.ndim == 1:
            return objects.truth(machine, of_array(items))
        return _run(machine, written, items)

    return stand_in


STAND_INS[any] = _any_or_all(any, np.any, written_out.any_of)
STAND_INS[all] = _any_or_all(all, np.all, written_out.all_of)


def _is_one_number(value: Any) -> bool:
    if isinstance(value, arrays.Tracer | np.ndarray):
        return value.size == 1 and value.dtype.kind in "bif"
    return isinstance(value, int | float | np.integer | np.floating)


def _extreme(function: Any, of_array: Any, is_better: Any) -> Callable[..., Any]:
    of_two = functools.partial(scalar_maths.extreme_of_two, function is max)

    def stand_in(machine: Machine, *args: Any, key: Any = None, **default: Any) -> Any:
        items = args if len(args) > 1 else _shadowed(machine, args[0])
        if key is None:
            if _is_plain(machine, items):
                return natively(function, items, **default)
            if isinstance(items, arrays.Array) and items.ndim == 1 and items.size:
                return of_array(items)
            if len(args) == 2 and all(map(_is_one_number, args)):
                return native.apply(machine, function, args, on_tracers=of_two)
            if len(args) == 2:
                return _run(machine, written_out.better, *args, is_better)
        defaults = tuple(default.values())
        return _run(machine, written_out.extreme, items, function, is_better, key, defaults)

    return stand_in


STAND_INS[max] = _extreme(max, np.max, operator.gt)
STAND_INS[min] = _extreme(min, np.min, operator.lt)


@_stands_for(sorted)
def _sorted(machine: Machine, items: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = iteration.listed(machine, items)
    if key is None and not arrays.has_tracer(items):
        return native.apply(machine, sorted, [items], {"reverse": reverse})
    if key is None and len(items) > _FEW and all(map(_is_one_number, items)):
        return iteration.listed(machine, np.sort(arrays.as_tracer(items))[:: -1 if reverse else 1])
    return _run(machine, written_out.in_order, items, key=key, reverse=reverse)


@_stands_for(np.piecewise)
def _piecewise(machine: Machine, *args: Any, **keywords: Any) -> Any:
    return _run(machine, written_out.piecewise, *args, **keywords)


@_stands_for(np.fromiter)
def _fromiter(machine: Machine, items: Any, dtype: Any, count: int = -1) -> Any:
    items = iteration.listed(machine, items)
    return native.apply(machine, np.array, [items if count < 0 else items[:count], dtype])
