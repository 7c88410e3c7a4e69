"""Leaves a function to its own library, which then gets a batch of paths at once."""

import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cyem._frontend.arrays import dispatch, dtypes, tracer
from cyem._frontend.arrays.dtypes import COMPLEX
from cyem._frontend.arrays.tracer import Tracer, as_tracer
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import LibraryCall, Node
from cyem._support import libraries


def _caller() -> str | None:
    frame: FrameType | None = sys._getframe()
    while frame and not libraries.is_users_frame(frame):
        frame = frame.f_back
    return frame and f"{frame.f_code.co_filename}, line {frame.f_lineno}"


# Says which line of the user's code is running.
locators: list[Callable[[], str | None]] = [_caller]


def _half(node: Node, which: int) -> Node:
    whole = [(0, 1, axis) for axis in range(len(node.shape) - 1)]
    return graph.view(node, node.shape[:-1], [*whole, (which, 1, -1)])


def _reader(value: Tracer, first: int) -> tuple[Sequence[Node], Callable[..., Any]]:
    """The nodes to pass for a value, and how to get it back from them in its own type."""
    dtype = value.dtype
    if value.is_known:
        fixed = np.array(tracer.concrete(value))[None]
        return (), lambda arrays: fixed
    if dtype.kind != "c":
        return value.parts, lambda arrays: arrays[first].astype(dtype, copy=False)

    def read(arrays: Sequence[Any]) -> Any:
        result = np.empty(arrays[first].shape, dtype)
        result.real, result.imag = arrays[first : first + 2]
        return result

    return value.parts, read


def _as_floats(result: Any) -> Any:
    result = np.asarray(result)
    return (
        result.astype(COMPLEX, copy=False)[..., None].view(np.float64)
        if result.dtype.kind == "c"
        else result
    )


def call(
    what: Any, function: Callable[..., Any], values: Sequence[Any], examples: Sequence[Any] = ()
) -> Any:
    """Record a call that is left to a library, for a batch of paths at a time.

    `function` gets and gives arrays with a first axis for the paths, of length 1 in constants.

    It is tried once, on ones or on the `examples`, for the shapes and types of its results.
    """
    values = [as_tracer(value) for value in values]
    args: list[Node] = []
    readers = []
    trial = []
    for number, value in enumerate(values):
        nodes, read = _reader(value, len(args))
        args += nodes
        readers.append(read)
        example = np.asarray(examples[number] if number < len(examples) else 1, value.dtype)
        trial.append(np.broadcast_to(example, (1, *value.shape)) if nodes else read(()))
    with np.errstate(all="ignore"):
        sample = function(*trial)
    is_tuple = isinstance(sample, tuple)
    samples = [np.asarray(item) for item in (sample if is_tuple else [sample])]

    def run(*arrays: Any) -> Any:
        result = function(*(read(arrays) for read in readers))
        if not is_tuple:
            return _as_floats(np.asarray(result, samples[0].dtype))
        paths = len(arrays[0])
        items = [_as_floats(np.asarray(r, s.dtype)) for r, s in zip(result, samples, strict=True)]
        return np.hstack(
            [np.broadcast_to(r, (paths, *r.shape[1:])).reshape(paths, -1) for r in items]
        )

    where = locators[-1]()
    name = what if isinstance(what, str) else dispatch.name_of(what)
    reason = name if where is None else f"{name}, at {where}"
    data = LibraryCall(run, reason)
    shapes = [_as_floats(item).shape[1:] for item in samples]
    types = [s.dtype if dtypes.is_stored(s.dtype) else dtypes.check_held(s.dtype) for s in samples]
    if not is_tuple:
        node = Node("call", shapes[0], args, None, data, dtypes.of_node(types[0]))
        return _result(node, types[0])
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    node = Node("call", (ends[-1],), args, data=data)
    pieces = [
        views.reshape(views.stretch(node, 0, *ends[n : n + 2]), s) for n, s in enumerate(shapes)
    ]
    results = list(map(_result, pieces, types))
    return sample._make(results) if hasattr(sample, "_make") else tuple(results)


def _result(node: Node, dtype: graph.DType) -> Any:
    parts = [_half(node, 0), _half(node, 1)] if dtype.kind == "c" else [node]
    return dispatch.of_unknown_order(tracer.made(parts, dtype))


def converted(value: Tracer, dtype: graph.DType) -> Any:
    """Convert to a type whose rounding or wrapping a graph cannot express, by a batched call."""
    if value.is_known:
        return as_tracer(tracer.concrete(value).astype(dtype))
    return call(f"conversion to {dtype}", lambda batch: batch.astype(dtype), [value])


def ranked(array: Any, rank: int) -> Any:
    """A batch with axes of length 1 after the first, so that each path's array has this rank."""
    return array.reshape(len(array), *[1] * (rank + 1 - array.ndim), *array.shape[1:])


def ufunc(function: Any, operands: Sequence[Tracer]) -> Any:
    rank = max(value.ndim for value in operands)
    numbers = [tracer.plain(v) if v.is_known and not v.shape else None for v in operands]

    def on_batch(*arrays: Any) -> Any:
        pairs = zip(arrays, numbers, strict=True)
        return function(*(ranked(array, rank) if n is None else n for array, n in pairs))

    return call(function, on_batch, operands)


def fixed(options: dict[str, Any]) -> dict[str, Any]:
    """Options for a library, as they are now."""
    options = {name: tracer.plain(value) for name, value in options.items()}
    if tracer.has_tracer(list(options.values())):
        raise TypeError("an option depends on the state")
    return {name: np.array(v) if isinstance(v, np.ndarray) else v for name, v in options.items()}


def along_axis(function: Any, a: Any, *args: Any, axis: Any, **options: Any) -> Any:
    """Record a batched call of a function that takes `axis`, where None means all entries."""
    a = as_tracer(a)
    rest = tuple(fixed(dict(enumerate(args))).values())  # type: ignore[arg-type]
    options, kept = fixed(options), None
    if axis is None:
        kept = (1,) * a.ndim if options.pop("keepdims", False) else None
        a, axis = np.ravel(a), 0
    axes = [1 + normalize_axis_index(number, a.ndim) for number in np.atleast_1d(axis).tolist()]
    shifted = tuple(axes) if np.ndim(axis) else axes[0]
    result = call(function, lambda array: function(array, *rest, axis=shifted, **options), [a])
    return result if kept is None else np.reshape(result, kept)
