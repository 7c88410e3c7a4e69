"""Finds state or randomness of a function's own, from what real calls do to what it can reach.

A change may be harmless, as in a scratch buffer. Only a trace can show that: see leftovers.py.
"""

import dis
import functools
import itertools
import random
import types
import zlib
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cyem._ir.nodes import Untraceable
from cyem._support import libraries

_MOST_DEPTH = 24
_MOST_HASHED_BYTES = 2**16  # a larger array is summed
_SIMPLE = frozenset({int, float, complex, bool, str, bytes, type(None), np.float64, np.int64})

# What these give cannot be seen in any object that the function holds.
_MAKERS = frozenset(
    ["default_rng", "RandomState", "SeedSequence", "Random", "PCG64", "Philox", "SFC64", "MT19937"]
)
_OUTSIDE = _MAKERS | libraries.CLOCK_NAMES | libraries.TIMERS | {"secrets", "uuid4", "__next__"}
_DRAWING = frozenset({"random", "numpy.random", "rvs", "stats", "sample", "resample", "rand"})
_WRITING = frozenset(
    [
        "out",
        "output",
        "fill",
        "sort",
        "put",
        "at",
        "copyto",
        "place",
        "putmask",
        "shuffle",
        "fill_diagonal",
    ]
)


class Stateful(Untraceable):
    """What the function returns may depend on its earlier calls."""


class _Code(NamedTuple):
    names: frozenset[str]
    globals: tuple[str, ...]
    outside: frozenset[str]  # names of sources of randomness or state
    may_write: bool  # into an array


