"""Finds functions with state or randomness of their own, which one trace would freeze."""

import functools
import random
import types
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_DEPTH = 24
_MOST_ITEMS = 200
_MOST_HASHED_BYTES = 2**22
_LIBRARIES = ("builtins", "cyem", "numpy", "scipy", "pandas", "matplotlib")

# What these give cannot be seen in any object that the function holds.
_OUTSIDE_SOURCES = frozenset(
    "default_rng RandomState SeedSequence SystemRandom Random PCG64 Philox SFC64 MT19937 "  # noqa: SIM905
    "urandom secrets uuid4 __next__".split()
)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _is_library(owner: Any) -> bool:
    name = owner.__name__ if isinstance(owner, types.ModuleType) else owner.__module__
    return str(name).partition(".")[0] in _LIBRARIES


class Snapshot:
    """Everything that a function can reach, reduced to values that can be compared."""

    def __init__(self, function: Any) -> None:
        self.values: list[Any] = []
        self.outside_source: str | None = None
        self._seen: dict[int, Any] = {}
        self._names = {"__call__", "__getitem__", "__getattr__"}
        known = -1
        while known < len(self._names):  # each name may lead to code with more names
            known, self.values, self._seen = len(self._names), [], {}
            self._visit(function, 0)
        # The global generators are slow to read, and most functions never mention them.
        if self._names & {"random", "rvs", "stats", "sample"}:
            self.values.append(random.getstate())
            self._visit(np.random.get_state(legacy=False), 0)  # noqa: NPY002

    def _visit(self, value: Any, depth: int) -> None:
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            self.values.append(value if isinstance(value, int | str | bytes) else repr(value))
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

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            small = value.nbytes <= _MOST_HASHED_BYTES
            return [value.shape, zlib.crc32(value.tobytes()) if small else id(value)]
        if isinstance(value, np.random.Generator):
            return [value.bit_generator]
        if isinstance(value, np.random.BitGenerator):
            return [value.state, value.seed_seq]
        if isinstance(value, np.random.SeedSequence):
            return [value.n_children_spawned]
        if isinstance(value, np.random.RandomState):
            return [value.get_state(legacy=False)]
        if isinstance(value, random.SystemRandom | Iterator):
            self.outside_source = f"a {type(value).__name__} object"
            return []
        if isinstance(value, random.Random):
            return [hash(value.getstate())]
        if isinstance(value, dict):
            return [len(value), *list(value.values())[:_MOST_ITEMS]]
        if isinstance(value, list | tuple | set | deque):
            return [len(value), *list(value)[:_MOST_ITEMS]]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.ModuleType | type):
            owners = value.__mro__ if isinstance(value, type) else [value]
            return [part for o in owners if not _is_library(o) for part in self._named(vars(o))]
        if isinstance(value, types.BuiltinFunctionType) and (
            value.__name__ in _OUTSIDE_SOURCES or value.__module__ == "time"
        ):
            self.outside_source = value.__name__
        return self._object_parts(value)

    def _named(self, attributes: Any) -> list[Any]:
        """Only what some code reached so far could use: an object may hold much else."""
        return [attributes[name] for name in sorted(self._names) if name in attributes]

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        links = ("__func__", "__self__", "__wrapped__", "fget", *getattr(kind, "__slots__", ()))
        attributes = getattr(value, "__dict__", {})
        # SciPy's code is not read, and its distributions hold their generators.
        own = attributes if kind.__module__.startswith("scipy") else self._named(attributes)
        return [*(getattr(value, name, None) for name in links), kind, own]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        if _is_library(function):
            return []
        names = set(_names(function.__code__))
        self._names |= names
        if sources := names & _OUTSIDE_SOURCES:
            self.outside_source = min(sources)
        parts = [function.__defaults__, function.__kwdefaults__, function.__dict__]
        for cell in function.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:  # not yet bound
                parts.append(None)
        return parts + [function.__globals__.get(name) for name in sorted(names)]

    def own_state(self, later: "Snapshot") -> str | None:
        """Why the function is not a pure one, judging from before and after some calls."""
        if self.outside_source:
            return f"randomness or state of its own, from {self.outside_source}"
        return None if self.values == later.values else "randomness or state of its own"
