"""What each instruction does. One that may fork leaves the stack alone until it has its result.

A true result asks the frame to look at the thread: it has returned or paused, or holds an Either.
"""

import builtins
import functools
import operator
from types import CellType, FunctionType
from typing import TYPE_CHECKING, Any

from cyem._graph.nodes import Untraceable
from cyem._trace import arrays, limits
from cyem._trace.python import calls, iteration, native, objects, stand_ins, written_out
from cyem._trace.python.heap import Entry, in_cell
from cyem._trace.python.machine import Thrown, natively
from cyem._trace.python.merging import Cursor, Either, Maybe
from cyem._trace.python.native import PLAIN, Text
from cyem._trace.python.program import EMPTY

if TYPE_CHECKING:
    from cyem._trace.python.frames import Frame

Stack = list[Any]
RETURNED = -1  # a thread's place


def _replace(stack: Stack, count: int, value: Any) -> bool:
    stack[len(stack) - count :] = (value,)
    return type(value) is Either


def _finish(frame: "Frame", stack: Stack, count: int, outcome: Any) -> None:
    """Ends a statement that ran the user's code, whose result is dropped."""
    if type(outcome) is Either:
        raise Untraceable("a setter that raises on some paths (test for the case with an if)")
    del stack[-count:]


def unknown(frame: "Frame", stack: Stack, name: str) -> None:
    raise Untraceable(f"syntax that needs the instruction {name} (move it out of the function)")


# The stack and variables


def pop_top(frame: "Frame", stack: Stack, _: Any) -> None:
    stack.pop()


def copy(frame: "Frame", stack: Stack, depth: int) -> None:
    stack.append(stack[-depth])


def swap(frame: "Frame", stack: Stack, depth: int) -> None:
    stack[-1], stack[-depth] = stack[-depth], stack[-1]


def load_const(frame: "Frame", stack: Stack, value: Any) -> None:
    stack.append(value)


def _push_bound(frame: "Frame", stack: Stack, value: Any) -> bool:
    if value is EMPTY or type(value) is Either:
        value = objects.present(frame.machine, value, UnboundLocalError("a variable is not set"))
    stack.append(value)
    return type(value) is Either


def load_fast(frame: "Frame", stack: Stack, slot: int) -> bool:
    value = frame.thread.slots[slot]
    if value is EMPTY or type(value) is Either:
        return _push_bound(frame, stack, value)
    stack.append(value)
    return False


def load_fast_and_clear(frame: "Frame", stack: Stack, slot: int) -> None:
    stack.append(_Saved(frame.thread.slots[slot]))
    frame.thread.slots[slot] = EMPTY


class _Saved:
    """A variable that an inlined comprehension hides for a while."""

    def __init__(self, value: Any) -> None:
        self.value = value


def store_fast(frame: "Frame", stack: Stack, slot: int) -> None:
    value = stack.pop()
    frame.thread.slots[slot] = value.value if type(value) is _Saved else value


def delete_fast(frame: "Frame", stack: Stack, slot: int) -> None:
    frame.thread.slots[slot] = EMPTY


def make_cell(frame: "Frame", stack: Stack, slot: int) -> None:
    value = frame.thread.slots[slot]
    frame.thread.slots[slot] = frame.machine.new(CellType() if value is EMPTY else CellType(value))


def load_deref(frame: "Frame", stack: Stack, slot: int) -> bool:
    try:
        value = frame.thread.slots[slot].cell_contents
    except ValueError:
        value = EMPTY
    return _push_bound(frame, stack, value)


def store_deref(frame: "Frame", stack: Stack, slot: int) -> None:
    frame.machine.heap.write(in_cell(frame.thread.slots[slot]), stack.pop())


def load_global(frame: "Frame", stack: Stack, name: str) -> bool:
    value = frame.function.__globals__.get(name, EMPTY)
    if value is EMPTY:
        value = frame.function.__builtins__.get(name, EMPTY)
        if value is EMPTY:
            raise Thrown(NameError(f"name {name!r} is not defined"))
    return _push_bound(frame, stack, value)


def store_global(frame: "Frame", stack: Stack, name: str) -> None:
    frame.machine.heap.write(Entry(frame.function.__globals__, name), stack.pop())


