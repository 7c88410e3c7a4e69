"""A dict that is written under a key that depends on the time gets every step's entry at once.

The second run that `carried_state` makes then finds the memo full, and must give the same result.
"""

from typing import Any

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.python import library_calls, tabulation
from cyem._frontend.python.machine import Machine, natively
from cyem._model.side_effects.places import Entry


def applies(machine: Machine, owner: Any, key: Any, value: Any) -> bool:
    """Whether the dict outlives the call, and the key, value and branch depend on time alone."""
    timeline = machine.timeline
    if type(owner) is not dict or machine.heap.allocation(owner) or not timeline.is_short:
        return False
    traced = library_calls.tracers_in(machine, key)
    if not traced or not _is_numeric(value):
        return False
    traced += library_calls.tracers_in(machine, value)
    return all(map(timeline.covers, traced)) and machine.is_on_all_paths


def _is_numeric(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_numeric, value))
    if type(value) is np.ndarray:
        return value.dtype.kind in "biufc"
    return isinstance(value, int | float | complex | np.number | arrays.Tracer)


def write(machine: Machine, owner: Any, key: Any, value: Any) -> None:
    """Write the entry of every step that reaches this assignment."""
    steps = np.flatnonzero(machine.live_steps()).tolist()
    machine.spend(len(steps) / 4)
    keys, items = (
        tabulation.columns(machine, library_calls.resolved(machine, each, []), steps)
        for each in (key, value)
    )
    written = machine.memos.setdefault(id(owner), {})
    for now, item in zip(keys, items, strict=True):
        identity = tabulation.identity(item)
        if natively(written.setdefault, now, identity) != identity:
            arrays.refuse("a dict entry that changes with the time (use a plain variable)")
        machine.heap.write_for_all_paths(Entry(owner, now), item)
    tabulation.note_copied(machine, value)
