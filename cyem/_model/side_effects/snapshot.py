"""Saves all the state that a function can reach, to detect a change of it and to undo that.

A change may be harmless, as in a scratch buffer. Only a trace can show that: see
_frontend/carried_state.py.
"""

import copy
import functools
import io
import itertools
import random
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._model.side_effects import places
from cyem._model.side_effects.code_facts import OUTSIDE_SOURCES, facts_of
from cyem._model.side_effects.places import IMMUTABLE, Place
from cyem._support import checks, libraries
from cyem._support.generators import GENERATORS, GLOBAL_GENERATORS

_MOST_DEPTH = 24
_SMALL_ARRAY_BYTES = 2**16  # a larger array is saved only if some code may write to arrays
_DRAWING = frozenset({"random", "numpy.random", "rvs", "stats", "sample", "resample", "rand"})
_LINKS = ("__func__", "__self__", "__wrapped__", "fget", "pyfunc")

Values = list[tuple[Place, Any]]


class _Reach:
    """The places that are reachable from some roots, through the names that their code uses."""

    def __init__(self, roots: list[Place]) -> None:
        self.names = {"__call__", "__getitem__", "__getattr__", "__init__"}
        self.outside_source: str | None = None
        self.may_write_arrays = self.is_jitted = self.has_jitted_while = False
        known, self._uses_names = -1, True
        while self._uses_names and known < len(self.names):  # a name may lead to more code
            known, self._uses_names = len(self.names), False
            self.saved: Values = []
            self.opaque: list[Place] = []  # they hold an iterator, a file or jitted code
            self._seen: dict[int, Any] = {}
            for root in roots:
                self._visit(self._saved(root), 0)
        self._save_data(list(self._seen.values()))

    def _save_data(self, reached: list[Any]) -> None:
        """Save the states of the generators, and the data of the arrays, that were reached."""
        generators = [each for each in reached if isinstance(each, GENERATORS)]
        # The global generators are slow to read, and most functions never mention them.
        if self.names & _DRAWING:
            generators += GLOBAL_GENERATORS
        if self.is_jitted and generators:
            self.outside_source = "Numba's generator"
        for generator in generators:
            if not isinstance(generator, np.random.Generator | random.SystemRandom):
                self._saved(places.GeneratorState(generator))
        for value in reached:
            if isinstance(value, np.ndarray) and value.flags.writeable:
                if self.may_write_arrays or value.nbytes <= _SMALL_ARRAY_BYTES:
                    self._saved(places.Elements(value))
            elif self.may_write_arrays and libraries.is_pandas_table(value):
                self._saved(places.Table(value))

    def _saved(self, place: Place) -> Any:
        value = place.get()
        self.saved.append((place, value))
        if _is_opaque(value):
            self.opaque.append(place)
        return value

    def _visit(self, value: Any, depth: int) -> None:
        value = places.resolved(value)
        if type(value) in IMMUTABLE or value is places.EMPTY or isinstance(value, np.generic):
            return
        if id(value) in self._seen or depth > _MOST_DEPTH:
            return
        self._seen[id(value)] = value
        try:
            parts = self._parts(value)
        except Exception:  # a proxy that refuses to be looked at
            parts = []
        for part in parts:
            self._visit(part, depth + 1)

    def _parts(self, value: Any) -> Any:
        """Save the places that belong to a value, and return the values that it refers to."""
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, np.ndarray | np.ufunc):
            return []
        if isinstance(value, types.ModuleType | type):
            return self._namespace_parts(value)
        if isinstance(value, random.SystemRandom | Iterator) and not hasattr(value, "write"):
            self.outside_source = f"a {type(value).__name__} object"
        if isinstance(value, GENERATORS):
            return [getattr(value, name, None) for name in ("bit_generator", "seed_seq")]
        if isinstance(value, dict | list | tuple | set | deque | bytearray):
            return self._items(value)
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.BuiltinFunctionType):
            if value.__name__ in OUTSIDE_SOURCES or libraries.package_of(value) in libraries.CLOCKS:
                self.outside_source = value.__name__
        elif source := libraries.jitted_source(value):
            self.is_jitted = True
            self.has_jitted_while |= facts_of(source.__code__).has_while
            return [source]
        return self._object_parts(value)

    def _items(self, container: Any) -> Any:
        """Save a container, and return those of its items that may hold state."""
        items = container
        if isinstance(container, dict):
            items = self._saved(places.Items(container)).values()
        elif not isinstance(container, tuple):
            items = self._saved(places.Contents(container))
        if IMMUTABLE.issuperset(map(type, items)):
            return []
        if isinstance(container, dict):
            keys = [key for key in container if _is_opaque(container[key])]
            self.opaque += [places.Entry(container, key) for key in keys]
        return items

    def _namespace_parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType) and value.__name__ in _DRAWING:
            self.names.add("random")
        owners = value.__mro__ if isinstance(value, type) else [value]
        return [part for owner in owners if _is_users(owner) for part in self._named(owner)]

    def _named(self, owner: Any) -> list[Any]:
        """Return the attributes that some code reached so far could use."""
        self._uses_names = True
        named = self._saved(places.NamedAttributes(owner, self.names))
        self.opaque += [places.attribute(owner, name) for name in named if _is_opaque(named[name])]
        return list(named.values())

    def _object_parts(self, value: Any) -> list[Any]:
        """Save an object's attributes, and return the values that it refers to."""
        kind = type(value)
        package = libraries.package_of(kind)
        if package in ("logging", "pandas"):  # they keep caches of their own
            return []
        attributes = getattr(value, "__dict__", {})
        parts = [getattr(value, n, None) for n in _LINKS if n in attributes or hasattr(kind, n)]
        if package == "scipy":  # its code is not read, and its distributions hold their generators
            entries = [getattr(value, "data", None)] if checks.is_sparse(value) else []
            return [*parts, *entries, *filter(_may_draw, attributes.values())]
        for base in filter(_is_users, kind.__mro__):
            slots = [n for n, v in vars(base).items() if type(v) is types.MemberDescriptorType]
            parts += [self._saved(places.Attribute(value, name)) for name in slots]
        return [*parts, kind, *(self._named(value) if hasattr(value, "__dict__") else ())]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        """Save a function's variables, and return the values that it refers to."""
        if not _is_users(function):
            if function.__name__ in _DRAWING:
                self.names.add("random")
            return []
        code = facts_of(function.__code__)
        self.names |= code.names
        self.may_write_arrays |= code.may_write_arrays
        if code.outside_sources:
            self.outside_source = min(code.outside_sources)
        variables = [places.in_cell(cell) for cell in function.__closure__ or ()]
        variables += [places.Entry(function.__globals__, name) for name in code.globals]
        own = [function.__defaults__, function.__kwdefaults__, function.__dict__]
        return own + [self._saved(variable) for variable in variables]