def import_name(frame: "Frame", stack: Stack, name: str) -> None:
    level, wanted = stack[-2:]
    scope = frame.function.__globals__
    _replace(stack, 2, natively(builtins.__import__, name, scope, None, wanted, level))


def import_from(frame: "Frame", stack: Stack, name: str) -> None:
    stack.append(natively(getattr, stack[-1], name))


# Operators, attributes and subscripts


def unary(frame: "Frame", stack: Stack, function: Any) -> bool:
    return _replace(stack, 1, objects.unary(frame.machine, function, stack[-1]))


def binary(frame: "Frame", stack: Stack, function: Any) -> bool:
    a, b = stack[-2:]
    if type(a) in PLAIN and type(b) in PLAIN:
        return _replace(stack, 2, natively(function, a, b))
    return _replace(stack, 2, objects.binary(frame.machine, function, a, b))


def in_place(frame: "Frame", stack: Stack, function: Any) -> bool:
    a, b = stack[-2:]
    if type(a) in PLAIN and type(b) in PLAIN:
        return _replace(stack, 2, natively(function, a, b))
    return _replace(stack, 2, objects.in_place(frame.machine, function, a, b))


def to_bool(frame: "Frame", stack: Stack, _: Any) -> None:
    if type(stack[-1]) is not bool:
        stack[-1] = objects.truth(frame.machine, stack[-1])


def unary_not(frame: "Frame", stack: Stack, _: Any) -> None:
    stack[-1] = objects.truth(frame.machine, stack[-1]) == 0


def is_op(frame: "Frame", stack: Stack, is_negated: int) -> None:
    a, b = sorted(stack[-2:], key=lambda value: type(value) is bool)
    if type(b) is bool and isinstance(a, arrays.PythonScalar) and a.dtype.kind == "b":
        _replace(stack, 2, a != b if is_negated else a == b)
    else:
        _replace(stack, 2, (a is b) != is_negated)


def contains_op(frame: "Frame", stack: Stack, is_negated: int) -> None:
    machine = frame.machine
    found = objects.truth(machine, objects.contains(machine, stack[-1], stack[-2]))
    _replace(stack, 2, found == 0 if is_negated else found)


def load_attr(frame: "Frame", stack: Stack, name: str) -> bool:
    value = objects.get_attribute(frame.machine, stack[-1], name)
    if type(value) is Either:
        value = objects.present(frame.machine, value, AttributeError(name))
    return _replace(stack, 1, value)


def load_super_attr(frame: "Frame", stack: Stack, name: str) -> None:
    _replace(stack, 3, natively(getattr, super(*stack[-2:]), name))


def store_attr(frame: "Frame", stack: Stack, name: str) -> None:
    _finish(frame, stack, 2, objects.set_attribute(frame.machine, stack[-1], name, stack[-2]))


def binary_subscr(frame: "Frame", stack: Stack, _: Any) -> bool:
    value = objects.get_item(frame.machine, *stack[-2:])
    if type(value) is Either:
        value = objects.present(frame.machine, value, KeyError(stack[-1]))
    return _replace(stack, 2, value)


def store_subscr(frame: "Frame", stack: Stack, _: Any) -> None:
    value, owner, key = stack[-3:]
    _finish(frame, stack, 3, objects.set_item(frame.machine, owner, key, value))


def delete_subscr(frame: "Frame", stack: Stack, _: Any) -> None:
    owner, key = stack[-2], native.pinned(frame.machine, stack[-1])
    if not isinstance(owner, list | dict):
        arrays.refuse(f"a deletion from a {type(owner).__name__} (make a new one)")
    objects.touch_item(frame.machine, owner, key)
    _finish(frame, stack, 2, natively(operator.delitem, owner, key))


# Containers and text


def build_tuple(frame: "Frame", stack: Stack, count: int) -> None:
    _replace(stack, count, tuple(stack[len(stack) - count :]))


def build_list(frame: "Frame", stack: Stack, count: int) -> None:
    _replace(stack, count, frame.machine.new(stack[len(stack) - count :]))


def build_set(frame: "Frame", stack: Stack, count: int) -> None:
    _replace(stack, count, frame.machine.new(natively(set, stack[len(stack) - count :])))


