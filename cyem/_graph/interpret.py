"""Evaluates a graph with NumPy, for a batch of paths at once.

Every value has a leading axis for the paths, of length 1 where it is the same for all.
"""

from typing import Any

import numpy as np

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node
from cyem._support.checks import Floats


def _view(node: Node, source: Floats) -> Floats:
    key: list[Any] = [slice(None)]
    placed = []
    for start, step, axis in node.detail:
        if axis < 0:
            key.append(start)
        else:
            stop = start + step * node.shape[axis]
            key.append(slice(start, stop if stop >= 0 else None, step))
            placed.append(axis)
    picked = source[tuple(key)].transpose(0, *(1 + np.argsort(placed, kind="stable")))
    new_axes = [1 + axis for axis in range(len(node.shape)) if axis not in placed]
    return np.broadcast_to(np.expand_dims(picked, new_axes), (len(source), *node.shape))


def _matmul(left: Floats, right: Floats) -> Floats:
    if len(left) == 1 and right.shape[2] == 1:  # one matrix product for the whole batch
        return (right[:, :, 0] @ left[0].T)[:, :, None]
    return left @ right


def _evaluate(node: Node, args: list[Floats]) -> Any:
    paths = max((len(arg) for arg in args), default=1)
    if node.size == 0:
        return np.empty((1, *node.shape))
    match node.op:
        case "constant":
            return node.data[None]
        case "view":
            return _view(node, args[0])
        case "reshape":
            return args[0].reshape(paths, *node.shape)
        case "take":
            return args[0][:, node.data]
        case "concat":
            pieces = [np.broadcast_to(arg, (paths, *arg.shape[1:])) for arg in args]
            return np.concatenate(pieces, node.detail + 1)
        case "reduce":
            kind, axes = node.detail
            return getattr(np, kind)(args[0], tuple(axis + 1 for axis in axes))
        case "matmul":
            return _matmul(*args)
        case "sparse":
            columns = args[0].transpose(1, 0, 2).reshape(args[0].shape[1], -1)
            return (node.data @ columns).reshape(node.shape[0], paths, -1).transpose(1, 0, 2)
        case "power" if args[1].size == 1 or not any(args[1].strides):
            return np.broadcast_to(args[0] ** args[1].flat[0].item(), (paths, *node.shape))
        case "where":
            return np.where(args[0] != 0, args[1], args[2])
    return getattr(np, node.op)(*args).astype(np.float64, copy=False)


class BatchedFunction:
    def __init__(self, root: Node) -> None:
        self.nodes = graph.ordered(root)
        self._last_use = {arg: node for node in self.nodes for arg in node.args}
        self.largest = max(
            node.size for node in self.nodes if node.op != "constant" or node is root
        )

    def __call__(self, t: float, x: Floats, dw: Floats | None) -> Floats:
        inputs = {"time": np.array([t]), "state": x, "noise": dw}
        values: dict[Node, Any] = {}
        for node in self.nodes:
            if node.op in inputs:
                values[node] = inputs[node.op]
                continue
            values[node] = _evaluate(node, [values[arg] for arg in node.args])
            for arg in node.args:
                if self._last_use[arg] is node:
                    values.pop(arg, None)
        root = self.nodes[-1]
        return np.broadcast_to(values[root], (len(x), *root.shape))
