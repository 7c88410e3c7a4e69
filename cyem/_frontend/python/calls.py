"""Decides how each callable is called."""

import functools
import math
import random
import sys
import types
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cyem._frontend import arrays, registry
from cyem._frontend.python import (
    intrinsics,  # noqa: F401, since it registers them
    iteration,
    library_calls,
    objects,
    polyfills,
    scalar_maths,
    tabulation,
    wrappers,
)
from cyem._frontend.python.heap import CONTAINERS
from cyem._frontend.python.library_calls import RANDOMNESS, tracers_in
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.merging import ConditionalItem
from cyem._frontend.python.polyfills import builtin
from cyem._frontend.registry import Kind
from cyem._ir.nodes import Stateful
from cyem._model.side_effects.places import Entry, in_cell
from cyem._support import libraries
from cyem._support.generators import GENERATORS, GLOBAL_GENERATORS

Keywords = Mapping[str, Any]

_LAZY = (zip, enumerate, iter, next, map, filter, any, all, isinstance, type, print)
_MUTATORS = frozenset(
    "append extend insert pop remove clear sort reverse add discard update setdefault popitem "  # noqa: SIM905
    "appendleft extendleft popleft rotate __setitem__ __delitem__ move_to_end difference_update "
    "intersection_update symmetric_difference_update".split()
)
_ARRAY_MUTATORS = frozenset({"fill", "sort", "put", "partition", "resize", "__setitem__"})
_WRITE_THEIR_FIRST = (np.copyto, np.put, np.place, np.putmask, np.fill_diagonal, np.put_along_axis)
_DRAWING_NAMES = frozenset({"rvs", "random", "rand", "random_array", "sample"})
_SEED_NAMES = frozenset({"random_state", "rng", "seed"})
_UNBOUND = (types.MethodDescriptorType, types.WrapperDescriptorType)
_CACHED = type(functools.cache(print))
# These call back from C, and some print whatever goes wrong there.
_SOLVERS = ("scipy.optimize", "scipy.integrate._quadpack", "scipy.integrate._ode")


def takes_lists(function: Any) -> bool:
    """Whether it uses up the iterators that it is given, which must not happen before a fork."""
    if type(function) in (types.FunctionType, types.MethodType, np.ufunc, functools.partial):
        return False
    if any(function is lazy for lazy in _LAZY):
        return False
    return libraries.is_library(function) and libraries.package_of(function) != "itertools"


def as_list_if_iterator(machine: Machine, value: Any) -> Any:
    is_iterator = type(value) not in library_calls.PLAIN and isinstance(value, Iterator)
    return iteration.listed(machine, value) if is_iterator else value


def call(machine: Machine, function: Any, args: Sequence[Any], keywords: Keywords) -> Any:
    """Call any callable: by an intrinsic, by interpreting it, or as a library's."""
    kind = type(function)
    if kind is np.ufunc:
        return _call_library(machine, function, args, keywords)
    if kind is not types.MethodType and libraries.is_library(kind):
        intrinsic = registry.find(Kind.INTRINSIC, function)
        if intrinsic and (result := intrinsic(machine, *args, **keywords)) is not NotImplemented:
            return result
    if libraries.is_interpreted(function):
        return machine.run(function, *args, **keywords)
    if isinstance(function, functools.partial):
        keywords = {**function.keywords, **keywords}
        return call(machine, function.func, [*function.args, *args], keywords)
    if kind is types.MethodType:
        inner = function.__func__
        if libraries.is_interpreted(inner):
            return machine.run(inner, function.__self__, *args, **keywords)
        if type(inner) is _CACHED or libraries.jitted_source(inner):
            return call(machine, inner, [function.__self__, *args], keywords)
    if kind in _UNBOUND and args:
        return call(machine, _bound(machine, function, args[0]), args[1:], keywords)
    if isinstance(function, type):
        return _construct(machine, function, args, keywords)
    if method := libraries.own_method(function, "__call__"):
        return machine.run(method, function, *args, **keywords)
    if not callable(function):
        raise Thrown(TypeError(f"{kind.__name__!r} object is not callable"))
    if kind is _CACHED and tracers_in(machine, *args, *keywords.values()):
        return call(machine, function.__wrapped__, args, keywords)  # a tracer cannot be a key
    if (unwrapped := wrappers.unwrapped(function)) is not None:
        return call(machine, unwrapped, args, keywords)
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ndarray | arrays.Proxy):
        return _call_array_method(machine, owner, function.__name__, args, keywords)
    if isinstance(owner, CONTAINERS):
        return _call_container_method(machine, owner, function, args, keywords)
    if function.__class__ is types.MethodWrapperType and function.__name__ == "__setattr__":
        return objects.store(machine, owner, *args)
    if isinstance(owner, str) and function.__name__ in ("format", "join"):
        return objects.formatted(machine, function, *args, **keywords)
    return _call_library(machine, function, args, keywords)


