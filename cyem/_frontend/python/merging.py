"""Makes one value of the two that two paths hold."""

import types
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._frontend import arrays
from cyem._frontend.python import path_condition
from cyem._frontend.python.heap import Writes, root_of
from cyem._frontend.python.machine import Machine, Thrown
from cyem._ir.nodes import Node
from cyem._model.side_effects.places import Contents

_NUMBERS = (int, float, complex, np.number, np.bool_, arrays.Scalar)
_COMPARED = (str, range, types.MethodType, types.BuiltinMethodType)
_LARGEST_WHOLE = 2**53


class Phi:
    """Values too unlike to merge. The conditions exclude each other. Its next user forks."""

    def __init__(self, alternatives: list[tuple[Node, Any]]) -> None:
        self.alternatives = alternatives

    @property
    def rest(self) -> Any:
        others = self.alternatives[1:]
        return Phi(others) if len(others) > 1 else others[0][1]

    def decided(self, machine: Machine) -> Any:
        *tested, (_, last) = self.alternatives
        return next((value for condition, value in tested if machine.decide(condition)), last)


class ConditionalItem:
    """An item that a list or a generator has only where the condition holds."""

    def __init__(self, condition: Node, value: Any) -> None:
        self.condition, self.value = condition, value


class Raised(NamedTuple):
    """What a call gives where it ends in an error that a caller may catch."""

    thrown: Thrown


class Cursor:
    """A place in a loop. Paths may share it, so it never moves: the next one replaces it."""

    __slots__ = ("items", "position", "started")

    def __init__(self, items: Any, position: int = 0, started: float = 0) -> None:
        self.items, self.position = items, position
        self.started = started  # the operations that had been spent by then


def _is_number(value: Any) -> bool:
    if isinstance(value, int):
        return type(value) in (int, bool) and abs(value) < _LARGEST_WHOLE
    return isinstance(value, _NUMBERS)


def _is_array(value: Any) -> bool:
    is_plain = type(value) is np.ndarray and value.dtype.kind in "bifc"
    return is_plain or isinstance(value, arrays.Array)


def _is_same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if type(a) is Cursor:
        return a.items is b.items and a.position == b.position
    return isinstance(a, (int, float, *_COMPARED)) and bool(a == b)


def can_merge(machine: Machine, a: Any, b: Any, with_lists: bool = True) -> bool:
    if _is_same(a, b) or (_is_number(a) and _is_number(b)):
        return True
    if _is_array(a) and _is_array(b):
        return machine.merges_mutables and (a.shape, a.dtype) == (b.shape, b.dtype)
    if type(a) is not type(b) or type(a) is Raised:
        return False
    if type(a) is tuple or (isinstance(a, tuple) and hasattr(a, "_make")):
        pairs = zip(a, b, strict=True)
        return len(a) == len(b) and all(can_merge(machine, *pair, with_lists) for pair in pairs)
    return type(a) is list and with_lists and machine.merges_mutables


def merged(machine: Machine, condition: Node, a: Any, b: Any, with_lists: bool = True) -> Any:
    """Return a value that is `a` where the condition holds, and `b` elsewhere."""
    if _is_same(a, b):
        return a
    machine.spend(1)
    if not can_merge(machine, a, b, with_lists):
        return _phi(machine, condition, a, b, with_lists)
    if isinstance(a, tuple):
        items = [merged(machine, condition, *pair, with_lists) for pair in zip(a, b, strict=True)]
        return tuple(items) if type(a) is tuple else a._make(items)  # type: ignore[attr-defined]
    machine.has_merged_mutables |= not _is_number(a)
    if type(a) is list:
        result = machine.new([])
        result += _merged_items(machine, result, condition, a, b, with_lists)
        machine.heap.merged.update({id(each): (each, None) for each in (a, b, result)})
        return result
    if _is_array(a):
        return _merged_arrays(machine, condition, a, b)
    result = arrays.select(arrays.wrap(condition), a, b)
    if isinstance(result, arrays.Scalar) and result.dtype.kind == "i":
        machine.chosen[id(result)] = result, condition, a, b
    return result


def _merged_arrays(machine: Machine, condition: Node, *pair: Any) -> Any:
    heap = machine.heap
    originals = list(map(heap.shadowed, pair))
    result = arrays.as_tracer(arrays.select(arrays.wrap(condition), *originals))
    for original in originals if isinstance(result, arrays.Array) else ():
        if type(original) is np.ndarray:
            root = root_of(original)
            _, token = heap.merged.setdefault(id(root), (root, arrays.as_tracer(np.zeros(1))))
            arrays.memory_of(result).may_share(arrays.memory_of(token))
    return result


def _phi(machine: Machine, condition: Node, a: Any, b: Any, with_lists: bool) -> Any:
    """Return a Phi of two values that cannot be merged into one."""

    def within(outer: Node, value: Any) -> list[tuple[Node, Any]]:
        if type(value) is Phi:
            return [(path_condition.both(outer, inner), each) for inner, each in value.alternatives]
        return [(outer, value)]

    alternatives = within(condition, a)
    for where, value in within(path_condition.negated(condition), b):
        machine.spend(len(alternatives) / 4)
        for n, (other_where, other) in enumerate(alternatives):
            if can_merge(machine, other, value, with_lists):
                joint = merged(machine, other_where, other, value, with_lists)
                alternatives[n] = path_condition.any_of([other_where, where]), joint
                break
        else:
            alternatives.append((where, value))
    return Phi(alternatives)


def _merged_items(
    machine: Machine,
    owner: Any,
    condition: Node,
    first: Sequence[Any],
    second: Sequence[Any],
    with_lists: bool,
) -> list[Any]:
    """Merge two sequences item by item, with conditional items where their lengths differ."""
    items = []
    for a, b in zip(first, second, strict=False):
        if a is not b and ConditionalItem in (type(a), type(b)):
            break
        items.append(a if a is b else merged(machine, condition, a, b, with_lists))
    common = len(items)
    otherwise = path_condition.negated(condition)
    for where, tail in ((condition, first[common:]), (otherwise, second[common:])):
        machine.spend(len(tail))
        for item in tail:
            is_conditional = type(item) is ConditionalItem
            inner = path_condition.both(where, item.condition) if is_conditional else where
            items.append(ConditionalItem(inner, item.value if is_conditional else item))
    if len(items) > common or id(first) in machine.ragged:
        machine.ragged[id(owner)] = owner
    return items


def merge_arrays(condition: Node, yes: Writes, no: Writes) -> None:
    logs = (side.to_arrays or arrays.WriteLog() for side in (yes, no))
    arrays.merge_writes(arrays.wrap(condition), *logs)


def merge_writes(machine: Machine, condition: Node, yes: Writes, no: Writes) -> None:
    """Make the writes of two paths, each on its own side of the condition."""
    heap = machine.heap
    merge_arrays(condition, yes, no)
    for name, (place, _) in (yes.after | no.after).items():
        a, b = (side.after[name][1] if name in side.after else place.get() for side in (yes, no))
        # Lists are left for later, as their own contents may not be merged yet.
        if not isinstance(place, Contents):
            heap.write(place, merged(machine, condition, a, b, with_lists=False))
        elif isinstance(place.owner, list) or (isinstance(place.owner, deque) and len(a) == len(b)):
            heap.write(place, _merged_items(machine, place.owner, condition, a, b, False))
        else:
            kind = type(place.owner).__name__
            arrays.refuse(f"a {kind} whose items depend on a branch (use a list)")