def build_map(frame: "Frame", stack: Stack, count: int) -> None:
    items = stack[len(stack) - 2 * count :]
    pairs = zip(items[::2], items[1::2], strict=True)
    _replace(stack, 2 * count, frame.machine.new(natively(dict, pairs)))


def build_const_key_map(frame: "Frame", stack: Stack, count: int) -> None:
    pairs = zip(stack[-1], stack[-count - 1 : -1], strict=True)
    _replace(stack, count + 1, frame.machine.new(dict(pairs)))


def build_slice(frame: "Frame", stack: Stack, count: int) -> None:
    _replace(stack, count, slice(*stack[-count:]))


def collect(frame: "Frame", stack: Stack, how: tuple[str, int, int]) -> None:
    name, count, depth = how
    owner = stack[-count - depth]
    _finish(frame, stack, count, calls.mutate(frame.machine, owner, name, stack[-count:], {}))


def format_value(frame: "Frame", stack: Stack, how: tuple[Any, bool]) -> None:
    conversion, has_spec = how
    value, spec = stack[-2:] if has_spec else (stack[-1], "")
    if conversion:
        value = objects.formatted(frame.machine, conversion, value)
    _replace(stack, 1 + has_spec, objects.formatted(frame.machine, format, value, spec))


def build_string(frame: "Frame", stack: Stack, count: int) -> None:
    parts = stack[-count:]
    _replace(stack, count, Text() if Text in map(type, parts) else "".join(parts))


def _unpacked(frame: "Frame", stack: Stack) -> list[Any]:
    if type(stack[-1]) not in (list, tuple):
        stack[-1] = iteration.listed(frame.machine, stack[-1])
    return list(native.certain(frame.machine, stack[-1]))


def unpack_sequence(frame: "Frame", stack: Stack, count: int) -> None:
    items = _unpacked(frame, stack)
    if len(items) != count:
        raise Thrown(ValueError(f"expected {count} values to unpack, got {len(items)}"))
    stack[-1:] = reversed(items)


def unpack_ex(frame: "Frame", stack: Stack, counts: int) -> None:
    items = _unpacked(frame, stack)
    start, stop = counts & 255, len(items) - (counts >> 8)
    if stop < start:
        raise Thrown(ValueError("not enough values to unpack"))
    stack[-1:] = reversed([*items[:start], frame.machine.new(items[start:stop]), *items[stop:]])


def get_len(frame: "Frame", stack: Stack, _: Any) -> None:
    stack.append(len(native.certain(frame.machine, stack[-1])))


def match_sequence(frame: "Frame", stack: Stack, _: Any) -> None:
    stack.append(isinstance(stack[-1], list | tuple | range))


# Jumps and loops


def jump(frame: "Frame", stack: Stack, target: int) -> None:
    if target <= frame.place:
        frame.machine.spend((frame.place + 1 - target) / limits.INSTRUCTIONS_PER_OPERATION)
    frame.thread.place = target


def _jump_if(frame: "Frame", stack: Stack, target: int, wanted: bool) -> None:
    answer = stack[-1]
    if type(answer) is not bool:
        # Kept on the stack, so that it is not worked out again after a fork.
        answer = stack[-1] = objects.truth(frame.machine, answer)
        if type(answer) is not bool:
            answer = frame.machine.decide(arrays.lift(answer))
    stack.pop()
    if answer == wanted:
        jump(frame, stack, target)
    is_doomed = frame.is_branched and frame.thread.place not in frame.flow.can_return
    if is_doomed and not (frame.machine.is_in_try or frame.thread.place in frame.program.handlers):
        raise Thrown(RuntimeError("a branch that raises"))  # its message does not matter


jump_if_true = functools.partial(_jump_if, wanted=True)
jump_if_false = functools.partial(_jump_if, wanted=False)


def get_iter(frame: "Frame", stack: Stack, _: Any) -> None:
    stack[-1] = iteration.cursor(frame.machine, stack[-1])


def for_iter(frame: "Frame", stack: Stack, end: int) -> bool:
    if type(stack[-1]) is not Cursor:
        get_iter(frame, stack, None)
    cursor = stack[-1]
    item = iteration.item_at(frame.machine, cursor.items, cursor.position)
    if item is EMPTY:
        # From Python 3.12 on, the instructions at the end drop the iterator and one more value.
        stack[-1:] = [None, None] if frame.program.ends_loops_itself else []
        frame.thread.place = end
        return False
    is_absent = type(item) is Maybe and not frame.machine.decide(item.condition)
    stack[-1] = Cursor(cursor.items, cursor.position + 1)
    if is_absent:
        frame.thread.place = frame.place
        return False
    return _replace(stack, 0, item.value if type(item) is Maybe else item)


