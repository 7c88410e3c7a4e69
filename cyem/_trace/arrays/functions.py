"""NumPy's array functions, on graph nodes. Each has the signature of its namesake.

The first argument arrives as a node, or a list of nodes for the functions in JOINING. Other
arguments are nodes only where they depend on the state.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node, Untraceable, constant
from cyem._trace.arrays import indexing, ufuncs
from cyem._trace.arrays.ufuncs import apply


def _node(value: Any) -> Node:
    return value if isinstance(value, Node) else constant(value)


def _axes(a: Node, axis: Any) -> tuple[int, ...]:
    every = range(len(a.shape))
    return tuple(every if axis is None else sorted(normalize_axis_tuple(axis, len(a.shape))))


def _require_float(dtype: Any) -> None:
    if dtype is not None and np.dtype(dtype) != np.float64:
        raise Untraceable(f"an array of {np.dtype(dtype)}")


def _hollow(a: Node) -> Any:
    """An array of a's shape that takes no memory, for NumPy to work out shapes on."""
    return np.broadcast_to(False, a.shape)


def _reduction(kind: str) -> Callable[..., Node]:
    def reduction(a: Node, axis: Any = None, *, dtype: Any = None, keepdims: bool = False) -> Node:
        _require_float(dtype)
        axes = _axes(a, axis)
        result = graph.reduce(kind, a if axes or kind in ("max", "min") else astype(a, float), axes)
        kept = tuple(1 if number in axes else length for number, length in enumerate(a.shape))
        return graph.reshape(result, kept) if keepdims else result

    return reduction


total, largest, smallest = _reduction("sum"), _reduction("max"), _reduction("min")


def _count(a: Node, axis: Any) -> int:
    return math.prod(a.shape[number] for number in _axes(a, axis))


def mean(a: Node, axis: Any = None, *, dtype: Any = None, keepdims: bool = False) -> Node:
    summed = total(a, axis, dtype=dtype, keepdims=keepdims)
    return apply("divide", summed, constant(_count(a, axis)))


