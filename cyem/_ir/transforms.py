"""Fourier transforms and sorts as nodes: how to make, evaluate and transpose them.

No transform is normalised. A complex argument is two nodes, and a complex result has a first axis
for its two parts. A transform's `detail` is its axis and its length.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Shape, elementwise
from cyem._support.checks import Floats

Parts = tuple[Node, Node]  # real and imaginary


def roots_of_unity(powers: Any, order: int) -> Any:
    """Return exp(-2 pi i powers / order). Whole quarter turns are exact, and add no error."""
    quarters, rest = np.divmod(4 * (np.asarray(powers, np.int64) % order) + order // 2, order)
    turns = np.array([1, -1j, -1, 1j])[quarters % 4]
    return turns * np.exp(-0.5j * np.pi * ((rest - order // 2) / order))


def _resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _parts(node: Node) -> Parts:
    shape = node.shape[1:]
    whole = [(0, 1, axis) for axis in range(len(shape))]
    real, imag = (graph.view(node, shape, [(part, 1, -1), *whole]) for part in (0, 1))
    return real, imag


def fft(z: Parts, axis: int, is_inverse: bool = False) -> Parts:
    """Transform along an axis. Swapping the parts, before and after, gives the inverse."""
    if is_inverse:
        return fft(z[::-1], axis)[::-1]
    return _parts(Node("fft", (2, *z[0].shape), z, (axis, z[0].shape[axis])))


def rfft(x: Node, axis: int) -> Parts:
    length = x.shape[axis]
    shape = 2, *_resized(x.shape, axis, length // 2 + 1)
    return _parts(Node("rfft", shape, [x], (axis, length)))


def dst(x: Node) -> Node:
    """Return the type 1 sine transform of the last axis: the `rfft` of its odd extension, times i.

    The coefficients that are always zero are left out.
    """
    return Node("dst", x.shape, [x], (len(x.shape) - 1, x.shape[-1]))


def irfft(z: Parts, axis: int, length: int) -> Node:
    """Return `length` reals from their `length // 2 + 1` coefficients."""
    assert z[0].shape[axis] == z[1].shape[axis] == length // 2 + 1  # compiled code relies on it
    return Node("irfft", _resized(z[0].shape, axis, length), z, (axis, length))


def sort(keys: Node, values: Node | None = None) -> Node:
    """Sort along the last axis, or put `values` in the order of the keys, and then in their own."""
    args = [keys] if values is None else [keys, graph.broadcast(values, keys.shape)]
    return Node("sort", keys.shape, args)


def evaluate(node: Node, args: Sequence[Floats]) -> Any:
    """Compute a transform or a sort with NumPy. Each argument has a row for every path."""
    if node.op == "sort":
        if len(args) == 1:
            return np.sort(args[0])
        return np.take_along_axis(args[1], np.lexsort(args[::-1]), -1)
    axis, length = node.detail
    if node.op == "dst":
        zero = np.zeros((*args[0].shape[:-1], 1))
        odd = np.concatenate([zero, -args[0], zero, args[0][..., ::-1]], -1)
        return np.fft.rfft(odd).imag[..., 1:-1]
    if node.op == "rfft":
        result = np.fft.rfft(args[0], axis=axis + 1)
    else:
        z = np.empty(args[0].shape, complex)
        z.real, z.imag = args
        if node.op == "irfft":
            return np.fft.irfft(z, length, axis + 1, "forward")
        result = np.fft.fft(z, axis=axis + 1)
    return np.moveaxis(result[..., None].view(np.float64), -1, 1)


def received(node: Node, number: int, cotangent: Node) -> Node:
    """Return what argument `number` of a transform, or of a plain sort, receives of a cotangent."""
    if node.op == "sort":
        return _unsorted(node.args[0], cotangent)
    axis, length = node.detail
    if node.op == "dst":
        return dst(cotangent)
    if node.op == "fft":
        return fft(_parts(cotangent), axis, is_inverse=True)[number]
    # A coefficient of a real transform stands for its mirror image too, unless it is its own.
    counts = np.where(2 * np.arange(length // 2 + 1) % length, 2.0, 1.0)
    counts = counts.reshape(-1, *[1] * (len(node.args[0].shape) - axis - 1))
    if node.op == "irfft":
        return elementwise("multiply", rfft(cotangent, axis)[number], graph.constant(counts))
    shares = graph.constant(1 / counts)
    real, imag = (elementwise("multiply", part, shares) for part in _parts(cotangent))
    return irfft((real, imag), axis, length)


def _unsorted(keys: Node, values: Node) -> Node:
    """Move each of `values` back to where its sorted key came from.

    Ties are broken both ways, so that two equal keys share, as in a central difference.
    """
    places = np.arange(keys.shape[-1], dtype=float)
    forward = sort(keys, graph.constant(places))
    backward = elementwise("negative", sort(keys, graph.constant(-places)))
    total = elementwise("add", sort(forward, values), sort(backward, values))
    return elementwise("multiply", graph.constant(0.5), total)
