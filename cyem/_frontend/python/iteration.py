"""Loops over whatever can be looped over, in a way that paths can share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.arrays import masks
from cyem._frontend.python.machine import Machine, Thrown, natively
from cyem._frontend.python.merging import ConditionalItem, Cursor, Phi
from cyem._ir.nodes import Stateful
from cyem._model.side_effects.places import EMPTY
from cyem._support import libraries


class Generator:
    """A generator whose frame is interpreted."""

    def __init__(self, frame: Any) -> None:
        self._frame, self._taken, self._is_over = frame, 0, False

    def pull(self) -> Any:
        """Return the next item, which may be a ConditionalItem, or else EMPTY."""
        frame = self._frame
        while self._taken == len(frame.yielded):
            if self._is_over:
                return EMPTY
            if type(frame.run()) is Phi:
                arrays.refuse("a generator that raises on some paths (build a list)")
            self._is_over = not frame.is_paused
        self._taken += 1
        return frame.yielded[self._taken - 1]

    @property
    def has_branched(self) -> bool:
        return ConditionalItem in map(type, self._frame.yielded)

    def __iter__(self) -> "Generator":
        return self

    def __next__(self) -> Any:
        item = _certain(self.pull())
        if item is EMPTY:
            raise StopIteration
        return item


def _certain(item: Any) -> Any:
    if type(item) is ConditionalItem:
        arrays.refuse("a sequence whose length depends on the state (sum over a mask instead)")
    return item


class _Buffered:
    """An iterator's items, kept for the paths that come later."""

    def __init__(self, iterator: Any) -> None:
        self._iterator, self._items = iterator, list[Any]()

    def at(self, position: int) -> Any:
        if position == len(self._items):
            is_own = type(self._iterator) is Generator
            item = self._iterator.pull() if is_own else natively(next, self._iterator, EMPTY)
            self._items.append(item)
        return self._items[position]


def claim(machine: Machine, iterator: Any) -> None:
    """Refuse an iterator that this path did not make, since advancing it cannot be undone."""
    allocation = machine.heap.allocation(iterator)
    if allocation is None:
        raise Stateful(f"state of its own, in a {type(iterator).__name__} object")
    if allocation.guard.sides != machine.guard.sides:
        arrays.refuse("an iterator that was made outside its branch (make a list of it)")


def cursor(machine: Machine, value: Any) -> Cursor:
    """Return a position in an iterable that paths can copy when they fork."""
    kind = type(value)
    if kind is Cursor:
        return value
    if kind in (range, list, tuple, np.ndarray, arrays.Array):
        natively(iter, value)
        return Cursor(value)
    if isinstance(value, arrays.Scalar):
        raise Thrown(TypeError("a number is not iterable"))
    if isinstance(value, masks.Masked | masks.MaskIndex) and value.mask.ndim == 1:
        is_index = isinstance(value, masks.MaskIndex)
        entries = np.arange(len(value.mask)) if is_index else value.values
        pairs = zip(value.mask, entries, strict=True)
        return Cursor([ConditionalItem(arrays.lift(chosen), entry) for chosen, entry in pairs])
    if method := libraries.own_method(value, "__iter__"):
        value = machine.run(method, value)
        return Cursor(_Buffered(value)) if type(value) is Generator else cursor(machine, value)
    iterator = natively(iter, value)
    if iterator is value:
        claim(machine, iterator)
    return Cursor(_Buffered(iterator))


def item_at(machine: Machine, items: Any, position: int) -> Any:
    """Return an item, or EMPTY after the last. Sequences are read as they are now, as in Python."""
    if type(items) is _Buffered:
        return items.at(position)
    return machine.heap.shadowed(items)[position] if position < len(items) else EMPTY


def every_item(machine: Machine, value: Any) -> Iterator[Any]:
    start = cursor(machine, value)

    def items(position: int) -> Iterator[Any]:
        while (item := item_at(machine, start.items, position)) is not EMPTY:
            machine.spend(0.1)
            yield item
            position += 1

    return items(start.position)


def listed(machine: Machine, value: Any = ()) -> list[Any]:
    items = machine.new(list(every_item(machine, value)))
    if ConditionalItem in map(type, items):
        machine.ragged[id(items)] = items
    return items


def for_libraries(machine: Machine, value: Any) -> Iterator[Any]:
    return map(_certain, every_item(machine, value))