@functools.lru_cache(maxsize=1024)
def _read(code: types.CodeType) -> _Code:
    inner = [_read(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    names = frozenset(code.co_names).union(*(each.names for each in inner))
    outside = set().union(*(each.outside for each in inner))
    keywords = {k for each in code.co_consts if type(each) is tuple for k in each if type(k) is str}
    may_write = any(each.may_write for each in inner) or bool(_WRITING & (names | keywords))
    instructions = [each for each in dis.get_instructions(code) if each.opname != "PUSH_NULL"]
    for one, following in itertools.pairwise(instructions):
        may_write |= one.opname in ("STORE_SUBSCR", "STORE_SLICE")
        may_write |= one.opname == "BINARY_OP" and one.argrepr.endswith("=")
        if one.opcode in dis.hasname and one.argval == following.argval == "time":
            outside.add("time")
        if one.opcode in dis.hasname and one.argval in _OUTSIDE:
            is_seeded = following.opname.startswith(("LOAD_CONST", "LOAD_SMALL_INT"))
            if not (one.argval in _MAKERS and is_seeded and following.argval is not None):
                outside.add(one.argval)
    used = {each.argval for each in instructions if each.opname.endswith(("_GLOBAL", "_NAME"))}
    used = used.union(*(each.globals for each in inner))
    return _Code(names, tuple(sorted(used)), frozenset(outside), may_write)


def _digest(array: Any) -> Any:
    if array.nbytes <= _MOST_HASHED_BYTES or array.dtype.hasobject:
        return array.shape, zlib.crc32(array.tobytes())
    if 0 in array.strides:  # broadcast, and perhaps far larger than its memory
        return _digest(array[tuple(slice(None if stride else 1) for stride in array.strides)])
    bits = np.asarray(array).view(f"u{array.itemsize}") if array.itemsize <= 8 else array
    return array.shape, np.add.reduce(bits, None).tobytes()


def _generator_state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, np.random.SeedSequence):
        return generator.n_children_spawned
    bits = getattr(generator, "bit_generator", generator)
    is_legacy = isinstance(generator, np.random.RandomState)
    state = generator.get_state(legacy=False) if is_legacy else bits.state
    inner = [
        np.asarray(part).tobytes() if np.ndim(part) else part for part in state["state"].values()
    ]
    others = [part for part in state.values() if isinstance(part, int | float)]
    return inner, others, getattr(getattr(bits, "seed_seq", None), "n_children_spawned", 0)


class Snapshot:
    """Everything that a function can reach, reduced to values that can be compared."""

    def __init__(self, function: Any) -> None:
        self._outside_source: str | None = None
        self._names = {"__call__", "__getitem__", "__getattr__", "__init__"}
        self._may_write = self._is_jitted = False
        known = -1
        while known < len(self._names):  # each name may lead to code with more names
            known = len(self._names)
            self._values: list[Any] = []
            self._seen: dict[int, Any] = {}
            self._uses_names = False
            self._visit(function, 0)
            if not self._uses_names:
                break
        reached = self._seen.values()
        generators = [each for each in reached if isinstance(each, libraries.GENERATORS)]
        # The global generators are slow to read, and most functions never mention them.
        if self._names & _DRAWING:
            generators += libraries.GLOBAL_GENERATORS
        if self._is_jitted and generators:
            self._outside_source = "Numba's generator"
        self._values += [
            _generator_state(g) for g in generators if type(g) is not random.SystemRandom
        ]
        for array in (each for each in reached if isinstance(each, np.ndarray)):
            is_read = self._may_write or array.nbytes <= _MOST_HASHED_BYTES
            self._values.append(_digest(array) if is_read else id(array))

    def _visit(self, value: Any, depth: int) -> None:
        if type(value) in _SIMPLE or isinstance(value, np.generic):
            self._values.append(value if value == value else "nan")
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
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, np.ndarray):
            return []
        if isinstance(value, types.ModuleType | type):
            return self._namespace_parts(value)
        if isinstance(value, random.SystemRandom | Iterator) and not hasattr(value, "write"):
            self._outside_source = f"a {type(value).__name__} object"
        if isinstance(value, (np.ufunc, *libraries.GENERATORS)):
            return []
        if isinstance(value, dict | list | tuple | set | deque):
            items = tuple(value.values() if isinstance(value, dict) else value)
            is_simple = _SIMPLE.issuperset(map(type, items))
            return [len(items), *([hash(items)] if is_simple else items)]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.BuiltinFunctionType):
            if value.__name__ in _OUTSIDE or libraries.package_of(value) in libraries.CLOCKS:
                self._outside_source = value.__name__
        elif source := libraries.jitted_source(value):
            self._is_jitted = True
            return [source]
        return self._object_parts(value)

    def _namespace_parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType) and value.__name__ in _DRAWING:
            self._names.add("random")
        owners = value.__mro__ if isinstance(value, type) else [value]
        own = [owner for owner in owners if not libraries.is_library(owner) and not _is_ours(owner)]
        return [part for owner in own for part in self._named(vars(owner))]

    def _named(self, attributes: Any) -> list[Any]:
        """Only what some code reached so far could use: an object may hold much else."""
        self._uses_names = True
        return [attributes[name] for name in sorted(self._names) if name in attributes]

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        package = libraries.package_of(kind)
        if package in ("logging", "pandas"):  # they keep caches of their own
            return []
        links = ("__func__", "__self__", "__wrapped__", "fget", "pyfunc")
        attributes = getattr(value, "__dict__", {})
        names = (*links, *getattr(kind, "__slots__", ()))
        parts = [getattr(value, n, None) for n in names if n in attributes or hasattr(kind, n)]
        if package == "scipy":  # its code is not read, and its distributions hold their generators
            held = [each for each in attributes.values() if not isinstance(each, np.ndarray)]
            return [*parts, *(each for each in held if _may_draw(each))]
        lasting = {
            name: each
            for name, each in attributes.items()
            if type(getattr(kind, name, None)) is not functools.cached_property
        }
        return [*parts, kind, *self._named(lasting)]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        if libraries.is_library(function) or _is_ours(function):
            if function.__name__ in _DRAWING:
                self._names.add("random")
            return []
        code = _read(function.__code__)
        self._names |= code.names
        self._may_write |= code.may_write
        if code.outside:
            self._outside_source = min(code.outside)
        parts = [function.__defaults__, function.__kwdefaults__, function.__dict__ or None]
        for cell in function.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:  # not yet bound
                parts.append(None)
        return parts + [function.__globals__.get(name) for name in code.globals]

    def differs_from(self, later: "Snapshot") -> bool:
        return self._values != later._values

    def own_state(self, later: "Snapshot") -> str | None:
        """Why the function may not be a pure one, judging from before and after some calls."""
        if self._outside_source:
            return f"randomness or state of its own, from {self._outside_source}"
        return "randomness or state of its own" if self.differs_from(later) else None


def _is_ours(value: Any) -> bool:
    return libraries.package_of(value) == "cyem"


def _may_draw(value: Any) -> bool:
    return isinstance(value, libraries.GENERATORS) or type(value).__module__.startswith(
        "scipy.stats"
    )