# Functions


def make_function(frame: "Frame", stack: Stack, _: Any) -> None:
    cells = tuple(CellType() for _ in stack[-1].co_freevars)
    stack[-1] = frame.machine.new(
        FunctionType(stack[-1], frame.function.__globals__, closure=cells)
    )


def set_part(frame: "Frame", stack: Stack, part: str) -> None:
    value, function = stack[-2:]
    if part == "closure":  # it always comes first
        function = FunctionType(function.__code__, function.__globals__, closure=value)
    elif "defaults" in part:
        setattr(function, f"__{part}__", value)
    _replace(stack, 2, frame.machine.new(function))


def _call(frame: "Frame", stack: Stack, count: int, names: tuple[str, ...], spare: int) -> bool:
    start = len(stack) - spare - count
    # Either of the two slots before the arguments may be empty, and the second may hold `self`.
    first = start - 2 + (stack[start - 2] is EMPTY)
    function = stack[first]
    if calls.takes_lists(function):
        for n in range(start, start + count):
            stack[n] = calls.as_list_if_iterator(frame.machine, stack[n])
    args = [value for value in stack[first + 1 : start + count] if value is not EMPTY]
    keywords = {}
    if names:
        keywords = dict(zip(names, args[-len(names) :], strict=True))
        del args[-len(names) :]
    return _replace(stack, count + spare + 2, calls.call(frame.machine, function, args, keywords))


def call(frame: "Frame", stack: Stack, how: tuple[int, tuple[str, ...] | None]) -> bool:
    count, names = how
    if names is None:
        return _call(frame, stack, count, stack[-1], 1)
    return _call(frame, stack, count, names, 0)


def call_function_ex(frame: "Frame", stack: Stack, _: Any) -> bool:
    machine = frame.machine
    if type(stack[-2]) not in (list, tuple):
        stack[-2] = iteration.listed(machine, stack[-2])
    function = stack[-3] if stack[-4] is EMPTY else stack[-4]
    if calls.takes_lists(function) and id(stack[-2]) not in machine.ragged:
        stack[-2] = [calls.as_list_if_iterator(machine, value) for value in stack[-2]]
    args = [
        value.decided(machine) if type(value) is Either else value
        for value in native.certain(machine, stack[-2])
    ]
    keywords = {} if stack[-1] is EMPTY else dict(stack[-1])
    return _replace(stack, 4, calls.call(machine, function, args, keywords))


def return_value(frame: "Frame", stack: Stack, _: Any) -> bool:
    frame.thread.place = RETURNED
    return True


def yield_value(frame: "Frame", stack: Stack, _: Any) -> bool:
    frame.give(stack[-1])
    stack[-1] = None
    return frame.is_paused


# Errors, and `with`


def raise_varargs(frame: "Frame", stack: Stack, count: int) -> None:
    error = stack[-count] if count else frame.thread.handled or RuntimeError("nothing to raise")
    raise Thrown(natively(error) if isinstance(error, type) else error)


def reraise(frame: "Frame", stack: Stack, _: Any) -> None:
    raise Thrown(stack[-1])


def push_exc_info(frame: "Frame", stack: Stack, _: Any) -> None:
    stack.insert(-1, frame.thread.handled)
    frame.thread.handled = stack[-1]


def pop_except(frame: "Frame", stack: Stack, _: Any) -> None:
    frame.thread.handled = stack.pop()


def check_exc_match(frame: "Frame", stack: Stack, _: Any) -> None:
    stack[-1] = isinstance(stack[-2], stack[-1])


def before_with(frame: "Frame", stack: Stack, _: Any) -> None:
    stand_ins.check_context(stack[-1])
    stack[-1:] = written_out.nothing, None


def load_special(frame: "Frame", stack: Stack, _: Any) -> None:
    stand_ins.check_context(stack[-1])
    stack[-1] = written_out.nothing


def with_except_start(frame: "Frame", stack: Stack, _: Any) -> None:
    stack.append(False)
