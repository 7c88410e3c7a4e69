"""Types, attributes, messages, and the functions that call the user's code."""

import contextlib
import copy
import functools
import itertools
import math
import operator
import sys
import warnings
from types import CellType, FunctionType
from typing import Any

import numpy as np

from cyem._frontend import arrays, registry
from cyem._frontend.python import iteration, library_calls, objects
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.polyfills import Polyfill, builtin
from cyem._frontend.registry import Kind, intrinsic
from cyem._model.side_effects.places import EMPTY, in_cell
from cyem._support import libraries


class _NoContext:
    """A context manager that does nothing, in place of one that only silences warnings."""


def check_context(context: Any) -> None:
    if not isinstance(context, _NoContext | contextlib.nullcontext):
        arrays.refuse(f"a with statement on a {type(context).__name__} (move it outside)")


def _formatting(function: Any) -> Any:
    return lambda machine, *args: objects.formatted(machine, function, *args)


def _interpreting(function: Any) -> Any:
    return lambda machine, *args, **keywords: machine.run(function, *args, **keywords)


def _by_own_method(name: str) -> Any:
    def call(machine: Machine, *args: Any, **keywords: Any) -> Any:
        method = args and libraries.own_method(args[0], name)
        return machine.run(method, *args, **keywords) if method else NotImplemented

    return call


_SIMPLE: dict[Any, Any] = {
    map: _interpreting(builtin.mapped),
    filter: _interpreting(builtin.filtered),
    functools.reduce: _interpreting(builtin.reduced),
    itertools.starmap: _interpreting(builtin.starmapped),
    itertools.accumulate: _interpreting(builtin.accumulated),
    math.prod: _interpreting(builtin.product),
    np.apply_along_axis: _interpreting(builtin.along_axis),
    np.piecewise: _interpreting(builtin.piecewise),
    np.frompyfunc: lambda machine, function, *_: np.vectorize(function),
    list: iteration.listed,
    callable: lambda machine, value: callable(value),
    arrays.refuse: lambda machine, operation: arrays.refuse(operation),
    bool: lambda machine, value=False: objects.truth(machine, value),
    setattr: objects.set_attribute,
    object.__setattr__: objects.store,
    operator.getitem: objects.get_item,
    operator.setitem: objects.set_item,
    globals: lambda machine: machine.frames[-1].function.__globals__,
    **{each: _formatting(each) for each in (str, repr, format)},
    **{each: _by_own_method(f"__{each.__name__}__") for each in (abs, float, int, round)},
}
registry.register_all(Kind.INTRINSIC, _SIMPLE)


@intrinsic(operator.iadd, operator.isub, operator.imul, operator.itruediv)
@intrinsic(operator.delitem, delattr)
def _refuse_in_place(machine: Machine, *args: Any) -> None:
    arrays.refuse("a function that changes its argument in place (write the statement)")


@intrinsic(print, warnings.warn)
def _say_nothing(machine: Machine, *args: Any, **keywords: Any) -> None:
    if keywords.get("file") not in (None, sys.stdout, sys.stderr):
        arrays.refuse("a write to a file (use save_at, and write the result)")


@intrinsic(np.errstate, warnings.catch_warnings, warnings.simplefilter, warnings.filterwarnings)
def _silence(machine: Machine, *args: Any, **keywords: Any) -> _NoContext:
    if {"raise", "error", "call", True} & {*args[:1], *keywords.values()}:
        arrays.refuse("warnings that are turned into errors (test for the case with an if)")
    return _NoContext()


@intrinsic(builtin.as_result)
def _as_result(machine: Machine, value: Any) -> Any:
    if isinstance(value, iteration.Generator):
        raise Thrown(TypeError("a generator is not an array"))
    if isinstance(value, Polyfill):
        value = machine.run(type(value).as_array, value)
    value = library_calls.resolved(machine, value, [])
    is_sparse = libraries.package_of(type(value)) == "scipy"
    return value if value is None or is_sparse else arrays.as_tracer(value)


# Types and attributes


@intrinsic(isinstance)
def _isinstance(machine: Machine, value: Any, kinds: Any) -> Any:
    if isinstance(value, Polyfill):
        value.refuse("in isinstance")
    if isinstance(value, arrays.Proxy):
        return natively(issubclass, arrays.plain_type(value), kinds)
    return natively(isinstance, value, kinds)


@intrinsic(type)
def _type(machine: Machine, value: Any, *more: Any) -> Any:
    return natively(type, value, *more) if more else arrays.plain_type(value)


@intrinsic(copy.deepcopy)
def _deepcopy(machine: Machine, value: Any) -> Any:
    copies = {key: shadow.copy() for key, (_, shadow) in machine.heap.shadows.items()}
    value = library_calls.resolved(machine, value, [])
    return library_calls.call_plain(machine, copy.deepcopy, [value, copies])


@intrinsic(getattr)
def _getattr(machine: Machine, owner: Any, name: str, *default: Any) -> Any:
    if default:
        return machine.run(builtin.attribute_or, owner, name, *default)
    return objects.present(machine, objects.get_attribute(machine, owner, name), AttributeError())


@intrinsic(hasattr)
def _hasattr(machine: Machine, owner: Any, name: str) -> Any:
    if isinstance(owner, arrays.Proxy):
        return hasattr(arrays.plain_type(owner), name)
    return machine.run(builtin.has_attribute, owner, name)


@intrinsic(super)
def _super(machine: Machine, *args: Any) -> Any:
    if args:
        return natively(super, *args)
    frame = machine.frames[-1]
    code, first = frame.function.__code__, frame.path.slots[0]
    owner = frame.function.__closure__[code.co_freevars.index("__class__")].cell_contents
    return super(owner, first.cell_contents if code.co_varnames[0] in code.co_cellvars else first)


@intrinsic(locals, vars)
def _variables(machine: Machine, *owner: Any) -> Any:
    if owner:
        attributes = natively(vars, *owner)
        return machine.new(dict(attributes)) if machine.heap.allocation(owner[0]) else attributes
    frame = machine.frames[-1]
    code = frame.function.__code__
    if frame.has_forked:  # merging drops the variables that look unused
        arrays.refuse("locals() or eval among branches (pass a dict of the variables)")
    names = dict.fromkeys((*code.co_varnames, *code.co_cellvars, *code.co_freevars))
    values = (in_cell(v).get() if type(v) is CellType else v for v in frame.path.slots)
    return machine.new({k: v for k, v in zip(names, values, strict=False) if v is not EMPTY})


@intrinsic(eval)
def _eval(machine: Machine, source: Any, scope: Any = None, variables: Any = None) -> Any:
    if scope is None:
        scope = machine.frames[-1].function.__globals__
        variables = _variables(machine) if variables is None else variables
    code = natively(_compiled, source.strip(), "eval") if isinstance(source, str) else source
    return machine.run(FunctionType(code, machine.new({**scope, **(variables or {})})))


@intrinsic(exec)
def _exec(machine: Machine, source: Any, scope: Any = None, *variables: Any) -> Any:
    if scope is None or variables:
        arrays.refuse("exec without one dict for its variables (pass it one)")
    code = natively(_compiled, source, "exec") if isinstance(source, str) else source
    return machine.run(FunctionType(code, scope))


@functools.lru_cache(maxsize=256)
def _compiled(source: str, mode: str) -> Any:
    return compile(source, "<string>", mode)
