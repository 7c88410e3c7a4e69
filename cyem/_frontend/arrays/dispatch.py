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
# Each gives a proxy for an array of another type than NumPy's own, or None.
FOREIGN: list[Callable[[Any], Any]] = []
# These give an array in C order, when their arguments are.
_KEEPING_ORDER = (
    np.where,
    np.clip,
    np.stack,
    np.concatenate,
    np.vstack,
    np.hstack,
    np.outer,
    np.roll,
)
ADVICE = "write it with indexing, arithmetic, np.where and sums"


def rule(*functions: Any, shares: bool = False, method: bool = False) -> Callable[[Rule], Rule]:
    """Registers what stands for these functions and, with `method`, for ndarray's namesakes."""

    def register(implementation: Rule) -> Rule:
        for function in functions:
            registry.register(Kind.RULE, function)(implementation)
            if shares:
                _SHARING.add(function)
            if method and hasattr(np.ndarray, function.__name__):
                METHODS[function.__name__] = functools.partial(traced, function)
        return implementation

    return register


def named(*names: str) -> list[Any]:
    """Return those of these functions that this version of NumPy has."""
    return [getattr(np, name) for name in names if name in vars(np)]


def name_of(function: Any) -> str:
    module = getattr(function, "__module__", None) or "numpy" * isinstance(function, np.ufunc)
    name = getattr(function, "__name__", type(function).__name__)
    if module.startswith("scipy") or (
        isinstance(function, np.ufunc) and vars(np).get(name) is not function
    ):
        return f"SciPy's {name}"
    return f"{module.replace('numpy', 'np', 1)}.{name}" if module.startswith("numpy") else name


def guarded(function: Callable[..., Any], name: Any, *args: Any, **options: Any) -> Any:
    """Whatever goes wrong in a rule may have gone right with real arrays, so it is a refusal."""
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
            yield from (proxy for find in FOREIGN if (proxy := find(value)) is not None)


def is_in_c_order(value: Any) -> bool:
    if isinstance(value, Array):
        return len(value.shape) < 2 or (
            value.storages[0].is_in_c_order and value.layout.is_in_c_order
        )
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
    result = function(
        *tracer.plain(tuple(args)), **{k: tracer.plain(v) for k, v in options.items()}
    )

    def taken_back(value: Any) -> Any:
        if type(value) is np.ndarray and not value.flags.writeable:  # a view of an argument
            return may_share(tracer.writable(value), *proxies_in(args))
        return tracer.writable(value)

    return each(taken_back, result)


def _fresh(value: Any, is_ordered: bool = False) -> Any:
    if isinstance(value, Array):
        copy = tracer.new_array(value.parts, value.dtype)
        return copy if is_ordered else of_unknown_order(copy)
    if isinstance(value, tracer.PythonScalar):
        return tracer.Scalar(value.parts, value.dtype)
    return of_unknown_order(tracer.writable(value))


def store(out: Any, result: Any) -> Any:
    """What `out=` does."""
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
    operands = list(proxies_in((*args, *options.values())))
    special = next((value for value in operands if not isinstance(value, Tracer)), None)
    if special is not None:
        result = special.apply_function(function, args, options)  # type: ignore[attr-defined]
    elif rule and function in _SHARING:
        result = rule(*args, **options)
    elif all(value.is_known for value in operands):  # type: ignore[attr-defined]
        result = eagerly(function, args, options)
    elif rule:
        is_ordered = function in _KEEPING_ORDER and all(
            map(is_in_c_order, (*args, *options.values()))
        )
        result = each(functools.partial(_fresh, is_ordered=is_ordered), rule(*args, **options))
    else:
        refuse(f"{name_of(function)}, which is not traced ({ADVICE})")
    return result if out is None else store(out, result)


def traced(function: Any, /, *args: Any, **options: Any) -> Any:
    """Trace `function(*args, **options)`, where tracers may be anywhere among the arguments."""
    return guarded(_apply, function, function, args, options)


def by_rule(function: Any, rule: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Trace a function that returns new arrays, by a rule that was registered under its name."""
    operands = list(proxies_in((*args, *options.values())))
    if (
        all(isinstance(value, Tracer) and value.is_known for value in operands)
        and "output" not in options
    ):
        return guarded(eagerly, function, function, args, options)
    return each(_fresh, guarded(rule, function, *args, **options))


def _attribute(value: Tracer, name: str) -> Any:
    if not value.is_known:
        refuse(f"the attribute .{name} of an array, which is not traced ({ADVICE})")
    member = getattr(tracer.plain(value), name)
    if callable(member):
        return lambda *args, **options: guarded(eagerly, f".{name}", member, args, options)
    return member


HOOKS["function"] = lambda function, args, options: traced(function, *args, **options)
HOOKS["attribute"] = _attribute
