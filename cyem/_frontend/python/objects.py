"""Operators, attributes and subscripts, on any object."""

import functools
import operator
import types
from collections import deque
from typing import Any

import numpy as np

from cyem._frontend import arrays, limits
from cyem._frontend.arrays.masks import Masked, MaskIndex
from cyem._frontend.arrays.shapes import Flat
from cyem._frontend.python import library_calls, memos
from cyem._frontend.python.library_calls import PLAIN, Text, tracers_in
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.merging import Phi
from cyem._frontend.python.polyfills import builtin
from cyem._ir.nodes import Untraceable
from cyem._model.side_effects.places import EMPTY, Attribute, Entry, Place
from cyem._support import libraries

_ARRAYS = (np.ndarray, np.generic, arrays.Proxy)
_KNOWN = PLAIN | {np.ndarray, arrays.Array, arrays.Scalar, arrays.PythonScalar, list, tuple}
_MIRRORED = {"lt": "gt", "gt": "lt", "le": "ge", "ge": "le", "eq": "eq", "ne": "ne"}


class Method:
    """A tracer's method, not yet called."""

    def __init__(self, owner: Any, name: str) -> None:
        self.__self__, self.__name__ = owner, name

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return getattr(self.__self__, self.__name__)(*args, **keywords)


def _own_method(value: Any, name: str) -> Any:
    return None if type(value) in _KNOWN else libraries.own_method(value, name)


def present(machine: Machine, value: Any, error: Exception) -> Any:
    """Return a variable's, attribute's or entry's value, or raise on the paths that lack it."""
    if type(value) is Phi and any(each is EMPTY for _, each in value.alternatives):
        value = value.decided(machine)
    if value is EMPTY:
        raise Thrown(error)
    return value


def unary(machine: Machine, function: Any, value: Any) -> Any:
    if function is tuple:
        return tuple(library_calls.certain(machine, value))
    if method := _own_method(value, f"__{function.__name__}__"):
        return machine.run(method, value)
    return library_calls.apply(machine, function, [value], on_tracers=function)


def binary(machine: Machine, function: Any, a: Any, b: Any) -> Any:
    """Apply a binary operator, by the user's own method if there is one."""
    if type(a) not in _KNOWN or type(b) not in _KNOWN:
        name = function.__name__.rstrip("_")
        forward = _own_method(a, f"__{name}__")
        backward = _own_method(b, f"__{_MIRRORED.get(name, 'r' + name)}__")
        if forward or (backward and not isinstance(a, np.ndarray | arrays.Array)):
            return machine.run(builtin.own_operator, forward, backward, a, b)
    if type(a) is str and function is operator.mod:
        return formatted(machine, function, a, b)
    if isinstance(a, list | tuple) or isinstance(b, list | tuple):
        return library_calls.apply(machine, function, (a, b), on_tracers=_with_nests(function))
    on_tracers = function
    if type(a) not in _KNOWN and not isinstance(a, arrays.Proxy):  # it may not defer to a tracer
        on_tracers = functools.partial(arrays.operate, function.__name__.rstrip("_"))
    return library_calls.apply(machine, function, (a, b), on_tracers=on_tracers)


def _with_nests(function: Any) -> Any:
    def on_tracers(a: Any, b: Any) -> Any:
        if np.ndarray in (type(a), type(b)):  # which would make an array of objects of the other
            return function(arrays.as_tracer(a), arrays.as_tracer(b))
        return function(a, b)

    return on_tracers


def in_place(machine: Machine, function: Any, a: Any, b: Any) -> Any:
    """Apply an augmented assignment, which writes to an array, a list or a set."""
    if isinstance(a, np.ndarray | arrays.Array | Masked):
        return _write(machine, function, a, b)
    if method := _own_method(a, f"__{function.__name__}__"):
        return machine.run(method, a, b)
    if isinstance(a, list | deque) and function is operator.iadd:
        if not isinstance(b, np.ndarray | arrays.Array):  # NumPy would add them up instead
            return machine.run(builtin.extended, a, b)
    elif type(a) in _KNOWN - {list} or not hasattr(a, f"__{function.__name__}__"):
        pass
    elif not machine.heap.is_private(a):
        arrays.refuse(f"a change in place to a {type(a).__name__} (make a new one)")
    elif isinstance(a, list | set | dict):
        return natively(function, a, b)
    return binary(machine, getattr(operator, f"__{function.__name__[1:]}__"), a, b)


def writable(machine: Machine, target: Any, *sources: Any) -> Any:
    """Return what to write `sources` to: the target, or the tracer that takes an array's place."""
    if not isinstance(target, np.ndarray):
        return target
    return machine.heap.writable(target, bool(tracers_in(machine, *sources)))


