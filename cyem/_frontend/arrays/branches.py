"""What a caller needs to run both sides of a branch, and to write tracers into plain arrays."""

from typing import Any

from cyem._frontend.arrays import dispatch, elementwise, storage, tracer
from cyem._frontend.arrays.layout import Layout, positions
from cyem._frontend.arrays.operators import truth
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.storage import Storage, WriteLog
from cyem._frontend.arrays.tracer import Array, PythonScalar, Scalar, as_tracer
from cyem._ir import gathering
from cyem._ir.nodes import Node


def select(condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes if condition else no`, for numbers or for arrays of one shape."""
    if yes is no:
        return yes
    flag, a, b = truth(condition).parts[0], as_tracer(yes), as_tracer(no)
    if a.shape != b.shape:
        refuse(f"branches that give the shapes {a.shape} and {b.shape} (give both one shape)")
    parts, dtype = elementwise.selected(flag, a, b)
    if not isinstance(a, Array) and not isinstance(b, Array):
        return (PythonScalar if type(a) is type(b) is PythonScalar else Scalar)(parts, dtype)
    result = dispatch.may_share(tracer.new_array(parts, dtype), a, b)
    is_ordered = dispatch.is_in_c_order(a) and dispatch.is_in_c_order(b)
    return result if is_ordered else dispatch.of_unknown_order(result)


def merge_writes(condition: Any, yes: WriteLog, no: WriteLog) -> None:
    """Makes the writes of two undone logs, each on its side of the condition."""
    storage.merge(truth(condition).parts[0], yes, no)


def adopt(array: Any) -> Any:
    """A copy of a plain array that tracers can be written to, older than any log of writes.

    An array whose type a graph cannot hold stays as it is.
    """
    result = tracer.writable(array)
    for memory in result.storages if result is not array else ():
        memory.birth = -1
    return result


def memory_of(array: Array) -> Storage:
    """The same object for arrays that share memory."""
    return array.storages[0]


def view_like(adopted: Array, root: Any, view: Any) -> Array:
    """The array that is to `adopted` what the plain `view` is to the plain `root`."""
    strided = None
    marker = Node("state", root.shape)
    is_contiguous = root.flags.c_contiguous or root.flags.f_contiguous
    if view.dtype == root.dtype and view.size and is_contiguous:
        offset = (view.ctypes.data - root.ctypes.data) // root.itemsize
        strides = tuple(stride // root.itemsize for stride in view.strides)
        places = Layout(view.shape, strides, offset).places()
        if not root.flags.c_contiguous:
            places = positions(root.shape).ravel("F")[places]
        strided = gathering.affine(marker, places)
    if strided is None:
        refuse("a write through this kind of view of a plain array (write to the array itself)")
    links = []
    while strided is not marker:
        links.append((strided.shape, strided.detail))
        strided = strided.args[0]
    where = adopted.layout
    for shape, axes in reversed(links):
        reshaped = where.reshaped(shape) if axes is None else where.viewed(shape, axes)
        where = reshaped or refuse("a write through a reshaped view (write to the array itself)")
    return adopted.sharing(where._replace(is_writeable=view.flags.writeable))
