"""Makes a library call for a running kernel. include/callback.h is the other side."""

import ctypes
import math
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._ir import evaluation
from cyem._ir.nodes import Node, Shape


class _Place(ctypes.Structure):
    _fields_ = (("first", ctypes.c_void_p), ("stride", ctypes.c_int64))


_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_int64, ctypes.c_int64, ctypes.POINTER(_Place), ctypes.POINTER(ctypes.c_int64)
)


class Callback:
    """A `call` node as a C function, whose address is the one entry of `pointer`.

    No exception can pass through C. One is only counted in `failures`, and cancels the run.
    The calls that share a `lock` take turns, since a library's objects may not be thread-safe.
    """

    def __init__(self, node: Node, lanes: int, dtype: np.dtype[Any], lock: threading.Lock) -> None:
        self.node, self.lanes, self.dtype, self.lock, self.failures = node, lanes, dtype, lock, 0
        own = weakref.proxy(self)  # a cycle would keep the model's arrays until a collection
        self._function = _SIGNATURE(lambda *args: own._serve(*args))
        self.pointer = np.array([ctypes.cast(self._function, ctypes.c_void_p).value], np.uintp)

    def _serve(self, groups: int, dim: int, places: Any, is_done: Any) -> None:
        with self.lock:
            try:
                with np.errstate(all="ignore"):
                    self._call(groups, dim, places)
                is_done[0] = 1
            except BaseException:
                self.failures += 1

    def _call(self, groups: int, dim: int, places: Any) -> None:
        """Copy the arguments out of the lanes, call the library, and copy its result back."""
        node, paths = self.node, groups * self.lanes

        def copied(place: _Place, shape: Shape) -> NDArray[np.float64]:
            lanes = self._view(place, groups, math.prod(shape))
            return np.array(lanes, np.float64, order="C").reshape(paths, *shape)

        args = [copied(places[2 + number], arg.shape) for number, arg in enumerate(node.args)]
        if all(math.isfinite(arg.sum()) for arg in args):
            result = evaluation.call(node.data.function, *args)
        else:
            # The driver checks states only where it saves them, and a library may choke on NaN.
            is_live = np.isfinite(copied(places[0], (dim,))).all(axis=1)
            result = np.full((paths, *node.shape), np.nan)
            if is_live.any():
                result[is_live] = evaluation.call(node.data.function, *(a[is_live] for a in args))
        out = self._view(places[1], groups, node.size)
        out[...] = evaluation.spread(result, (paths, *node.shape)).reshape(out.shape)

    def _view(self, place: _Place, groups: int, size: int) -> NDArray[Any]:
        """Return the kernel's own memory, with axes for the group, the lane and the element."""
        item = self.dtype.itemsize
        length = ((groups - 1) * place.stride + size * self.lanes) * item
        memory = (ctypes.c_char * length).from_address(place.first)
        strides = place.stride * item, item, self.lanes * item
        return np.ndarray((groups, self.lanes, size), self.dtype, memory, 0, strides)
