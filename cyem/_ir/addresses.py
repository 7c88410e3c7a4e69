"""Numbers every element that a graph computes, so that any view or concat is a list of numbers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cyem._ir import views
from cyem._ir.nodes import MOVES, Node, Shape


@functools.lru_cache(256)
def _pattern(shape: Shape, strides: Shape) -> Any:
    offsets = np.zeros((), np.int64)
    for length, stride in zip(shape, strides, strict=True):
        offsets = offsets[..., None] + stride * np.arange(length)
    return offsets


class Addresses:
    """Numbers all the elements of a graph, so that moves of elements become lists of numbers.

    `sources` are the nodes that do more than move elements, and those that are `kept` whole.
    """

    def __init__(self, nodes: Sequence[Node], kept: Callable[[Node], bool] | None = None) -> None:
        self.sources = [node for node in nodes if node.op not in MOVES or (kept and kept(node))]
        self.starts = np.cumsum([0, *(node.size for node in self.sources)])
        # An integer stands for consecutive addresses from there on.
        self._addresses = dict[Node, Any](zip(self.sources, self.starts.tolist(), strict=False))

    def owners(self, addresses: Any) -> Any:
        """The number in `sources` of the node that each address lies in."""
        return np.searchsorted(self.starts, addresses, "right") - 1

    def _as_array(self, node: Node) -> Any:
        address = self._addresses[node]
        if type(address) is int:
            return np.arange(address, address + node.size).reshape(node.shape)
        return address

    def _from_arguments(self, node: Node) -> Any:
        """Return the addresses of a moving node's elements, from those of its arguments."""
        source = self._addresses[node.args[0]]
        if node.op == "concat":
            if node.size == len(node.args):
                return np.array([self.first(arg) for arg in node.args]).reshape(node.shape)
            return np.concatenate([self._as_array(arg) for arg in node.args], node.detail)
        if node.op == "reshape":
            return source if type(source) is int else source.reshape(node.shape)
        places = node.data
        if node.op == "view":
            units = views.strides_of(node.args[0].shape)
            places, strides = views.strided(units, len(node.shape), node.detail)
            if node.size != 1:
                places = places + _pattern(node.shape, strides)
        address = source + places if type(source) is int else source.ravel()[places]
        return int(address) if not np.ndim(address) else address

    def _find(self, node: Node) -> Any:
        stack = [node]
        while node not in self._addresses:
            missing = [arg for arg in stack[-1].args if arg not in self._addresses]
            if missing:
                stack += missing
            elif (ready := stack.pop()) not in self._addresses:
                self._addresses[ready] = self._from_arguments(ready)
        return self._addresses[node]

    def first(self, node: Node) -> int:
        address = self._find(node)
        return address if type(address) is int else int(address.flat[0])

    def of(self, nodes: Sequence[Node]) -> Any:
        """The addresses of nodes of one shape, along a new first axis."""
        addresses, shape = [self._find(node) for node in nodes], nodes[0].shape
        if all(type(item) is int for item in addresses):
            return np.add.outer(addresses, np.arange(nodes[0].size).reshape(shape))
        return np.array([self._as_array(node) for node in nodes])
