"""Which of NumPy's types a graph holds exactly, and how large an integer may be."""

from typing import Any

import numpy as np

from cyem._frontend.arrays.refusal import refuse
from cyem._ir.nodes import BOOL, FLOAT, INT, DType, Node

COMPLEX = np.dtype(np.complex128)
OF_PYTHON = {bool: BOOL, int: INT, float: FLOAT, complex: COMPLEX}
PYTHON_TYPES: dict[str, type] = {dtype.kind: kind for kind, dtype in OF_PYTHON.items()}
LARGEST_EXACT = 2.0**53  # past this, floats skip integers

# What is assumed of integers whose size the graph does not show.
_LAST_STEP, LARGEST_CAST = 2.0**26, 2.0**17


class _BoundedInteger(Node):
    """An integer, with a bound on its absolute value."""

    __slots__ = ("bound",)
    bound: float


def is_held(dtype: DType) -> bool:
    return dtype.kind in "bi" or dtype in (FLOAT, COMPLEX)


def is_stored(dtype: DType) -> bool:
    """Whether floats hold its values, though perhaps not the results of its arithmetic."""
    return is_held(dtype) or dtype.char in "efFBHI"


def check_held(dtype: DType) -> DType:
    if not is_held(dtype):
        refuse(f"arithmetic in {dtype}, which is not traced exactly (use float64 or int64)")
    return dtype


def of_node(dtype: DType) -> DType:
    return BOOL if dtype.kind == "b" else INT if dtype.kind in "iu" else FLOAT


def bound(node: Node) -> float:
    """The largest absolute value of a node that holds integers."""
    if type(node) is _BoundedInteger:
        return node.bound
    if node.op == "constant" and not node.shape:
        return abs(float(node.data))
    largest, seen, stack = 0.0, {node}, [node]
    while stack:
        node = stack.pop()
        args: Any = ()
        if isinstance(node, _BoundedInteger):
            largest = max(largest, node.bound)
        elif node.is_bool:
            largest = max(largest, 1.0)
        elif node.op in ("constant", "table"):
            largest = max(largest, float(np.abs(node.data).max(initial=0)))
        elif node.op in ("view", "reshape", "take", "gather"):
            args = node.args[:1]
        elif node.op == "concat":
            args = node.args
        else:
            largest = max(largest, _LAST_STEP if node.op == "step" else LARGEST_CAST)
        stack += [arg for arg in args if arg not in seen]
        seen.update(args)
    return largest


def check_fits(largest: float, dtype: DType) -> None:
    if not largest < min(LARGEST_EXACT, 2.0 ** (8 * dtype.itemsize - 1)):
        refuse(f"integers that may overflow {dtype} or pass 2**53 (convert them to float first)")


def checked_integer(node: Node, largest: float, dtype: DType = INT) -> Node:
    """Return `node` as an integer of that type, or refuse if it might not fit."""
    check_fits(largest, dtype)
    return bounded(node, largest)


def bounded(node: Node, largest: float) -> Node:
    result = _BoundedInteger(node.op, node.shape, node.args, node.detail, node.data, INT)
    result.bound = largest
    return result
