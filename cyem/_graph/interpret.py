"""Evaluates a graph with NumPy, for a batch of paths at once.

Every value has a leading axis for the paths, of length 1 where it is the same for all.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyem._graph import nodes as graph
from cyem._graph.nodes import Graph, Node
from cyem._graph.operations import OPERATIONS
from cyem._streams import draws
from cyem._support.checks import Floats

# Libraries round by the shape of a batch, so they never get more paths than this at once. It
# divides the path counts at which a tolerance pauses.
LIBRARY_BATCH = 1024

_PIECE = 2**16  # numbers in one array while a table is made
_SHORT_ROW = 7  # NumPy reduces such rows more slowly than it combines their columns
_REDUCTIONS: dict[str, Any] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}
_INPUTS = (*graph.PATH_INPUTS, "step", "table")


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
    spread = (..., *(slice(None) if axis in placed else None for axis in range(len(shape))))
    return tuple(key), order, spread


def _spread(array: Floats, shape: graph.Shape) -> Floats:
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _view(node: Node, source: Floats) -> Floats:
    key, order, spread = _view_plan(node.shape, node.detail)
    if not node.shape:
        return source[key]
    return _spread(source[key].transpose(order)[spread], (len(source), *node.shape))


def _matmul(left: Floats, right: Floats) -> Floats:
    if len(left) == 1 and right.shape[2] == 1:  # one matrix product for the whole batch
        return (right[:, :, 0] @ left[0].T)[:, :, None]
    return left @ right


def _reduce(source: Floats, kind: str, axes: tuple[int, ...]) -> Any:
    ufunc = _REDUCTIONS[kind]
    if axes == (source.ndim - 2,) and source.shape[-1] <= _SHORT_ROW:
        return functools.reduce(ufunc, np.moveaxis(source, -1, 0))
    return ufunc.reduce(source, tuple(axis + 1 for axis in axes))


def _gather(source: Floats, indices: Floats) -> Floats:
    inside = (indices >= 0) & (indices < source.shape[1])
    rows = np.arange(len(source)).reshape(-1, *[1] * (indices.ndim - 1))
    return np.where(inside, source[rows, np.where(inside, indices, 0).astype(np.intp)], np.nan)


def _in_batches(function: Callable[..., Any], args: list[Floats], paths: int) -> Any:
    if paths <= LIBRARY_BATCH:
        return function(*args)
    return np.concatenate(
        [
            function(*(arg[first : first + LIBRARY_BATCH] if len(arg) > 1 else arg for arg in args))
            for first in range(0, paths, LIBRARY_BATCH)
        ]
    )


def evaluate(node: Node, args: list[Floats]) -> Any:
    """Any node but an input."""
    paths = max(map(len, args), default=1)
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
            pieces = [_spread(arg, (paths, *arg.shape[1:])) for arg in args]
            return np.concatenate(pieces, node.detail + 1)
        case "reduce":
            return _reduce(args[0], *node.detail)
        case "cumsum":
            return np.cumsum(args[0], node.detail + 1)
        case "gather":
            return _gather(*args)
        case "call":
            whole = [_spread(arg, (paths, *arg.shape[1:])) for arg in args]
            return np.asarray(_in_batches(node.data.function, whole, paths), np.float64)
        case "matmul":
            return _in_batches(_matmul, args, paths)
        case "sparse":
            columns = args[0].transpose(1, 0, 2).reshape(args[0].shape[1], -1)
            return (node.data @ columns).reshape(node.shape[0], paths, -1).transpose(1, 0, 2)
        case "power" if args[1].size == 1 or not any(args[1].strides):
            return np.broadcast_to(args[0] ** args[1].flat[0].item(), (paths, *node.shape))
    return OPERATIONS[node.op].numpy(*args).astype(np.float64, copy=False)


class Inputs(NamedTuple):
    step: Any = 0  # one number, or one for each path
    arrays: Mapping[str, Floats] = {}
    noise: Floats | None = None
    path_keys: NDArray[np.uint64] | None = None


def _read(node: Node, args: list[Floats], inputs: Inputs) -> Any:
    match node.op:
        case "state":
            return inputs.arrays[node.detail]
        case "noise":
            return inputs.noise
        case "step":
            return np.array(inputs.step, np.float64, ndmin=1)
        case "table":
            return node.data[np.atleast_1d(inputs.step)]
    assert inputs.path_keys is not None
    counter = args[0] if args else np.reshape(inputs.step, (-1, *[1] * len(node.shape)))
    return draws.uniforms(inputs.path_keys, node.detail, node.shape, counter)


def _is_ufunc(node: Node) -> bool:
    """Whether one call of a ufunc gives its floats, in an array that nothing else holds."""
    row = OPERATIONS.get(node.op)
    is_plain = row is not None and row.gives != "bool" and node.op != "power" and node.size > 0
    return is_plain and isinstance(OPERATIONS[node.op].numpy, np.ufunc)


def _in_place(ufunc: Any, place: int, *args: Floats) -> Any:
    out = args[place]
    return ufunc(*args, out=out) if out.size >= args[-1 - place].size else ufunc(*args)


class _Instruction(NamedTuple):
    node: Node
    function: Callable[..., Any] | None  # of the operands, if there is a quicker than `evaluate`
    operands: Sequence[Any]  # keys of the values


class Interpreter:
    """Results keep their leading axis of length 1 where they are the same for every path."""

    def __init__(self, results: Graph) -> None:
        self.results, self.nodes = results, graph.ordered(*results.values())
        last_use = {arg: node for node in self.nodes for arg in node.args}
        self._spent: dict[Node, list[Node]] = {node: [] for node in self.nodes}
        for arg in last_use.keys() - set(results.values()):
            self._spent[last_use[arg]].append(arg)

    @functools.cached_property
    def _program(self) -> tuple[dict[Any, Any], list[_Instruction]]:
        """The constants and their views, which no step changes, and how to compute the rest."""
        fixed: dict[Any, Any] = {}
        instructions = []
        viewed = {arg for node in self.nodes if node.op not in OPERATIONS for arg in node.args}
        for node in self.nodes:
            if node.op == "constant" or (node.op == "view" and node.args[0] in fixed):
                fixed[node] = evaluate(node, [fixed[arg] for arg in node.args])
            elif _is_ufunc(node) and not all(arg in fixed for arg in node.args):
                instructions.append(self._by_ufunc(node, fixed, viewed))
            else:
                instructions.append(_Instruction(node, None, node.args))
        return fixed, instructions

    def _by_ufunc(self, node: Node, fixed: dict[Any, Any], viewed: set[Node]) -> _Instruction:
        """Passes a repeated number as a scalar, and writes over an argument that is spent."""
        ufunc = OPERATIONS[node.op].numpy
        function, operands = ufunc, list[Any](node.args)
        for place, arg in enumerate(node.args):
            if arg in fixed and (arg.size == 1 or not any(fixed[arg].strides[1:])):
                operands[place] = node, place
                fixed[node, place] = np.array(fixed[arg].flat[0])
            elif _is_ufunc(arg) and arg not in viewed and arg in self._spent[node]:
                function = functools.partial(_in_place, ufunc, place)
        return _Instruction(node, function, operands)

    @property
    def largest(self) -> int:
        """The most numbers that any array holds for one path."""
        varying = graph.dependents(self.nodes, lambda node: node.op in graph.PATH_INPUTS)
        return max(node.size for node in (*varying, *self.results.values()))

    def __call__(
        self, inputs: Inputs, observe: Callable[[Node, Floats], Floats] | None = None
    ) -> dict[str, Floats]:
        """`observe` sees each node's value, and returns the one to go on with."""
        fixed, instructions = (
            ({}, [_Instruction(node, None, node.args) for node in self.nodes])
            if observe
            else self._program
        )
        values, spent = dict(fixed), self._spent
        for node, function, operands in instructions:
            args = [values[key] for key in operands]
            if function is not None:
                value = function(*args)
            else:
                value = _read(node, args, inputs) if node.op in _INPUTS else evaluate(node, args)
            values[node] = observe(node, value) if observe else value
            for arg in spent[node]:
                del values[arg]
        return {name: values[node] for name, node in self.results.items()}


def over_steps(node: Node, steps: int) -> Floats:
    """The rows of a table that could replace `node`, which depends on the step alone."""
    interpreter, rows = Interpreter({"": node}), np.empty((steps + 1, *node.shape))
    widest = max(part.size for part in interpreter.nodes if part.op != "constant")
    length = max(1, _PIECE // max(1, widest))
    with np.errstate(all="ignore"):
        for first in range(0, steps + 1, length):
            numbers = np.arange(first, min(first + length, steps + 1))
            rows[first : first + length] = interpreter(Inputs(numbers))[""]
    return rows
