"""Finds the rule for a NumPy function, and does what all the rules have in common."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from cyem._frontend import registry
from cyem._frontend.arrays import tracer
from cyem._frontend.arrays.proxy import HOOKS, METHODS, Proxy
from cyem._frontend.arrays.refusal import refusals, refuse
from cyem._frontend.arrays.tracer import Array, Tracer
from cyem._frontend.registry import Kind
from cyem._ir.nodes import Untraceable

Rule = TypeVar("Rule", bound=Callable[..., Any])

_SHARING: set[Any] = set()  # functions that return a view, write to an argument, or stay lazy
_JOINS = (np.stack, np.concatenate, np.vstack, np.hstack)
# These give an array in C order, when their arguments are.
_KEEPING_ORDER = (*_JOINS, np.where, np.clip, np.outer, np.roll)
ADVICE = "write it with indexing, arithmetic, np.where and sums"


def rule(*functions: Any, shares: bool = False, method: bool = False) -> Callable[[Rule], Rule]:
    """Register what stands for these functions and, with `method`, for ndarray's namesakes.

    With `shares`, the rule is called on constants too, and its result is not copied.
    """

    def register(implementation: Rule) -> Rule:
        for function in functions:
            registry.register(Kind.RULE, function)(implementation)
            if shares:
                _SHARING.add(function)
            if method and hasattr(np.ndarray, function.__name__):
                METHODS[function.__name__] = functools.partial(traced, function)
        return implementation

    return register


def generic_rule(*functions: Any, **traits: bool) -> Callable[[Rule], Rule]:
    """Register one rule for several functions, which gets the function as its first argument."""

    def register(implementation: Rule) -> Rule:
        for function in functions:
            rule(function, **traits)(functools.partial(implementation, function))
        return implementation

    return register


def named(*names: str) -> list[Any]:
    """Return those of these functions that this version of NumPy has."""
    return [getattr(np, name) for name in names if name in vars(np)]


def name_of(function: Any) -> str:
    """Return what a message calls a library's function."""
    module = getattr(function, "__module__", None) or ""
    name = getattr(function, "__name__", type(function).__name__)
    if isinstance(function, np.ufunc):
        module = "numpy" if vars(np).get(name) is function else "scipy"
    if module.startswith("scipy"):
        return f"SciPy's {name}"
    return f"{module.replace('numpy', 'np', 1)}.{name}" if module.startswith("numpy") else name


def guarded(function: Callable[..., Any], name: Any, *args: Any, **options: Any) -> Any:
    """Call a rule. An error is a refusal, since the call may have gone right with real arrays."""
    try:
        return function(*args, **options)
    except Untraceable as error:
        if error not in refusals.get([]):
            refusals.get([]).append(error)
        raise
    except IndexError:
        raise
    except Exception as error:
        name = name if isinstance(name, str) else name_of(name)
        refuse(f"{name} with these arguments, which gave {error!r} ({ADVICE})")


def proxies_in(values: Iterable[Any]) -> Iterator[Proxy]:
    for value in values:
        if isinstance(value, Proxy):
            yield value
        elif isinstance(value, list | tuple):
            yield from proxies_in(value)
        elif type(value) is np.ndarray and value.dtype == object:
            yield from proxies_in(value.flat)
        elif type(value) is not np.ndarray and hasattr(type(value), "__array_ufunc__"):
            yield from proxies_in([HOOKS["proxy"](value)])


def is_in_c_order(value: Any) -> bool:
    if isinstance(value, Array):
        return value.ndim < 2 or (value.storages[0].is_in_c_order and value.layout.is_in_c_order)
    if isinstance(value, list | tuple):
        return all(map(is_in_c_order, value))
    return not isinstance(value, np.ndarray) or value.flags.c_contiguous


def of_unknown_order(result: Any) -> Any:
    if isinstance(result, Array) and sum(length > 1 for length in result.shape) > 1:
        for storage in result.storages:
            storage.is_in_c_order = False
    return result