def _bound(machine: Machine, descriptor: Any, owner: Any) -> Any:
    if isinstance(owner, arrays.Proxy):
        return objects.Method(owner, descriptor.__name__)
    return natively(descriptor.__get__, owner)


def _construct(machine: Machine, kind: Any, args: Sequence[Any], keywords: Keywords) -> Any:
    """Make an instance of a class, interpreting the user's `__init__`."""
    if kind.__name__ == "prange" and libraries.package_of(kind) == "numba":
        kind = range
    if issubclass(kind, BaseException):
        return kind.__new__(kind, *args)
    if libraries.is_library(kind):
        return _call_library(machine, kind, args, keywords)
    initialise = kind.__init__
    if kind.__new__ is not object.__new__:  # a named tuple or an enumeration, say
        if libraries.is_interpreted(initialise):
            arrays.refuse(f"a new {kind.__name__} in each call (make it beforehand)")
        make = library_calls.call_plain if issubclass(kind, tuple) else library_calls.apply
        return make(machine, kind, args, keywords)
    instance = machine.new(natively(object.__new__, kind))
    if initialise is object.__init__:
        return instance
    return machine.run(builtin.constructed, instance, initialise, *args, **keywords)


# Methods


def _call_array_method(
    machine: Machine, owner: Any, name: str, args: Sequence[Any], keywords: Keywords
) -> Any:
    """Call a method of an array or a tracer, which may write to it."""

    def plain(owner: Any, *args: Any, **keywords: Any) -> Any:
        return getattr(owner, name)(*args, **keywords)

    def on_tracers(owner: Any, *args: Any, **keywords: Any) -> Any:
        if not isinstance(owner, arrays.Proxy):
            method = arrays.intercept(getattr(owner, name))
            return (method or getattr(arrays.as_tracer(owner), name))(*args, **keywords)
        return plain(owner, *args, **keywords)

    if name in libraries.IMPURE_NAMES:
        arrays.refuse(f"a call of {name} (move it out of the function)")
    is_write = name in _ARRAY_MUTATORS or keywords.get("out") is not None
    if name in _ARRAY_MUTATORS:
        owner = objects.writable(machine, owner, args)
    keywords = _with_writable_outputs(machine, keywords, (owner, *args))
    return library_calls.apply(machine, plain, (owner, *args), keywords, on_tracers, is_write)


def _call_container_method(
    machine: Machine, owner: Any, method: Any, args: Sequence[Any], keywords: Keywords
) -> Any:
    """Call a method of a list, a dict, a set or a deque."""
    name = method.__name__
    if name in _MUTATORS:
        return mutate(machine, owner, name, args, keywords)
    if name in ("index", "count") and len(args) == 1 and arrays.has_tracer([owner, *args]):
        return machine.run(builtin.index_of if name == "index" else builtin.count_of, owner, *args)
    if name == "copy" and isinstance(owner, list):
        return iteration.listed(machine, owner)
    if isinstance(owner, dict):
        objects.check_keys(owner)
        if name == "get" and not arrays.has_tracer(args[0]):
            return natively(method, *args)
        if name == "get":
            return machine.run(builtin.entry_or, owner, *args)
    owner = library_calls.certain(machine, owner)
    return library_calls.apply(machine, getattr(owner, name), args, keywords)


