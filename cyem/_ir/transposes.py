"""Transposes of the operations that move elements: a slice's is a pad, and a take's a scatter."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Shape, zeros


class Block(NamedTuple):
    """An array that is zero but for `node`, whose first element lies at `corner`."""

    node: Node
    corner: tuple[int, ...]

    def span(self, axis: int) -> range:
        return range(self.corner[axis], self.corner[axis] + self.node.shape[axis])

    def overlaps(self, other: "Block") -> bool:
        spans = ((self.span(axis), other.span(axis)) for axis in range(len(self.corner)))
        return all(a.start < b.stop and b.start < a.stop for a, b in spans)


def _sum(nodes: Iterable[Node]) -> Node:
    return functools.reduce(lambda a, b: graph.elementwise("add", a, b), nodes)


def _joined(blocks: Sequence[Block], shape: Shape, axis: int = 0) -> Node:
    """Blocks that do not overlap, and that fill the axes before `axis`, with zeros between."""
    if not blocks or axis == len(shape):
        return blocks[0].node if blocks else zeros(shape)
    edges = {edge for block in blocks for edge in (block.span(axis).start, block.span(axis).stop)}
    pieces = []
    for start, stop in itertools.pairwise(sorted({0, shape[axis], *edges})):
        inside = [
            Block(graph.stretch(node, axis, start - corner[axis], stop - corner[axis]), corner)
            for node, corner in blocks
            if 0 <= start - corner[axis] < node.shape[axis]
        ]
        pieces.append(_joined(inside, (*shape[:axis], stop - start, *shape[axis + 1 :]), axis + 1))
    return graph.concat(pieces, axis)


def total(parts: Sequence[Node | Block], shape: Shape) -> Node:
    """Add arrays up. Blocks that fit side by side are joined, so a roll's transpose is a roll."""
    places: dict[tuple[Shape, Shape], list[Node]] = {}
    for part in parts:
        node, corner = part if isinstance(part, Block) else (part, (0,) * len(shape))
        places.setdefault((corner, node.shape), []).append(node)
    layers: list[list[Block]] = []
    for (corner, _), nodes in places.items():
        block = Block(_sum(nodes), corner)
        layer = next((layer for layer in layers if not any(map(block.overlaps, layer))), None)
        if layer is None:
            layers.append([block])
        else:
            layer.append(block)
    return _sum(_joined(layer, shape) for layer in layers or [[]])


def scattered(values: Node, indices: Any, shape: Shape) -> Node:
    """The array to whose flat `indices` the values are added."""
    import scipy.sparse  # slow to import

    count = values.size
    entries = (np.ones(count), (np.ravel(indices), np.arange(count)))
    matrix = scipy.sparse.csr_array(entries, shape=(int(np.prod(shape)), count))
    return graph.reshape(graph.sparse_product(matrix, graph.reshape(values, (count, 1))), shape)


def flipped(node: Node, axis: int) -> Node:
    return graph.stretch(node, axis, node.shape[axis] - 1, -1, -1)


def _spaced(node: Node, axis: int, step: int) -> Node:
    """Put `step - 1` zeros between neighbours along the axis."""
    before, length, after = node.shape[:axis], node.shape[axis], node.shape[axis + 1 :]
    column = graph.reshape(node, (*before, length, 1, *after))
    rows = graph.concat([column, zeros((*before, length, step - 1, *after))], axis + 1)
    spread = graph.reshape(rows, (*before, length * step, *after))
    return graph.stretch(spread, axis, 0, (length - 1) * step + 1)


def unviewed(view: Node, values: Node) -> Block:
    """Puts each of `values` where the view's element came from, and adds those that meet."""
    kept = {axis for _, _, axis in view.detail if axis >= 0 and view.shape[axis] > 1}
    repeated = tuple(a for a, length in enumerate(view.shape) if a not in kept and length > 1)
    values = graph.reduce("sum", values, repeated)
    place = {axis: number for number, (_, _, axis) in enumerate(view.detail) if axis in kept}
    shape = tuple(view.shape[axis] if axis in kept else 1 for _, _, axis in view.detail)
    left = [axis for axis in range(len(view.shape)) if axis not in repeated]
    values = graph.view(values, shape, ((0, 1, place.get(axis, -1)) for axis in left))
    corner = []
    for axis, (start, step, _) in enumerate(view.detail):
        if shape[axis] > 1:
            values = flipped(values, axis) if step < 0 else values
            values = _spaced(values, axis, abs(step)) if abs(step) > 1 else values
        corner.append(min(start, start + step * (shape[axis] - 1)))
    return Block(values, tuple(corner))
