"""Looks through the wrappers that cannot take tracers: np.vectorize, and Numba's decorators."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._frontend import arrays, registry
from cyem._frontend.python import library_calls
from cyem._frontend.python.machine import Machine
from cyem._frontend.python.polyfills import builtin
from cyem._ir import nodes as graph
from cyem._ir.nodes import FLOAT, DType, Node
from cyem._ir.operations import OPERATIONS
from cyem._support import libraries

_MOST_UNROLLED = 16  # entries, for each of which a scalar function is traced by itself

Types = Sequence[DType | None]  # None leaves a value as it is


def unwrapped(function: Any) -> Callable[..., Any] | None:
    """Return the user's own function within a wrapper, with the casts that the wrapper makes."""
    if type(function) is np.vectorize and not function.signature:
        types = [np.dtype(each) for each in function.otypes or ()]
        mapped = functools.partial(builtin.elementwise, function.pyfunc, function.excluded)
        return _typed(mapped, [], types)
    if (dtype := _dtype(function)) is not None:
        return dtype.type
    source = libraries.jitted_source(function)
    if source is None or type(function).__name__ == "GUFunc":
        return None
    if hasattr(function, "_dispatcher"):
        loops = [loop.split("->") for loop in function.types] if function._frozen else []
        signatures = [([*map(np.dtype, given)], [np.dtype(result)]) for given, result in loops]
        return _typed(functools.partial(_broadcast, source), *_chosen(signatures))
    is_fixed = not getattr(function, "_can_compile", True)
    declared = function.nopython_signatures if is_fixed else []
    scalars = [([*map(_dtype, each.args)], [_dtype(each.return_type)]) for each in declared]
    return _typed(source, *_chosen(scalars))


def _dtype(kind: Any) -> DType | None:
    """Return the NumPy type of a Numba scalar. An array is never converted."""
    is_scalar = type(kind).__module__ == "numba.core.types.scalars"
    return np.dtype(str(kind)) if is_scalar else None


def _chosen(signatures: list[tuple[Any, Any]]) -> tuple[Types, Types]:
    """Return the signature that Numba would pick for floats: one that takes them, or the last."""
    exact = (each for each in signatures if all(t is None or t == FLOAT for t in each[0]))
    return next(exact, signatures[-1] if signatures else ([], []))


def _typed(function: Callable[..., Any], given: Types, results: Types) -> Callable[..., Any]:
    if all(each is None or each == FLOAT for each in (*given, *results)):
        return function
    return functools.partial(builtin.with_casts, function, given, results)


def _broadcast(function: Any, *args: Any) -> Any:
    """Stands for a Numba ufunc. It is only ever interpreted, by `_trace_once`."""
    raise NotImplementedError


@registry.intrinsic(_broadcast)
def _trace_once(machine: Machine, function: Any, *args: Any) -> Any:
    """Trace a scalar function once, and apply its graph to whole arrays.

    Numba's code has no side effects, so where that fails it can be traced again entry by entry.
    """
    operands = [arrays.as_tracer(library_calls.resolved(machine, arg, [])) for arg in args]
    shape, before = np.broadcast_shapes(*(each.shape for each in operands)), len(machine.failures)
    if np.prod(shape) > _MOST_UNROLLED and all(len(each.parts) == 1 for each in operands):
        inputs = {Node("state", (), detail=object(), dtype=e.node.dtype): e for e in operands}
        scalars = [arrays.Scalar((node,), value.dtype) for node, value in inputs.items()]
        result = machine.run(function, *scalars)
        if isinstance(result, arrays.Scalar) and len(machine.failures) == before:
            whole = {node: graph.broadcast(value.node, shape) for node, value in inputs.items()}
            parts = _mapped(list(result.parts), whole, shape)
            if parts is not None:
                return arrays.made(parts, result.dtype)
        del machine.failures[before:]
    return machine.run(builtin.elementwise, function, (), *args)


def _mapped(roots: list[Node], whole: dict[Node, Node], shape: graph.Shape) -> list[Node] | None:
    """Put arrays in place of some scalars of a graph; None if it is not elementwise in them."""
    for node in graph.ordered(*roots):
        if node in whole or whole.keys().isdisjoint(node.args):
            continue
        args = [whole.get(arg, arg) for arg in node.args]
        if node.shape or node.op not in (*OPERATIONS, "reshape", "gather"):
            return None
        if node.op == "gather" and node.args[0] in whole:
            return None
        if node.op in OPERATIONS:
            args = [graph.broadcast(arg, shape) for arg in args]
        whole[node] = Node(node.op, shape, args, dtype=node.dtype)
    return [graph.broadcast(whole.get(root, root), shape) for root in roots]