def mutate(machine: Machine, owner: Any, name: str, args: Sequence[Any], keywords: Keywords) -> Any:
    """Call a method that changes a list, a dict, a set or a deque."""
    heap = machine.heap
    base = next(kind for kind in type(owner).__mro__ if libraries.is_library(kind))
    if name == "sort":
        return machine.run(builtin.sort, owner, **keywords)
    if name in ("extend", "extendleft"):
        args = [iteration.listed(machine, args[0])]
        if ConditionalItem in map(type, args[0]):
            machine.ragged[id(owner)] = owner
    elif name != "append" and args:
        args = [library_calls.concretise(machine, args[0]), *args[1:]]
    if not isinstance(owner, dict):
        if name in ("append", "extend", "clear") and not isinstance(owner, deque):
            heap.touch_contents(owner)
        else:
            objects.touch_item(machine, owner, None)
    elif name == "update":
        args, keywords = [natively(dict, *args, **keywords)], {}
        for key in args[0]:
            heap.touch(Entry(owner, key))
    else:
        for key in list(owner) if name in ("clear", "popitem") else args[:1]:
            objects.touch_item(machine, owner, key)
    return natively(getattr(base, name), owner, *args, **keywords)


# Libraries


def _with_writable_outputs(machine: Machine, keywords: Keywords, args: Sequence[Any]) -> Keywords:
    for name in ("out", "output"):
        if (target := keywords.get(name)) is not None:
            sources = (*args, *(value for key, value in keywords.items() if key != name))
            targets = target if type(target) is tuple else (target,)
            outputs = tuple(objects.writable(machine, each, sources) for each in targets)
            keywords = {**keywords, name: outputs if type(target) is tuple else outputs[0]}
    return keywords


def _call_library(machine: Machine, function: Any, args: Sequence[Any], keywords: Keywords) -> Any:
    """Call a library's function, by its polyfill or its formula if it has one."""
    written = None  # which argument it writes to
    if type(function) is np.ufunc:
        written = function.nin if len(args) > function.nin else None
    else:
        polyfill = polyfills.find(function)
        if polyfill and _needs_polyfill(machine, function, [*args, *keywords.values()]):
            return call(machine, polyfill, args, keywords)
        function = _checked(machine, function, args, keywords)
        owner = getattr(function, "__self__", None)
        is_at = type(owner) is np.ufunc and function.__name__ == "at"
        if is_at or any(function is each for each in _WRITE_THEIR_FIRST):
            written = 0
        elif (function is np.dot and len(args) == 3) or (function is np.clip and len(args) == 4):
            written = len(args) - 1
    if written is not None:
        args = list(args)
        args[written] = objects.writable(machine, args[written], args)
    is_write = written is not None
    if keywords:
        is_write |= any(keywords.get(name) is not None for name in ("out", "output"))
        keywords = _with_writable_outputs(machine, keywords, args)
    form = registry.find(Kind.FORMULA, function) if type(function) in (type(abs), type) else None
    if function is builtin.nothing:
        return None
    result = library_calls.apply(machine, function, args, keywords, form, is_write)
    if result is None and machine.guard.sides and not is_write:
        arrays.refuse(tabulation.FOR_EFFECT)
    if form and machine.is_in_try and isinstance(result, arrays.Scalar):
        _raise_as_math_does(machine, function, args, result)
    return result


def _needs_polyfill(machine: Machine, function: Any, values: list[Any]) -> bool:
    if any(isinstance(value, polyfills.Polyfill | iteration.Generator) for value in values):
        return True
    is_known = all(getattr(each, "is_known", False) for each in tracers_in(machine, *values))
    return arrays.intercept(function) is None and not is_known


