"""Computes one node with NumPy, for a batch of paths at once.

Every value has a leading axis for the paths, of length 1 where it is the same for all.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir import transforms
from cyem._ir.nodes import Node
from cyem._ir.operations import OPERATIONS
from cyem._support.checks import Floats

# Libraries round by the shape of a batch, so they never get more paths than this at once. It
# divides the path counts at which a tolerance pauses.
LIBRARY_BATCH = 1024

_SHORT_ROW = 7  # NumPy reduces such rows more slowly than it combines their columns
REDUCTIONS: dict[str, Any] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}


@functools.lru_cache(4096)
def _view_plan(shape: graph.Shape, axes: Any) -> tuple[Any, ...]:
    """An index, an order of axes, and an index that adds the axes to broadcast along."""
    key: list[Any] = [slice(None)]
    placed = []
    for start, step, axis in axes:
        if axis < 0:
            key.append(start)
        else:
            stop = start + step * shape[axis]
            key.append(slice(start, stop if stop >= 0 else None, step))
            placed.append(axis)
    order = (0, *(1 + placed.index(axis) for axis in sorted(placed)))
    new_axes = (..., *(slice(None) if axis in placed else None for axis in range(len(shape))))
    return tuple(key), order, new_axes


def spread(array: Floats, shape: graph.Shape) -> Floats:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _for_each_path(args: Sequence[Floats], paths: int) -> list[Floats]:
    return [arg if len(arg) == paths else spread(arg, (paths, *arg.shape[1:])) for arg in args]


def narrow_view(node: Node) -> Callable[[Floats], Floats]:
    """Computes a view, but leaves the axes that it repeats at length 1."""
    key, order, new_axes = _view_plan(node.shape, node.detail)
    if list(order) == list(range(len(node.shape) + 1)):
        return operator.itemgetter(key)
    return lambda source: source[key].transpose(order)[new_axes]


def _matmul(left: Floats, right: Floats) -> Floats:
    if len(left) == 1 and right.shape[2] == 1:  # one matrix product for the whole batch
        return (right[:, :, 0] @ left[0].T)[:, :, None]
    return left @ right


def _reduce(source: Floats, kind: str, axes: tuple[int, ...]) -> Any:
    ufunc = REDUCTIONS[kind]
    if axes == (source.ndim - 2,) and source.shape[-1] <= _SHORT_ROW:
        return functools.reduce(ufunc, np.moveaxis(source, -1, 0))
    return ufunc.reduce(source, tuple(axis + 1 for axis in axes))


def _gather(source: Floats, indices: Floats) -> Floats:
    inside = (indices >= 0) & (indices < source.shape[1])
    rows = np.arange(len(source)).reshape(-1, *[1] * (indices.ndim - 1))
    return np.where(inside, source[rows, np.where(inside, indices, 0).astype(np.intp)], np.nan)


def _in_batches(function: Callable[..., Any], args: Sequence[Floats], paths: int) -> Any:
    if paths <= LIBRARY_BATCH:
        return function(*args)
    batches = (slice(first, first + LIBRARY_BATCH) for first in range(0, paths, LIBRARY_BATCH))
    results = [function(*(arg[rows] if len(arg) > 1 else arg for arg in args)) for rows in batches]
    return np.concatenate(results)


def call(function: Callable[..., Any], *args: Floats) -> Floats:
    """Call a library's function, which gets every argument for every path."""
    paths = max(map(len, args), default=1)
    return np.asarray(_in_batches(function, _for_each_path(args, paths), paths), np.float64)


def evaluate(node: Node, args: Sequence[Floats]) -> Any:
    """Compute any node but an input, from the values of its arguments."""
    paths = max(map(len, args), default=1)
    if node.size == 0:
        return np.empty((1, *node.shape))
    match node.op:
        case "constant":
            return node.data[None]
        case "view":
            return spread(narrow_view(node)(args[0]), (paths, *node.shape))
        case "reshape":
            return args[0].reshape(paths, *node.shape)
        case "take":
            return args[0][:, node.data]
        case "concat":
            return np.concatenate(_for_each_path(args, paths), node.detail + 1)
        case "reduce":
            return _reduce(args[0], *node.detail)
        case "cumsum":
            return np.cumsum(args[0], node.detail + 1)
        case "gather":
            return _gather(*args)
        case "call":
            return call(node.data.function, *args)
        case "fft" | "rfft" | "irfft" | "dst" | "sort":
            return transforms.evaluate(node, _for_each_path(args, paths))
        case "matmul":
            return _in_batches(_matmul, args, paths)
        case "sparse":
            columns = args[0].transpose(1, 0, 2).reshape(args[0].shape[1], -1)
            return (node.data @ columns).reshape(node.shape[0], paths, -1).transpose(1, 0, 2)
        case "power" if args[1].size == 1 or not any(args[1].strides):
            return np.broadcast_to(args[0] ** args[1].flat[0].item(), (paths, *node.shape))
    return OPERATIONS[node.op].numpy(*args).astype(np.float64, copy=False)