def _write(machine: Machine, function: Any, target: Any, *args: Any) -> Any:
    """Apply an operator that writes to its first operand, an array."""
    operands = writable(machine, target, *args), *args
    return library_calls.apply(machine, function, operands, on_tracers=function, is_write=True)


def formatted(machine: Machine, function: Any, *args: Any, **keywords: Any) -> Any:
    is_traced = tracers_in(machine, *args, *keywords.values())
    return Text() if is_traced else library_calls.apply(machine, function, args, keywords)


def truth(machine: Machine, value: Any) -> Any:
    """Return a value's truth, as a Python bool or a tracer for one."""
    value = machine.heap.shadowed(value)
    if isinstance(value, arrays.Tracer):
        if value.size != 1:
            raise Thrown(ValueError("the truth value of an array is ambiguous"))
        return arrays.to_python(arrays.truth(value), bool)
    if id(value) in machine.ragged:
        return machine.run(builtin.has_items, value)
    if method := _own_method(value, "__bool__"):
        return machine.run(builtin.truth_of, method, value)
    return natively(bool, value)


def check_keys(entries: dict[Any, Any]) -> None:
    if Phi in map(type, entries.values()):
        arrays.refuse("a dict whose keys depend on a branch (give it every key beforehand)")


def contains(machine: Machine, container: Any, item: Any) -> Any:
    if type(container) in (list, tuple) and arrays.has_tracer((container, item)):
        if len(container) <= limits.ALTERNATIVES:
            return machine.run(builtin.contains, container, item)
    elif isinstance(container, dict | set | range) and type(item) in PLAIN:
        if isinstance(container, dict) and type(value := container.get(item)) is Phi:
            return value.decided(machine) is not EMPTY
        return item in container
    return library_calls.apply(machine, operator.contains, (container, item))


# Attributes


def get_attribute(machine: Machine, owner: Any, name: str) -> Any:
    """Read an attribute, interpreting the user's properties and `__getattr__`."""
    kind = type(owner)
    if kind is types.ModuleType:
        return natively(getattr, owner, name)
    if isinstance(owner, _ARRAYS):
        return _array_attribute(machine, owner, name)
    member = getattr(kind, name, None)
    if type(member) is property and libraries.is_interpreted(member.fget):
        return machine.run(member.fget, owner)
    if name not in getattr(owner, "__dict__", ()):
        may_see_tracers = machine.heap.allocation(owner) or machine.heap.has_writes
        if type(member) is functools.cached_property and may_see_tracers:
            return machine.run(builtin.cached, member.func, owner, name)
        if fallback := member is None and _own_method(owner, "__getattr__"):
            return machine.run(fallback, owner, name)
    return library_calls.call_plain(machine, getattr, (owner, name))


def _array_attribute(machine: Machine, owner: Any, name: str) -> Any:
    owner = machine.heap.shadowed(owner)
    if not isinstance(owner, arrays.Proxy):
        return library_calls.call_plain(machine, getattr, (owner, name))
    member = getattr(arrays.plain_type(owner), name, None)
    if member is None and isinstance(owner, arrays.Tracer):
        raise Thrown(AttributeError(f"{arrays.plain_type(owner).__name__} has no {name!r}"))
    if callable(member):
        return Method(owner, name)
    return library_calls.apply(machine, getattr, (owner, name), on_tracers=getattr)


def set_attribute(machine: Machine, owner: Any, name: str, value: Any) -> Any:
    """Assign an attribute, interpreting the user's properties and `__setattr__`."""
    member = getattr(type(owner), name, None)
    if method := _own_method(owner, "__setattr__"):
        return machine.run(method, owner, name, value)
    if type(member) is property and libraries.is_interpreted(member.fset):
        return machine.run(member.fset, owner, value)
    if isinstance(owner, _ARRAYS):
        if name in ("shape", "dtype") and machine.guard.sides:
            arrays.refuse(f"a change of an array's {name} within a branch (make a new array)")
        return _write(machine, setattr, owner, name, value)
    return store(machine, owner, name, value)


def store(machine: Machine, owner: Any, name: str, value: Any) -> None:
    """Do what object.__setattr__ does, and log the write."""
    member = getattr(type(owner), name, None)
    place: Place = Attribute(owner, name)
    if hasattr(type(member), "__set__") and type(member) is not types.MemberDescriptorType:
        arrays.refuse(f"an assignment to the {name} of a {type(owner).__name__} (make a new one)")
    if type(owner) is types.ModuleType:
        place = Entry(vars(owner), name)
    natively(machine.heap.write, place, value)


# Subscripts