def may_share(copy: Any, *originals: Any) -> Any:
    """Notes that NumPy might have given a view of the originals, where `copy` is not one."""
    if isinstance(copy, Array):
        for original in originals:
            for source in original.storages if isinstance(original, Array) else ():
                for storage in copy.storages:
                    storage.may_share(source)
    return copy


def each(function: Callable[[Any], Any], result: Any) -> Any:
    if isinstance(result, list | tuple):
        items = [each(function, item) for item in result]
        return result._make(items) if hasattr(result, "_make") else type(result)(items)
    return function(result)


def eagerly(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Calls the real function, on tracers that depend on no input."""
    options = {name: tracer.plain(value) for name, value in options.items()}
    result = function(*tracer.plain(tuple(args)), **options)

    def as_traced(value: Any) -> Any:
        if type(value) is np.ndarray and not value.flags.writeable:  # a view of an argument
            return may_share(tracer.writable(value), *proxies_in(args))
        return tracer.writable(value)

    return each(as_traced, result)


def _unshared(value: Any, is_ordered: bool = False) -> Any:
    if isinstance(value, Array):
        copy = tracer.new_array(value.parts, value.dtype)
        return copy if is_ordered else of_unknown_order(copy)
    if isinstance(value, tracer.PythonScalar):
        return tracer.Scalar(value.parts, value.dtype)
    return of_unknown_order(tracer.writable(value))


def store(out: Any, result: Any) -> Any:
    """Write a result into an array, as `out=` does."""
    if not isinstance(out, Array):
        refuse("a write into a plain array (start from np.zeros_like(x), or return a new array)")
    result = tracer.as_tracer(result)
    if not np.can_cast(result.dtype, out.dtype, "same_kind"):
        refuse(f"a result of {result.dtype} written into an array of {out.dtype} (make it float)")
    if len(result.shape) > len(out.shape):
        raise ValueError(f"a result of shape {result.shape} does not fit in {out.shape}")
    out[...] = result
    return out


def _apply(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Call a NumPy function by its rule, or eagerly if its arguments are constants."""
    options = dict(options)
    out, rule = options.pop("out", None), registry.find(Kind.RULE, function)
    values = (*args, *options.values())
    operands = list(proxies_in(values))
    special = next((value for value in operands if not isinstance(value, Tracer)), None)
    if special is not None:
        result = special.apply_function(function, args, options)  # type: ignore[attr-defined]
    elif rule and function in _SHARING:
        result = rule(*args, **options)
    elif all(value.is_known for value in operands):  # type: ignore[attr-defined]
        result = eagerly(function, args, options)
    elif rule:
        is_ordered = function in _KEEPING_ORDER and is_in_c_order(values)
        result = each(functools.partial(_unshared, is_ordered=is_ordered), rule(*args, **options))
    else:
        refuse(f"{name_of(function)}, which is not traced ({ADVICE})")
    return result if out is None else store(out, result)


def traced(function: Any, /, *args: Any, **options: Any) -> Any:
    """Trace `function(*args, **options)`, where tracers may be anywhere among the arguments."""
    return guarded(_apply, function, function, args, options)


def by_rule(function: Any, rule: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Trace a function that returns new arrays, by a rule that was registered under its name."""
    operands = proxies_in((*args, *options.values()))
    if "output" not in options and all(isinstance(v, Tracer) and v.is_known for v in operands):
        return guarded(eagerly, function, function, args, options)
    return each(_unshared, guarded(rule, function, *args, **options))


def _attribute(value: Tracer, name: str) -> Any:
    if not value.is_known:
        refuse(f"the attribute .{name} of an array, which is not traced ({ADVICE})")
    member = getattr(tracer.plain(value), name)
    if callable(member):
        return lambda *args, **options: guarded(eagerly, f".{name}", member, args, options)
    return member


HOOKS["function"] = lambda function, args, options: traced(function, *args, **options)
HOOKS["attribute"] = _attribute
