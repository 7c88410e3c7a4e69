"""Makes a library call for a running kernel. include/callback.h is the other side."""

import ctypes
import functools
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._ir import evaluation
from cyem._ir.nodes import Node

_PLACE_BYTES = 16
_INTEGER, _ADDRESS = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(None, *[_INTEGER] * 2, *[_ADDRESS] * 3, ctypes.POINTER(_INTEGER))
_copier = functools.cache(ctypes.CFUNCTYPE(ctypes.c_int, _ADDRESS, _INTEGER, _INTEGER, _ADDRESS))


class Callback:
    """A `call` node as a C function, whose address is the one entry of `pointer`.

    No exception can pass through C. One is only counted in `failures`, and cancels the run.
    The calls that share a `lock` take turns, since a library's objects may not be thread-safe.
    """

    def __init__(self, node: Node, lanes: int, lock: threading.Lock) -> None:
        self.node, self.lanes, self.lock, self.failures = node, lanes, lock, 0
        own = weakref.proxy(self)  # a cycle would keep the model's arrays until a collection
        self._function = _SIGNATURE(lambda *args: own._serve(*args))
        self.pointer = np.array([ctypes.cast(self._function, ctypes.c_void_p).value], np.uintp)

    def _serve(self, groups: int, dim: int, places: int, out: int, back: int, is_done: Any) -> None:
        with self.lock:
            try:
                with np.errstate(all="ignore"):
                    self._call(groups, dim, places, _copier(out), _copier(back))
                is_done[0] = 1
            except BaseException:
                self.failures += 1

    def _call(self, groups: int, dim: int, places: int, copy_out: Any, copy_back: Any) -> None:
        """Copy the arguments out of the lanes, call the library, and copy its result back."""
        node, paths = self.node, groups * self.lanes

        def copy(function: Any, place: int, rows: NDArray[np.float64]) -> bool:
            address = places + place * _PLACE_BYTES
            return bool(function(address, groups, rows.size // paths, rows.ctypes.data))

        args = [np.empty((paths, *arg.shape)) for arg in node.args]
        are_finite = [copy(copy_out, place, arg) for place, arg in enumerate(args, 2)]
        if all(are_finite):
            result = evaluation.call(node.data.function, *args)
        else:
            # The driver checks states only where it saves them, and a library may choke on NaN.
            copy(copy_out, 0, states := np.empty((paths, dim)))
            is_live = np.isfinite(states).all(axis=1)
            result = np.full((paths, *node.shape), np.nan)
            if is_live.any():
                result[is_live] = evaluation.call(node.data.function, *(a[is_live] for a in args))
        copy(copy_back, 1, np.ascontiguousarray(evaluation.spread(result, (paths, *node.shape))))
