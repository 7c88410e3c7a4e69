"""Writes to Python's objects, noted so that they can be undone, done again and merged."""

import weakref
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend import arrays
from cyem._model.side_effects.places import Contents, Place

_ALIASED = "a write to a list or array that a branch chose (write to a copy)"


CONTAINERS = (list, dict, set, deque)


def root_of(array: Any) -> Any:
    """The array that owns the memory."""
    while True:
        base = array.base
        base = base if isinstance(base, np.ndarray) else getattr(base, "base", None)
        if not isinstance(base, np.ndarray):
            return array
        array = base


class Writes:
    """What one path has written since its frame forked."""

    def __init__(self) -> None:
        self.before: dict[Any, tuple[Place, Any]] = {}
        self.after: dict[Any, tuple[Place, Any]] = {}
        self.to_arrays: Any = None
        self.logging: Any = None


class Allocation(NamedTuple):
    """When and on which path an object was made."""

    reference: Any  # keeps the id from being used again
    writes: Writes
    guard: Any


class Heap:
    """Logs a trace's writes, so that branches can be merged and the call undone.

    The user's objects are really written to, and put back as they were by `restore`.

    Their arrays are not: a tracer, the array's shadow, takes the place of one that is written to.
    """

    def __init__(self) -> None:
        self._open = [Writes()]
        self._allocations: dict[int, Allocation] = {}
        self._originals: dict[Any, tuple[Place, Any]] = {}  # what old places held at first
        self.recent: dict[Any, tuple[Place, Any]] = {}  # old places that this call wrote to
        self.shadows: dict[int, tuple[Any, Any]] = {}  # the array and its tracer
        self.outside_shadows: list[Any] = []  # those of arrays that are older than the call
        # Merging two lists or arrays makes a third, so none of them may be written to afterwards.
        # A plain array's tracer here is spoilt by a write to the merged one.
        self.merged: dict[int, tuple[Any, Any]] = {}

    def note_new(self, value: Any, guard: Any) -> Any:
        key, allocations, reference = id(value), self._allocations, value
        if isinstance(value, np.ndarray):  # temporaries are large, so let them go
            reference = weakref.ref(value, lambda _: allocations.pop(key, None))
        allocations[key] = Allocation(reference, self._open[-1], guard)
        return value

    def forget(self, value: Any) -> None:
        del self._allocations[id(value)]

    def allocation(self, value: Any) -> Allocation | None:
        return self._allocations.get(id(value))

    def is_private(self, value: Any) -> bool:
        """Whether no other path, and no later call, can see it."""
        allocation = self._allocations.get(id(value))
        return allocation is not None and allocation.writes is self._open[-1]

    @property
    def has_writes(self) -> bool:
        return bool(self.shadows or self.recent)

    @property
    def has_outside_writes(self) -> bool:
        """Whether the call has written to something that outlives it."""
        return bool(self.outside_shadows or self.recent)

    def _note_old(self, place: Place) -> None:
        if id(place.owner) not in self._allocations and place.name not in self.recent:
            self.recent[place.name] = place, place.get()
            self._originals.setdefault(place.name, self.recent[place.name])

    def touch(self, place: Place) -> None:
        """Save what a place holds, before a write to it."""
        before = self._open[-1].before
        self._note_old(place)
        if len(self._open) > 1 and place.name not in before and not self.is_private(place.owner):
            before[place.name] = place, place.get()

    def touch_contents(self, container: Any) -> None:
        if id(container) in self.merged:
            arrays.refuse(_ALIASED)
        self.touch(Contents(container))

    def write(self, place: Place, value: Any) -> None:
        self.touch(place)
        place.put(value)

    def write_for_all_paths(self, place: Place, value: Any) -> None:
        self._note_old(place)
        place.put(value)

    def open(self, *done_so_far: Writes) -> None:
        """Start a path's log of writes, and make its earlier ones again."""
        writes = Writes()
        writes.logging = arrays.logged_writes()
        writes.to_arrays = writes.logging.__enter__()
        self._open.append(writes)
        for earlier in done_so_far:
            self.redo(earlier)

    def close(self) -> Writes:
        """Undo the writes since the last `open`."""
        writes = self._open.pop()
        writes.logging.__exit__(None, None, None)
        for name, (place, value) in writes.before.items():
            writes.after[name] = place, place.get()
            place.put(value)
        writes.to_arrays.undo()
        return writes

    def redo(self, writes: Writes) -> None:
        if writes.to_arrays is not None:
            writes.to_arrays.redo()
        for place, value in writes.after.values():
            self.write(place, value)

    def shadowed(self, array: Any) -> Any:
        """Return the tracer that has taken the place of a plain array, or else the value."""
        if not isinstance(array, np.ndarray):
            return array
        key = id(root_of(array))
        entry = self.shadows.get(key)
        if entry is None:
            if key in self.merged:
                arrays.lift(self.merged[key][1])
            return array
        root, shadow = entry
        return shadow if array is root else arrays.view_like(shadow, root, array)

    def writable(self, array: Any, is_traced: bool) -> Any:
        """Return what to write to, in place of a plain array."""
        root = root_of(array)
        if id(root) in self.merged:
            arrays.refuse(_ALIASED)
        if id(root) not in self.shadows:
            if self.is_private(root) and (not is_traced or root.dtype == object):
                return array
            shadow = arrays.adopt(root)
            if shadow is root or type(array) is not np.ndarray:
                kind = root.dtype if type(array) is np.ndarray else type(array).__name__
                arrays.refuse(f"a write to an array of type {kind} (use an ndarray of float64)")
            self.shadows[id(root)] = root, shadow
            if self.allocation(root) is None:
                self.outside_shadows.append(shadow)
        return self.shadowed(array)

    def check_merged(self) -> None:
        """Refuse if a write to a merged array should have reached one that outlives the call."""
        for original, token in self.merged.values():
            if token is not None and self.allocation(original) is None:
                arrays.lift(token)

    def end_call(self) -> None:
        """Forget which objects are new: to the next call, all that this one made is old."""
        while len(self._open) > 1:
            self._open.pop().logging.__exit__(None, None, None)
        self._allocations.clear()
        self.recent, self.merged = {}, {}

    def restore(self) -> None:
        self.end_call()
        for place, value in self._originals.values():
            place.put(value)
        self._originals, self.shadows, self.outside_shadows = {}, {}, []