def _raise_as_math_does(machine: Machine, function: Any, args: Sequence[Any], result: Any) -> None:
    if result.dtype.kind != "f" or getattr(function, "__self__", None) is not math:
        return
    was_finite = functools.reduce(np.logical_and, map(np.isfinite, args))
    if machine.is_true(np.isnan(result) & was_finite):
        raise Thrown(ValueError("math domain error"))
    if machine.is_true(np.isinf(result) & was_finite):
        overflows = function in scalar_maths.OVERFLOWING
        raise Thrown(OverflowError("math range error") if overflows else ValueError("math domain"))


def _checked(machine: Machine, function: Any, args: Sequence[Any], keywords: Keywords) -> Any:
    """Return what to call for a library's function, or refuse one with side effects.

    Both sides of a branch are run, and only once, so a call must have no effect of its own.
    """
    package = libraries.package_of(function)
    name = getattr(function, "__name__", type(function).__name__)
    owner = getattr(function, "__self__", None)
    module = str(getattr(function, "__module__", ""))
    if isinstance(owner, GENERATORS) or module.startswith(("numpy.random", "random")):
        return _seeded(machine, function, owner, [*args, *keywords.values()])
    if package in libraries.CLOCKS or name in libraries.CLOCK_NAMES:
        raise Stateful(f"randomness or state of its own, from {name}")
    if name in _DRAWING_NAMES and all(keywords.get(key) is None for key in _SEED_NAMES):
        raise Stateful(RANDOMNESS)
    if module.startswith(_SOLVERS) and any(_holds_tracers(machine, each) for each in args):
        arrays.refuse(f"scipy's {name} on the state (write its iteration out, or tabulate it)")
    if (owner is sys.stdout or owner is sys.stderr) and name in ("write", "flush"):
        return builtin.nothing
    for value in (owner, *args) if package == "itertools" else (owner,):
        if isinstance(value, Iterator):
            iteration.claim(machine, value)
    if package == "logging":
        return function if name in ("getLogger", "isEnabledFor") else builtin.nothing
    if function is sys.exit or name == "breakpoint" or package in ("_sitebuiltins", "pdb"):
        raise Thrown(SystemExit())
    is_pure = package in libraries.PURE or type(function) is _CACHED
    if not is_pure and not libraries.is_library(function):  # an extension module of the user's
        is_pure = machine.is_on_all_paths
    if name in libraries.IMPURE_NAMES or keywords.get("inplace") or not is_pure:
        advice = "move it out of the function, or use NumPy"
        if package in libraries.ARRAY_FRAMEWORKS:
            advice = "write it with numpy: called path by path, it is thousands of times slower"
        arrays.refuse(f"a call of {package}'s {name} ({advice})")
    return function


def _holds_tracers(machine: Machine, callback: Any) -> bool:
    cells = getattr(callback, "__closure__", None) or ()
    return bool(tracers_in(machine, *(in_cell(cell).get() for cell in cells)))


def _seeded(machine: Machine, function: Any, owner: Any, args: list[Any]) -> Any:
    """Return what to call for a draw. Only a generator that the call seeds repeats its numbers."""
    if arrays.has_tracer(args) and owner is None:
        arrays.refuse("a seed that is traced (draw the numbers beforehand)")
    is_seeded = bool(args) and args[0] is not None
    if function is np.random.seed or function == random.seed:
        if not is_seeded or machine.guard.sides:
            raise Stateful(RANDOMNESS)
        shared = GLOBAL_GENERATORS[function == random.seed]
        machine.generators[shared] = machine.new(natively(type(shared), *args))
        return builtin.nothing
    if not isinstance(owner, GENERATORS):
        if not is_seeded or function is random.SystemRandom:
            raise Stateful(RANDOMNESS)
        return function
    own = machine.generators.get(owner, owner)
    library_calls.claim_generator(machine, own)
    if function.__name__ == "seed" and not is_seeded:
        raise Stateful(RANDOMNESS)
    if arrays.has_tracer(args):
        arrays.refuse("a draw whose parameters are traced (scale a standard draw)")
    return getattr(own, function.__name__)