class _Replayed:
    """An iterator that remembers what it has given, so that those items can be given again."""

    def __init__(self, source: Iterator[Any]) -> None:
        self._source, self.given = source, list[Any]()

    def __iter__(self) -> "_Replayed":
        return self

    def __next__(self) -> Any:
        self.given.append(next(self._source))
        return self.given[-1]

    def rewound(self) -> Iterator[Any]:
        return itertools.chain(self.given, self._source) if self.given else self._source


class Snapshot:
    """The state that is reachable from some places, as it was when this was made."""

    def __init__(self, *roots: Place) -> None:
        self._reach = _Reach(list(roots))
        self._substituted: list[tuple[Place, Any, Any]] = []

    @property
    def needs_substitutes(self) -> bool:
        return bool(self._reach.opaque)

    def values(self) -> list[Any]:
        """Return what its places held."""
        return [value for _, value in self._reach.saved]

    def substitute(self) -> None:
        """Replace what could not be restored or interrupted, until `restore`."""
        for place in self._reach.opaque:
            original = place.get()
            if (substitute := _substitute(original, self._reach.has_jitted_while)) is not original:
                self._substituted.append((place, original, substitute))
                place.put(substitute)

    def _remove_substitutes(self) -> None:
        while self._substituted:
            place, original, substitute = self._substituted.pop()
            if place.get() is substitute:
                place.put(original)

    def changes(self) -> Values:
        """Return the places that have changed since, each with its present value."""
        self._remove_substitutes()
        return [(place, place.get()) for place, old in self._reach.saved if not place.holds(old)]

    def restore(self) -> str | None:
        """Put everything back, and return why the function may have state of its own."""
        advanced = [(p, new) for p, _, new in self._substituted if isinstance(new, _Replayed)]
        changes = {id(place) for place, _ in self.changes()}
        for place, old in self._reach.saved:
            if id(place) in changes:
                place.put(old)
        for place, iterator in advanced:
            place.put(iterator.rewound())
        if source := self._reach.outside_source:
            return f"randomness or state of its own, from {source}"
        return "randomness or state of its own" if changes else None


def _is_opaque(value: Any) -> bool:
    kind = type(value)
    return hasattr(kind, "__next__") or kind.__module__.startswith("numba")


def _substitute(value: Any, has_jitted_while: bool) -> Any:
    """Return what trials use in place of a file, an iterator or jitted code that may not end."""
    if isinstance(value, io.StringIO | io.BytesIO):
        return value if value.closed else copy.copy(value)
    if isinstance(value, io.IOBase):
        if value.closed or value.readable():  # only a log is replaced
            return value
        return io.StringIO() if isinstance(value, io.TextIOBase) else io.BytesIO()
    if source := libraries.jitted_source(value):
        if not has_jitted_while or type(value).__name__ == "GUFunc":
            return value
        return np.vectorize(source) if hasattr(value, "_dispatcher") else source
    return _Replayed(value) if isinstance(value, Iterator) and not _is_users(type(value)) else value


def _is_users(value: Any) -> bool:
    return libraries.is_users_package(libraries.package_of(value))


def _may_draw(value: Any) -> bool:
    is_distribution = type(value).__module__.startswith("scipy.stats")
    return is_distribution or isinstance(value, GENERATORS)
