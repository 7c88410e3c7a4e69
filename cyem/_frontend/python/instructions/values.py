"""Variables, operators, attributes, subscripts, containers and text."""

import builtins
import operator
from types import CellType
from typing import Any

from cyem._frontend import arrays
from cyem._frontend.python import calls, iteration, library_calls, objects
from cyem._frontend.python.instructions.stack import Stack, finish, replace
from cyem._frontend.python.library_calls import PLAIN, Text
from cyem._frontend.python.machine import Thrown, natively
from cyem._frontend.python.merging import Phi
from cyem._frontend.python.symbolic_paths import FrameState
from cyem._model.side_effects.places import EMPTY, LAZY_IMPORT, Entry, in_cell

# The stack and variables


def pop_top(frame: FrameState, stack: Stack, _: Any) -> None:
    stack.pop()


def copy(frame: FrameState, stack: Stack, depth: int) -> None:
    stack.append(stack[-depth])


def swap(frame: FrameState, stack: Stack, depth: int) -> None:
    stack[-1], stack[-depth] = stack[-depth], stack[-1]


def load_const(frame: FrameState, stack: Stack, value: Any) -> None:
    stack.append(value)


def _push_bound(frame: FrameState, stack: Stack, value: Any) -> bool:
    if value is EMPTY or type(value) is Phi:
        value = objects.present(frame.machine, value, UnboundLocalError("a variable is not set"))
    stack.append(value)
    return type(value) is Phi


def load_fast(frame: FrameState, stack: Stack, slot: int) -> bool:
    value = frame.path.slots[slot]
    if value is EMPTY or type(value) is Phi:  # tested here too, since most instructions are this
        return _push_bound(frame, stack, value)
    stack.append(value)
    return False


def load_fast_and_clear(frame: FrameState, stack: Stack, slot: int) -> None:
    stack.append(_Saved(frame.path.slots[slot]))
    frame.path.slots[slot] = EMPTY


class _Saved:
    """A variable that an inlined comprehension hides for a while."""

    def __init__(self, value: Any) -> None:
        self.value = value


def store_fast(frame: FrameState, stack: Stack, slot: int) -> None:
    value = stack.pop()
    frame.path.slots[slot] = value.value if type(value) is _Saved else value


def delete_fast(frame: FrameState, stack: Stack, slot: int) -> None:
    frame.path.slots[slot] = EMPTY


def make_cell(frame: FrameState, stack: Stack, slot: int) -> None:
    value = frame.path.slots[slot]
    frame.path.slots[slot] = frame.machine.new(CellType() if value is EMPTY else CellType(value))


def load_deref(frame: FrameState, stack: Stack, slot: int) -> bool:
    try:
        value = frame.path.slots[slot].cell_contents
    except ValueError:
        value = EMPTY
    return _push_bound(frame, stack, value)


def store_deref(frame: FrameState, stack: Stack, slot: int) -> None:
    frame.machine.heap.write(in_cell(frame.path.slots[slot]), stack.pop())


def load_global(frame: FrameState, stack: Stack, name: str) -> bool:
    function: Any = frame.function  # mypy's cache forgets __builtins__
    value = function.__globals__.get(name, EMPTY)
    if value is EMPTY:
        value = function.__builtins__.get(name, EMPTY)
        if value is EMPTY:
            raise Thrown(NameError(f"name {name!r} is not defined"))
    if type(value) is LAZY_IMPORT:
        value = natively(value.resolve)
    return _push_bound(frame, stack, value)


def store_global(frame: FrameState, stack: Stack, name: str) -> None:
    frame.machine.heap.write(Entry(frame.function.__globals__, name), stack.pop())


def import_name(frame: FrameState, stack: Stack, name: str) -> None:
    level, wanted = stack[-2:]
    scope = frame.function.__globals__
    replace(stack, 2, natively(builtins.__import__, name, scope, None, wanted, level))


def import_from(frame: FrameState, stack: Stack, name: str) -> None:
    stack.append(natively(getattr, stack[-1], name))


# Operators, attributes and subscripts


def unary(frame: FrameState, stack: Stack, function: Any) -> bool:
    return replace(stack, 1, objects.unary(frame.machine, function, stack[-1]))


def binary(frame: FrameState, stack: Stack, function: Any) -> bool:
    a, b = stack[-2:]
    if type(a) in PLAIN and type(b) in PLAIN:
        return replace(stack, 2, natively(function, a, b))
    return replace(stack, 2, objects.binary(frame.machine, function, a, b))


def in_place(frame: FrameState, stack: Stack, function: Any) -> bool:
    a, b = stack[-2:]
    if type(a) in PLAIN and type(b) in PLAIN:
        return replace(stack, 2, natively(function, a, b))
    return replace(stack, 2, objects.in_place(frame.machine, function, a, b))


def to_bool(frame: FrameState, stack: Stack, _: Any) -> None:
    if type(stack[-1]) is not bool:
        stack[-1] = objects.truth(frame.machine, stack[-1])


def unary_not(frame: FrameState, stack: Stack, _: Any) -> None:
    stack[-1] = objects.truth(frame.machine, stack[-1]) == 0


