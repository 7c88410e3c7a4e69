"""Writes the passes that are one call of a routine: a Fourier transform, a sort, or a library's."""

import math

from cyem._codegen import buffers
from cyem._codegen.fourier_plans import FourierPlan
from cyem._codegen.function import Function
from cyem._codegen.scope import Scope
from cyem._ir.evaluation import LIBRARY_BATCH
from cyem._ir.nodes import FOURIER, Node

# Only a kernel that needs one of these includes it, so that the others compile no slower.
HEADERS = {**dict.fromkeys(FOURIER, "fourier.h"), "sort": "sorting.h", "call": "callback.h"}

_SORT_BLOCK = 2**16  # as in sorting.h
_CALL_NUMBERS = 2**16  # in the widest array of a library call: enough to repay Python's overhead


def _stored(code: Function, arg: Node) -> tuple[Node, int]:
    """Return the array in memory that holds an argument, and where in it the argument begins."""
    return next((node, at) for node, at in buffers.holders(arg) if code.memory.home(node))


def _pointer(code: Function, arg: Node) -> str:
    node, offset = _stored(code, arg)
    return f"{code.pointer(node)} + {code.integer(offset)} * LANES"


def write(code: Function, scope: Scope, node: Node) -> None:
    """Write a transform or a sort of one group of paths."""
    if node.op == "sort":
        length, has_values = node.shape[-1], len(node.args) > 1
        name, tables = "sort_rows_by" if has_values else "sort_rows", []
        spare_rows = len(node.args) if length > _SORT_BLOCK else 0
        sizes, scratch = [node.size // length, length], length * (has_values + spare_rows)
    else:
        (axis, length), shape, plan = node.detail, node.args[0].shape, node.data
        assert isinstance(plan, FourierPlan)
        name = f"{node.op}_lines"
        tables = [code.pointer(node, part) for part in ("levels", "table")]
        sizes = [math.prod(shape[:axis]), length, math.prod(shape[axis + 1 :])]
        scratch = plan.scratch_rows(sizes[-1])
    arrays = [_pointer(code, each) for each in (*node.args, node)]
    arrays.append(f"work + {code.integer(code.memory.scratch(scratch))} * LANES")
    scope.lines.append(f"{name}({', '.join(['f', *tables, *map(code.integer, sizes), *arrays])});")


def write_call(code: Function, scope: Scope, node: Node) -> int:
    """Write a library call on all the groups at once, and return how many it wants to have."""
    places = ["{x, x_stride}"]
    for each in (node, *node.args):
        home = code.memory.home(_stored(code, each)[0]) if each.size else None
        places.append(f"{{{_pointer(code, each)}, {home.base}_stride}}" if home else "{x, 0}")
    callback = code.address(node, "callback")
    scope.lines.append(f"if (!call_back(f, {callback}, (Place[]){{{', '.join(places)}}})) return;")
    widest = max(each.size for each in (node, *node.args))
    paths = min(LIBRARY_BATCH, 1 << (_CALL_NUMBERS // widest).bit_length() >> 1)
    return paths // code.target.lanes
