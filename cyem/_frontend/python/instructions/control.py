"""Jumps, loops, calls and errors."""

import functools
from types import CellType, FunctionType
from typing import Any

from cyem._frontend import arrays, limits
from cyem._frontend.python import calls, intrinsics, iteration, library_calls, objects
from cyem._frontend.python.instructions.stack import Stack, replace
from cyem._frontend.python.machine import Thrown, natively
from cyem._frontend.python.merging import ConditionalItem, Cursor, Phi
from cyem._frontend.python.polyfills import builtin
from cyem._frontend.python.symbolic_paths import RETURNED, FrameState
from cyem._ir.nodes import Untraceable
from cyem._model.side_effects.places import EMPTY


def unknown(frame: FrameState, stack: Stack, name: str) -> None:
    raise Untraceable(f"syntax that needs the instruction {name} (move it out of the function)")


# Jumps and loops


def jump(frame: FrameState, stack: Stack, target: int) -> None:
    if target <= frame.place:
        frame.machine.spend((frame.place + 1 - target) / limits.INSTRUCTIONS_PER_OPERATION)
    frame.path.place = target


def _jump_if(frame: FrameState, stack: Stack, target: int, wanted: bool) -> None:
    """Take a conditional jump, and fork if the condition is traced."""
    answer = stack[-1]
    if type(answer) is not bool:
        # Kept on the stack, so that it is not worked out again after a fork.
        answer = stack[-1] = objects.truth(frame.machine, answer)
        if type(answer) is not bool:
            answer = frame.machine.decide(arrays.lift(answer))
    stack.pop()
    if answer == wanted:
        jump(frame, stack, target)
    is_doomed = frame.is_branched and frame.path.place not in frame.flow.can_return
    if is_doomed and not (frame.machine.is_in_try or frame.path.place in frame.program.handlers):
        raise Thrown(RuntimeError("a branch that raises"))  # its message does not matter


jump_if_true = functools.partial(_jump_if, wanted=True)
jump_if_false = functools.partial(_jump_if, wanted=False)


def get_iter(frame: FrameState, stack: Stack, _: Any) -> None:
    stack[-1] = iteration.cursor(frame.machine, stack[-1])


def for_iter(frame: FrameState, stack: Stack, end: int) -> bool:
    """Push a loop's next item, or leave the loop."""
    machine, slot = frame.machine, -2 if stack[-1] is EMPTY else -1
    if type(stack[slot]) is not Cursor:
        stack[slot] = iteration.cursor(machine, stack[slot])
    cursor = stack[slot]
    item = iteration.item_at(machine, cursor.items, cursor.position)
    if item is EMPTY:
        stack[slot:] = [None] * (frame.program.exit_depths[frame.place] - 1 - slot)
        frame.path.place = end
        return False
    is_absent = type(item) is ConditionalItem and not machine.decide(item.condition)
    started = cursor.started if cursor.position else machine.operations
    if machine.operations - started > limits.OPERATIONS / 20 and type(cursor.items) is range:
        # Loops over pairs start with their longest rounds, hence the margin.
        expected = (machine.operations - started) * len(cursor.items) / cursor.position
        if expected > 3 * machine.most_operations:
            limits.too_many_operations()
    stack[slot] = Cursor(cursor.items, cursor.position + 1, started)
    if is_absent:
        frame.path.place = frame.place
        return False
    return replace(stack, 0, item.value if type(item) is ConditionalItem else item)


# Functions


def make_function(frame: FrameState, stack: Stack, _: Any) -> None:
    cells = tuple(CellType() for _ in stack[-1].co_freevars)
    function = FunctionType(stack[-1], frame.function.__globals__, closure=cells)
    stack[-1] = frame.machine.new(function)


def set_part(frame: FrameState, stack: Stack, part: str) -> None:
    value, function = stack[-2:]
    if part == "closure":  # it always comes first
        function = FunctionType(function.__code__, function.__globals__, closure=value)
    elif "defaults" in part:
        setattr(function, f"__{part}__", value)
    replace(stack, 2, frame.machine.new(function))


def call(frame: FrameState, stack: Stack, how: tuple[int, tuple[str, ...] | None]) -> bool:
    """Call the function under its arguments. The keywords' names are in `how`, or else on top."""
    count, names = how
    names, spare = (stack[-1], 1) if names is None else (names, 0)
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
    return replace(stack, count + spare + 2, calls.call(frame.machine, function, args, keywords))


def call_function_ex(frame: FrameState, stack: Stack, _: Any) -> bool:
    """Call a function with `*args` and `**keywords`."""
    machine = frame.machine
    if type(stack[-2]) not in (list, tuple):
        stack[-2] = iteration.listed(machine, stack[-2])
    function = stack[-3] if stack[-4] is EMPTY else stack[-4]
    if calls.takes_lists(function) and id(stack[-2]) not in machine.ragged:
        stack[-2] = [calls.as_list_if_iterator(machine, value) for value in stack[-2]]
    args = [
        value.decided(machine) if type(value) is Phi else value
        for value in library_calls.certain(machine, stack[-2])
    ]
    keywords = {} if stack[-1] is EMPTY else dict(stack[-1])
    return replace(stack, 4, calls.call(machine, function, args, keywords))


def return_value(frame: FrameState, stack: Stack, _: Any) -> bool:
    frame.path.place = RETURNED
    return True


def yield_value(frame: FrameState, stack: Stack, _: Any) -> bool:
    frame.give(stack[-1])
    stack[-1] = None
    return frame.is_paused


# Errors, and `with`


def raise_varargs(frame: FrameState, stack: Stack, count: int) -> None:
    error = stack[-count] if count else frame.path.handled or RuntimeError("nothing to raise")
    raise Thrown(natively(error) if isinstance(error, type) else error)


def reraise(frame: FrameState, stack: Stack, _: Any) -> None:
    raise Thrown(stack[-1])


def push_exc_info(frame: FrameState, stack: Stack, _: Any) -> None:
    stack.insert(-1, frame.path.handled)
    frame.path.handled = stack[-1]


def pop_except(frame: FrameState, stack: Stack, _: Any) -> None:
    frame.path.handled = stack.pop()


def check_exc_match(frame: FrameState, stack: Stack, _: Any) -> None:
    stack[-1] = isinstance(stack[-2], stack[-1])


def load_special(frame: FrameState, stack: Stack, _: Any) -> None:
    intrinsics.check_context(stack[-1])
    stack[-1] = builtin.nothing


def with_except_start(frame: FrameState, stack: Stack, _: Any) -> None:
    stack.append(False)