def get_item(machine: Machine, owner: Any, key: Any) -> Any:
    """Return `owner[key]`, where the key may be traced."""
    if method := _own_method(owner, "__getitem__"):
        return machine.run(method, owner, key)
    if isinstance(owner, arrays.PythonScalar):
        raise Thrown(TypeError("a number is not subscriptable"))
    if isinstance(owner, list | tuple | dict | deque):
        owner = library_calls.certain(machine, owner)
        traced: list[Any] = []
        key = library_calls.resolved(machine, key, traced)
        if not traced:
            if hasattr(owner, "__missing__") and key not in owner:
                machine.heap.touch(Entry(owner, key))
            return library_calls.call_plain(machine, operator.getitem, (owner, key))
        return _looked_up(machine, owner, key, all(map(machine.timeline.covers, traced)))
    if library_calls.is_long_and_ragged(machine, key):
        return library_calls.as_selection(key, library_calls.resolved(machine, owner, []))
    is_an_end = type(owner) is MaskIndex and type(key) is int and key in (0, -1)
    if is_an_end and owner.mask.ndim == 1 and not machine.timeline.covers(owner.mask):
        return _end_of(machine, owner.mask, is_last=key == -1)
    on_tracers = operator.getitem if isinstance(owner, arrays.Proxy) else _item_of
    return library_calls.apply(machine, operator.getitem, (owner, key), on_tracers=on_tracers)


def _end_of(machine: Machine, mask: Any, is_last: bool) -> Any:
    """The first or the last index at which a mask holds."""
    if not machine.is_true(np.any(mask)):
        raise Thrown(IndexError("no entry is selected"))
    return len(mask) - 1 - np.argmax(mask[::-1]) if is_last else np.argmax(mask)


def _item_of(owner: Any, key: Any) -> Any:
    return (operator.getitem if isinstance(owner, arrays.Proxy) else arrays.getitem)(owner, key)


def _looked_up(machine: Machine, owner: Any, key: Any, is_time: bool) -> Any:
    """The item of a Python container, at a key that is traced."""
    is_numeric = not isinstance(owner, dict) and all(
        isinstance(item, int | float | np.number | arrays.Scalar) for item in owner
    )
    try:
        if is_numeric:
            return library_calls.apply(machine, operator.getitem, (owner, key), on_tracers=_item_of)
        if hasattr(owner, "__missing__"):
            raise Untraceable("a defaultdict with a key that is traced (use a list or an array)")
        # The items may be or hold mutable arrays, so each must be the very object, or a table.
        if is_time and not _may_change(machine, owner):
            return library_calls.apply(machine, owner.__getitem__, [key])
    except limits.TooLarge:
        raise
    except Untraceable:
        if hasattr(owner, "__missing__"):
            raise
    if isinstance(key, arrays.Scalar) and not is_time:
        keys = list(owner) if isinstance(owner, dict) else range(-len(owner), len(owner))
        if len(keys) <= limits.ALTERNATIVES and not machine.is_in_try:
            return machine.run(builtin.looked_up, owner, keys, key)
    key = library_calls.concretise(machine, key)
    return library_calls.call_plain(machine, operator.getitem, (owner, key))


def _may_change(machine: Machine, owner: Any) -> bool:
    items = owner.values() if isinstance(owner, dict) else owner
    return bool(tracers_in(machine, *items)) or machine.heap.allocation(owner) is not None


def set_item(machine: Machine, owner: Any, key: Any, value: Any) -> Any:
    """Perform `owner[key] = value`, and log the write."""
    heap = machine.heap
    if isinstance(owner, np.ndarray | arrays.Proxy | Flat):
        return _write(machine, operator.setitem, owner, key, value)
    if method := _own_method(owner, "__setitem__"):
        return machine.run(method, owner, key, value)
    if not isinstance(owner, list | dict | deque):
        viewed = owner.base if isinstance(owner, np.flatiter) else getattr(owner, "obj", owner)
        if isinstance(owner, np.flatiter) and writable(machine, viewed, key, value) is not viewed:
            return set_item(machine, heap.shadowed(viewed).flat, key, value)
        if arrays.has_tracer((key, value)) or not heap.is_private(viewed):
            arrays.refuse(f"a write into a {type(viewed).__name__} (use an ndarray)")
        return library_calls.apply(machine, operator.setitem, (owner, key, value), is_write=True)
    if memos.applies(machine, owner, key, value):
        return memos.write(machine, owner, key, value)
    key = library_calls.concretise(machine, key)
    touch_item(machine, owner, key)
    if type(key) is slice:
        value = library_calls.certain(machine, heap.shadowed(value))
    return natively(operator.setitem, owner, key, value)


def touch_item(machine: Machine, owner: Any, key: Any) -> None:
    """Save an item of a container, before a write to it."""
    if isinstance(owner, dict):
        natively(hash, key)
        machine.heap.touch(Entry(owner, key))
    elif id(owner) in machine.ragged:
        arrays.refuse("a change to a list whose length depends on the state (use a mask)")
    else:
        machine.heap.touch_contents(owner)
