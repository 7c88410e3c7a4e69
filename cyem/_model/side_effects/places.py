"""The locations in the user's objects that hold state, each of which can be read and put back."""

import contextlib
import functools
import operator
import random
import types
from collections.abc import Collection
from types import CellType, MemberDescriptorType
from typing import Any

import numpy as np

IMMUTABLE = frozenset({int, float, complex, bool, str, bytes, type(None), np.float64, np.int64})
LAZY_IMPORT = getattr(types, "LazyImportType", None)  # from Python 3.15


class _Empty:
    """An unbound variable, a missing entry, or a stack slot that CPython leaves null."""


EMPTY: Any = _Empty()


def resolved(value: Any) -> Any:
    """Return what a `lazy import` stands for, or the value itself if it is none or fails."""
    if type(value) is LAZY_IMPORT:
        with contextlib.suppress(Exception):
            return value.resolve()
    return value


def _is_same(first: Any, second: Any) -> bool:
    if first is not second:  # the first use of a lazy import changes nothing
        first, second = resolved(first), resolved(second)
    kind = type(first)
    return first is second or (kind is type(second) and kind in IMMUTABLE and first == second)


def _are_same(first: Collection[Any], second: Collection[Any]) -> bool:
    if len(first) != len(second):
        return False
    return all(map(operator.is_, first, second)) or all(map(_is_same, first, second))


class Place:
    """A location that holds a value. EMPTY stands for none."""

    def __init__(self, owner: Any, key: Any = None) -> None:
        self.owner, self.key = owner, key
        self.name = (type(self), id(owner), key)

    def get(self) -> Any:
        """Return what it holds, in a form that later writes to this place do not change."""
        raise NotImplementedError

    def put(self, value: Any) -> None:
        raise NotImplementedError

    def holds(self, value: Any) -> bool:
        return _is_same(self.get(), value)


class Entry(Place):
    """One entry of a dict, such as a global variable."""

    def get(self) -> Any:
        return dict.get(self.owner, self.key, EMPTY)

    def put(self, value: Any) -> None:
        if value is EMPTY:
            self.owner.pop(self.key, None)
        else:
            self.owner[self.key] = value


class Attribute(Place):
    """One attribute of an object or a class, past any `__setattr__` that the user wrote."""

    def get(self) -> Any:
        is_slot = type(getattr(type(self.owner), self.key, None)) is MemberDescriptorType
        if hasattr(self.owner, "__dict__") and not is_slot:
            return vars(self.owner).get(self.key, EMPTY)
        try:
            return object.__getattribute__(self.owner, self.key)
        except (AttributeError, ValueError):
            return EMPTY

    def put(self, value: Any) -> None:
        base: Any = type if isinstance(self.owner, type) else object
        if value is not EMPTY:
            base.__setattr__(self.owner, self.key, value)
        elif self.get() is not EMPTY:
            base.__delattr__(self.owner, self.key)


def in_cell(cell: CellType) -> Place:
    """Return the place of a closure's variable."""
    return Attribute(cell, "cell_contents")


class Contents(Place):
    """The items of a list, a deque, a set or a bytearray."""

    def get(self) -> Any:
        return tuple(self.owner)

    def put(self, value: Any) -> None:
        self.owner.clear()
        (self.owner.update if isinstance(self.owner, set) else self.owner.extend)(value)

    def holds(self, value: Any) -> bool:
        return _are_same(self.owner, value)


class Items(Place):
    """All the entries of a dict."""

    def get(self) -> Any:
        return dict(self.owner)

    def put(self, value: Any) -> None:
        self.owner.clear()
        for key, item in value.items():  # a Counter's update would add
            self.owner[key] = item

    def holds(self, value: Any) -> bool:
        return _are_same(self.owner, value) and _are_same(self.owner.values(), value.values())


class NamedAttributes(Place):
    """The attributes of an object, a class or a module that some code names.

    Its others may be changing on another thread. A cached property is no state, and may stay.
    """

    def __init__(self, owner: Any, names: Collection[str]) -> None:
        super().__init__(owner)
        self._names = names

    def get(self) -> Any:
        kind, attributes = type(self.owner), vars(self.owner)
        return {
            name: attributes[name]
            for name in list(attributes)
            if name in self._names or "setattr" in self._names
            if type(getattr(kind, name, None)) is not functools.cached_property
        }

    def put(self, value: Any) -> None:
        now = self.get()
        for name in now.keys() | value.keys():
            if now.get(name, EMPTY) is not value.get(name, EMPTY):
                attribute(self.owner, name).put(value.get(name, EMPTY))

    def holds(self, value: Any) -> bool:
        now = self.get()
        return now.keys() == value.keys() and all(_is_same(now[n], value[n]) for n in now)


def attribute(owner: Any, name: str) -> Place:
    """Return the place of an entry of `vars(owner)`, past any property of that name."""
    return Attribute(owner, name) if isinstance(owner, type) else Entry(vars(owner), name)


class Elements(Place):
    """The numbers in an array."""

    def get(self) -> Any:
        return np.array(self.owner, subok=False)

    def put(self, value: Any) -> None:
        np.asarray(self.owner)[...] = value

    def holds(self, value: Any) -> bool:
        now = np.asarray(self.owner)
        if now.dtype.kind in "biuf" and now.itemsize <= 8:  # as bits, so that NaN equals NaN
            return np.array_equal(now.view(f"u{now.itemsize}"), value.view(f"u{now.itemsize}"))
        return bool(now.tobytes() == value.tobytes())


class Table(Place):
    """The data of a pandas Series or DataFrame."""

    def get(self) -> Any:
        return self.owner.copy()

    def put(self, value: Any) -> None:
        vars(self.owner).update(vars(value.copy()))

    def holds(self, value: Any) -> bool:
        return bool(self.owner.equals(value))


class GeneratorState(Place):
    """The position of a random generator in its stream."""

    def get(self) -> Any:
        owner = self.owner
        if isinstance(owner, random.Random):
            return owner.getstate()
        return owner.get_state(False) if isinstance(owner, np.random.RandomState) else owner.state

    def put(self, value: Any) -> None:
        owner = self.owner
        if isinstance(owner, random.Random):
            owner.setstate(value)
        elif isinstance(owner, np.random.RandomState):
            owner.set_state(value)
        elif isinstance(owner, np.random.SeedSequence):
            type(owner).__init__(owner, **value)  # its count of children cannot be assigned
        else:
            owner.state = value

    def holds(self, value: Any) -> bool:
        return bool(_comparable(self.get()) == _comparable(value))


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return {name: _comparable(part) for name, part in state.items()}
    return state.tobytes() if isinstance(state, np.ndarray) else state
