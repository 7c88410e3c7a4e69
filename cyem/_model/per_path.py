"""Inputs that differ from one path to the next: starts, and entries of `args`."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._support.checks import Shape
from cyem._support.context import setting

Key = int | str  # of an entry of `args`


class PerPath:
    """An input with a value for each path, as `x0` or as an entry of `args`.

    Path p gets `array[p]`, and `paths` defaults to the array's length. The array is read a batch at
    a time and never copied whole, so it may be a memory map.

    Parameters
    ----------
    array : array_like
        Numbers, with a first axis for the paths.

    Examples
    --------
    >>> import cyem
    >>> sde = cyem.SDE(PerPath([0.0, 10.0]), lambda t, x, v: v, args=(PerPath([1.0, 2.0]),))
    >>> cyem.simulate(sde, steps=4).ravel()
    array([ 1., 12.])
    """

    def __init__(self, array: Any) -> None:
        if np.ma.is_masked(array):
            raise ValueError("PerPath got a masked array with missing values; fill them first")
        try:
            self.array: NDArray[Any] = np.asarray(array)
        except ValueError as error:
            raise ValueError(f"PerPath needs the same shape for every path: {error}") from None
        if self.array.dtype.kind not in "biufc":
            raise TypeError(f"PerPath needs an array of numbers; got one of {self.array.dtype}")
        if self.array.ndim == 0 or self.array.size == 0:
            raise ValueError(
                f"PerPath needs an array with a row for each path; got shape {self.array.shape}"
            )

    def __len__(self) -> int:
        return len(self.array)

    def __repr__(self) -> str:
        return f"PerPath(<{self.array.dtype} array of shape {self.array.shape}>)"

    @property
    def is_complex(self) -> bool:
        return self.array.dtype.kind == "c"

    @property
    def held_shape(self) -> Shape:
        """Of a path's value as it is held: with a first axis for the parts, if it is complex."""
        return (2,) * self.is_complex + self.array.shape[1:]

    def rows(self, first: int, count: int) -> NDArray[Any]:
        """Return the values of a range of paths. A pilot may ask for more, and they repeat."""
        start, array = (_sent.get() or {}).get(id(self), (0, self.array))
        if start <= first and first + count <= start + len(array):
            return array[first - start :][:count]
        return array[np.arange(first, first + count) % len(array)]

    def shown(self, held: Any) -> Any:
        """Return a path's value, which is held as floats, in the array's own kind."""
        if self.is_complex:
            return held[0] + 1j * held[1]
        kind = {"b": bool, "i": int, "u": int}.get(self.array.dtype.kind)
        return held if kind is None else held.astype(kind)


# On a worker, the rows that its task was sent: by the id of a PerPath, the first path and the rows.
_sent = ContextVar[Mapping[int, tuple[int, Any]] | None]("sent", default=None)
# The arrays of the path that is being stepped.
current_path = ContextVar[Mapping[str, Any] | None]("current_path", default=None)


def using_rows(inputs: list[PerPath], first: int, rows: list[Any]) -> AbstractContextManager[Any]:
    """Take the rows from `first` on out of these arrays, in this thread alone."""
    return setting(_sent, {id(each): (first, own) for each, own in zip(inputs, rows, strict=True)})


def stepping(arrays: Mapping[str, Any]) -> AbstractContextManager[Any]:
    """Give the user's functions the PerPath `args` that these arrays of one path hold."""
    return setting(current_path, arrays)


def entries(args: Any) -> dict[Any, Any]:
    """Return `args` as a new dict. A tuple's keys are its indices."""
    return dict(enumerate(args) if isinstance(args, tuple) else args)


def among(args: Any) -> dict[Key, PerPath]:
    """Return the entries of `args` that are given for each path."""
    return {key: value for key, value in entries(args).items() if isinstance(value, PerPath)}


def array_name(key: Key) -> str:
    """Return the name of the path's array that holds an entry of `args`."""
    return f"args[{key!r}]"