def is_op(frame: FrameState, stack: Stack, is_negated: int) -> None:
    a, b = sorted(stack[-2:], key=lambda value: type(value) is bool)
    if type(b) is bool and isinstance(a, arrays.PythonScalar) and a.dtype.kind == "b":
        replace(stack, 2, a != b if is_negated else a == b)
    else:
        replace(stack, 2, (a is b) != is_negated)


def contains_op(frame: FrameState, stack: Stack, is_negated: int) -> None:
    machine = frame.machine
    is_member = objects.truth(machine, objects.contains(machine, stack[-1], stack[-2]))
    replace(stack, 2, is_member == 0 if is_negated else is_member)


def load_attr(frame: FrameState, stack: Stack, name: str) -> bool:
    value = objects.get_attribute(frame.machine, stack[-1], name)
    if type(value) is Phi:
        value = objects.present(frame.machine, value, AttributeError(name))
    return replace(stack, 1, value)


def load_super_attr(frame: FrameState, stack: Stack, name: str) -> None:
    replace(stack, 3, natively(getattr, super(*stack[-2:]), name))


def store_attr(frame: FrameState, stack: Stack, name: str) -> None:
    finish(stack, 2, objects.set_attribute(frame.machine, stack[-1], name, stack[-2]))


def binary_subscr(frame: FrameState, stack: Stack, _: Any) -> bool:
    value = objects.get_item(frame.machine, *stack[-2:])
    if type(value) is Phi:
        value = objects.present(frame.machine, value, KeyError(stack[-1]))
    return replace(stack, 2, value)


def store_subscr(frame: FrameState, stack: Stack, _: Any) -> None:
    value, owner, key = stack[-3:]
    finish(stack, 3, objects.set_item(frame.machine, owner, key, value))


def delete_subscr(frame: FrameState, stack: Stack, _: Any) -> None:
    owner, key = stack[-2], library_calls.concretise(frame.machine, stack[-1])
    if not isinstance(owner, list | dict):
        arrays.refuse(f"a deletion from a {type(owner).__name__} (make a new one)")
    objects.touch_item(frame.machine, owner, key)
    finish(stack, 2, natively(operator.delitem, owner, key))


# Containers and text


def build_tuple(frame: FrameState, stack: Stack, count: int) -> None:
    replace(stack, count, tuple(stack[len(stack) - count :]))


def build_list(frame: FrameState, stack: Stack, count: int) -> None:
    replace(stack, count, frame.machine.new(stack[len(stack) - count :]))


def build_set(frame: FrameState, stack: Stack, count: int) -> None:
    replace(stack, count, frame.machine.new(natively(set, stack[len(stack) - count :])))


def build_map(frame: FrameState, stack: Stack, count: int) -> None:
    items = stack[len(stack) - 2 * count :]
    pairs = zip(items[::2], items[1::2], strict=True)
    replace(stack, 2 * count, frame.machine.new(natively(dict, pairs)))


def build_const_key_map(frame: FrameState, stack: Stack, count: int) -> None:
    pairs = zip(stack[-1], stack[-count - 1 : -1], strict=True)
    replace(stack, count + 1, frame.machine.new(dict(pairs)))


def build_slice(frame: FrameState, stack: Stack, count: int) -> None:
    replace(stack, count, slice(*stack[-count:]))


def collect(frame: FrameState, stack: Stack, how: tuple[str, int, int]) -> None:
    name, count, depth = how
    owner = stack[-count - depth]
    finish(stack, count, calls.mutate(frame.machine, owner, name, stack[-count:], {}))


def format_value(frame: FrameState, stack: Stack, how: tuple[Any, bool]) -> None:
    conversion, has_spec = how
    value, spec = stack[-2:] if has_spec else (stack[-1], "")
    if conversion:
        value = objects.formatted(frame.machine, conversion, value)
    replace(stack, 1 + has_spec, objects.formatted(frame.machine, format, value, spec))


def build_string(frame: FrameState, stack: Stack, count: int) -> None:
    parts = stack[-count:]
    replace(stack, count, Text() if Text in map(type, parts) else "".join(parts))


def _unpacked(frame: FrameState, stack: Stack) -> list[Any]:
    if type(stack[-1]) not in (list, tuple):
        stack[-1] = iteration.listed(frame.machine, stack[-1])
    return list(library_calls.certain(frame.machine, stack[-1]))


def unpack_sequence(frame: FrameState, stack: Stack, count: int) -> None:
    items = _unpacked(frame, stack)
    if len(items) != count:
        raise Thrown(ValueError(f"expected {count} values to unpack, got {len(items)}"))
    stack[-1:] = reversed(items)


def unpack_ex(frame: FrameState, stack: Stack, counts: int) -> None:
    items = _unpacked(frame, stack)
    start, stop = counts & 255, len(items) - (counts >> 8)
    if stop < start:
        raise Thrown(ValueError("not enough values to unpack"))
    stack[-1:] = reversed([*items[:start], frame.machine.new(items[start:stop]), *items[stop:]])


def get_len(frame: FrameState, stack: Stack, _: Any) -> None:
    stack.append(len(library_calls.certain(frame.machine, stack[-1])))


def match_sequence(frame: FrameState, stack: Stack, _: Any) -> None:
    stack.append(isinstance(stack[-1], list | tuple | range))