def var(a: Node, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Node:
    squares = apply("square", apply("subtract", a, mean(a, axis, keepdims=True)))
    freedom = constant(max(_count(a, axis) - ddof, 0))
    return apply("divide", total(squares, axis, keepdims=keepdims), freedom)


def average(a: Node, axis: Any = None, weights: Any = None) -> Node:
    if weights is None:
        return mean(a, axis)
    weights = _node(weights)
    if weights.shape != a.shape:
        raise Untraceable("np.average with weights of another shape")
    return apply("divide", total(apply("multiply", a, weights), axis), total(weights, axis))


def norm(x: Node, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Node:
    if ord is not None and ord != "fro" and len(_axes(x, axis)) != 1:
        raise Untraceable("a matrix norm other than Frobenius")
    if ord in (None, 2, "fro"):
        return apply("sqrt", total(apply("square", x), axis, keepdims=keepdims))
    size = apply("absolute", x)
    simple = {1: total, np.inf: largest, -np.inf: smallest}
    if ord in simple:
        return simple[ord](size, axis, keepdims=keepdims)
    if ord == 0:
        return total(ufuncs.truth(x), axis, keepdims=keepdims)
    powers = total(apply("power", size, constant(ord)), axis, keepdims=keepdims)
    return apply("power", powers, constant(1 / ord))


def dot(a: Node, b: Any) -> Node:
    b = _node(b)
    return apply("matmul" if a.shape and b.shape else "multiply", a, b)


def inner(a: Node, b: Any) -> Node:
    return dot(a, transpose(_node(b)))


def outer(a: Node, b: Any) -> Node:
    return apply("multiply", graph.reshape(a, (a.size, 1)), graph.flat(_node(b)))


def clip(
    a: Node, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Node:
    for name, bounds in (("maximum", (a_min, min)), ("minimum", (a_max, max))):
        for bound in bounds:
            a = a if bound is None else apply(name, a, _node(bound))
    return a


def astype(a: Node, dtype: Any, *, copy: bool = True) -> Node:
    if np.dtype(dtype) == bool:
        return ufuncs.truth(a)
    if not (a.is_bool and np.dtype(dtype) == np.int64):
        _require_float(dtype)
    return ufuncs.as_number(a)


def full_like(a: Node, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Node:
    shape = a.shape if shape is None else np.broadcast_shapes(shape)
    dtype = (bool if a.is_bool else float) if dtype is None else dtype
    if np.dtype(dtype) != bool:
        _require_float(dtype)
    return graph.broadcast(astype(_node(fill_value), dtype), shape)


def reshape(a: Node, shape: Any) -> Node:
    return graph.reshape(a, _hollow(a).reshape(shape).shape)


def transpose(a: Node, axes: Any = None) -> Node:
    rank = len(a.shape)
    return graph.transpose(
        a, range(rank)[::-1] if axes is None else normalize_axis_tuple(axes, rank)
    )


def concatenate(arrays: Sequence[Node], axis: int | None = 0) -> Node:
    if axis is None:
        return graph.concat([graph.flat(a) for a in arrays], 0)
    return graph.concat(arrays, normalize_axis_index(axis, len(arrays[0].shape)))


def stack(arrays: Sequence[Node], axis: int = 0) -> Node:
    return concatenate([expand_dims(a, axis) for a in arrays], axis)


def expand_dims(a: Node, axis: Any) -> Node:
    return graph.reshape(a, np.expand_dims(_hollow(a), axis).shape)


def _at_least(a: Node, rank: int) -> Node:
    return graph.reshape(a, (1,) * (rank - len(a.shape)) + a.shape)


def split(ary: Node, indices_or_sections: Any, axis: int = 0) -> list[Node]:
    axis, start, pieces = normalize_axis_index(axis, len(ary.shape)), 0, []
    for piece in np.array_split(_hollow(ary), indices_or_sections, axis):
        pieces.append(graph.stretch(ary, axis, start, start + piece.shape[axis]))
        start += piece.shape[axis]
    if start != ary.shape[axis]:
        raise Untraceable("np.split at unsorted indices")
    return pieces


def flip(m: Node, axis: Any = None) -> Node:
    for number in _axes(m, axis):
        m = graph.stretch(m, number, m.shape[number] - 1, -1, -1)
    return m


def roll(a: Node, shift: Any, axis: Any = None) -> Node:
    if axis is None:
        return graph.reshape(roll(graph.flat(a), shift, 0), a.shape)
    for amount, number in np.broadcast(shift, axis):
        number = normalize_axis_index(operator.index(number), len(a.shape))
        length = a.shape[number]
        cut = -operator.index(amount) % length
        pieces = [graph.stretch(a, number, cut, length), graph.stretch(a, number, 0, cut)]
        a = graph.concat(pieces, number)
    return a


def diff(a: Node, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Node:
    axis = normalize_axis_index(axis, len(a.shape))
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    pieces = [_node(piece) for piece in (prepend, a, append) if piece is not None]
    if n:
        a = graph.concat([p if p.shape else graph.broadcast(p, edge) for p in pieces], axis)
    for _ in range(n):
        length = a.shape[axis]
        later, earlier = graph.stretch(a, axis, 1, length), graph.stretch(a, axis, 0, length - 1)
        a = apply("not_equal" if a.is_bool else "subtract", later, earlier)
    return a


def pad(array: Node, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Node:
    rank = len(array.shape)
    widths = np.broadcast_to(pad_width, (rank, 2)).tolist()
    values = graph.broadcast(
        astype(_node(constant_values), bool if array.is_bool else float), (rank, 2)
    )
    for axis, (before, after) in enumerate(widths):
        n = array.shape[axis]
        shapes = [(*array.shape[:axis], w, *array.shape[axis + 1 :]) for w in (before, after)]
        stretches: dict[str, list[Any]] = {
            "edge": [(0, 1), (n - 1, n)],
            "wrap": [(n - before, n), (0, after)],
            "reflect": [(before, 0, -1), (n - 2, n - 2 - after, -1)],
            "symmetric": [(before - 1, -1, -1), (n - 1, n - 1 - after, -1)],
        }
        if mode == "constant":
            sides = [indexing.get(values, (axis, side)) for side in (0, 1)]
        elif mode not in stretches:
            raise Untraceable(f"np.pad with mode {mode!r}")
        elif mode != "edge" and max(before, after) >= n:
            sources = np.pad(np.arange(n), (before, after), mode)  # type: ignore[call-overload]
            array = indexing.get(array, (slice(None),) * axis + (sources,))
            continue
        else:
            sides = [graph.stretch(array, axis, *limits) for limits in stretches[mode]]
        left, right = map(graph.broadcast, sides, shapes)
        array = graph.concat([left, array, right], axis)
    return array


def diag(v: Node) -> Node:
    if len(v.shape) == 2:
        return graph.take(v, np.arange(min(v.shape)) * (v.shape[1] + 1))
    places = np.arange(v.size)
    on_diagonal = apply("equal", constant(places[:, None]), constant(places))
    return ufuncs.where(on_diagonal, v, constant(0.0))


def _gathering(function: Callable[..., Any]) -> Callable[..., Node]:
    """For a function that only moves elements: let NumPy move their positions instead."""
    return lambda a, *args, **options: graph.take(
        a, function(np.arange(a.size).reshape(a.shape), *args, **options)
    )


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f.__name__: f for f in (mean, var, average, norm, dot, inner, outer, clip, astype)},
    **{f.__name__: f for f in (full_like, reshape, transpose, concatenate, stack, expand_dims)},
    **{f.__name__: f for f in (split, flip, roll, diff, pad, diag)},
    **{f.__name__: _gathering(f) for f in (np.take, np.tile, np.repeat)},
    "sum": total,
    "prod": _reduction("prod"),
    "max": largest,
    "amax": largest,
    "min": smallest,
    "amin": smallest,
    "any": lambda a, *args, **options: largest(ufuncs.truth(a), *args, **options),
    "all": lambda a, *args, **options: smallest(ufuncs.truth(a), *args, **options),
    "std": lambda *args, **options: apply("sqrt", var(*args, **options)),
    "vdot": lambda a, b: dot(graph.flat(a), graph.flat(_node(b))),
    "where": lambda condition, x, y: ufuncs.where(condition, _node(x), _node(y)),
    "zeros_like": lambda a, *args, **options: full_like(a, 0.0, *args, **options),
    "empty_like": lambda a, *args, **options: full_like(a, 0.0, *args, **options),
    "ones_like": lambda a, *args, **options: full_like(a, 1.0, *args, **options),
    "copy": lambda a: a,
    "ravel": graph.flat,
    "flatten": graph.flat,
    "squeeze": lambda a, axis=None: graph.reshape(a, _hollow(a).squeeze(axis).shape),
    "broadcast_to": lambda array, shape: graph.broadcast(array, np.broadcast_shapes(shape)),
    "atleast_1d": lambda a: _at_least(a, 1),
    "append": lambda arr, values, axis=None: concatenate([arr, _node(values)], axis),
    "array_split": split,
    "hstack": lambda tup: concatenate([_at_least(a, 1) for a in tup], int(len(tup[0].shape) > 1)),
    "vstack": lambda tup: concatenate([_at_least(a, 2) for a in tup]),
    "column_stack": lambda tup: concatenate([graph.reshape(a, (*a.shape, 1)[:2]) for a in tup], 1),
    "shape": lambda a: a.shape,
    "ndim": lambda a: len(a.shape),
    "size": lambda a: a.size,
}
JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
# These share memory with their argument in NumPy.
VIEWS = ("reshape", "ravel", "squeeze", "expand_dims", "atleast_1d", "transpose", "flip", "split")
