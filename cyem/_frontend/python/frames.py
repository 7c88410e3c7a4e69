"""Runs one call: a single thread until it forks, and then the threads in turns."""

import functools
import inspect
import linecache
from types import CodeType, FunctionType
from typing import Any

from cyem._frontend import limits
from cyem._frontend.python import instructions, iteration
from cyem._frontend.python.bytecode import EMPTY, Program
from cyem._frontend.python.machine import Fork, Machine, Thrown
from cyem._frontend.python.merging import Either, Maybe, Raised
from cyem._frontend.python.parameters import bound
from cyem._frontend.python.symbolic_paths import RETURNED, Thread, Threads
from cyem._ir.nodes import Untraceable
from cyem._support import libraries


def location(filename: str, line: int) -> str:
    source = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f": {source}" if source else "")


@functools.lru_cache(maxsize=1024)
def _prepared(code: CodeType, identity: int) -> tuple[Program, list[tuple[Any, Any]]]:
    """Code objects that are equal may differ in their lines."""
    program = Program(code)
    return program, [(instructions.handler(name), arg) for name, arg in program.instructions]


class Frame(Threads):
    def __init__(self, machine: Machine, function: FunctionType, slots: list[Any]) -> None:
        program, self._steps = _prepared(function.__code__, id(function.__code__))
        slots += [EMPTY] * (program.slot_count - len(slots))
        slots += function.__closure__ or ()
        super().__init__(machine, program, Thread(0, [], slots, machine.guard))
        self.function = function
        self.yielded: list[Any] = []
        self.is_paused = self._is_called_in_try = False

    @property
    def is_in_try(self) -> bool:
        return self._is_called_in_try or self.place in self.program.handlers

    def location(self) -> str | None:
        if libraries.is_written_out(self.function):
            return None
        return location(self.function.__code__.co_filename, self.program.lines[self.place])

    def give(self, value: Any) -> None:
        """A generator pauses only where its threads have met again."""
        guard = self.machine.guard
        if self.is_branched and guard.truth is not None:
            is_near = len(guard.sides) == 1 and guard.sides[0].parent is self._entry
            value = Maybe(guard.sides[0].literal if is_near else guard.truth, value)
        self.yielded.append(value)
        self.is_paused = not self.is_branched

    def run(self) -> Any:
        """Until it returns or pauses."""
        machine = self.machine
        if len(machine.frames) > limits.CALL_DEPTH:
            raise limits.TooLarge(f"calls nested over {limits.CALL_DEPTH} deep (write a for loop)")
        machine.spend(len(self._steps) / limits.INSTRUCTIONS_PER_OPERATION)
        self._entry = self.thread.guard = machine.guard
        outer = machine.answers, machine.asked
        machine.answers, machine.asked, self.is_paused = [], 0, False
        self._is_called_in_try = machine.is_in_try
        machine.frames.append(self)
        try:
            while not self.is_paused:
                if self.thread.place == RETURNED and not self.is_branched:
                    return self.thread.stack[-1]
                self._take_turn()
        except Untraceable as error:
            if error.location is None and (where := self.location()):
                raise type(error)(str(error), where) from None
            raise
        finally:
            machine.frames.pop()
            machine.guard, (machine.answers, machine.asked) = self._entry, outer

    def _take_turn(self) -> None:
        thread = self.thread
        try:
            if thread.stack and type(thread.stack[-1]) is Raised:
                raise thread.stack[-1].thrown
            if self.is_branched:
                self._run_until_behind(thread)
            else:
                self._run_alone(thread)
            if thread.place != RETURNED and thread.stack and type(thread.stack[-1]) is Either:
                self._split(thread)
                return
        except Fork as fork:
            thread.place = self.place
            self._retry(thread, fork)
            return
        except Thrown as thrown:
            self.machine.answers, self.machine.asked = [], 0
            if not self._catch(thread, thrown):
                return
        if self.is_branched:
            self._queue(thread)

    def _run_alone(self, thread: Thread) -> None:
        steps, stack, machine = self._steps, thread.stack, self.machine
        while True:
            self.place = place = thread.place
            thread.place = place + 1
            handler, argument = steps[place]
            needs_attention = handler(self, stack, argument)
            if machine.asked:
                machine.answers, machine.asked = [], 0
            if needs_attention:
                return

    def _run_until_behind(self, thread: Thread) -> None:
        steps, stack, machine = self._steps, thread.stack, self.machine
        ranks = self.flow.ranks
        next_rank = self._waiting[0][0] if self._waiting else 0
        while True:
            self.place = place = thread.place
            thread.place = place + 1
            handler, argument = steps[place]
            needs_attention = handler(self, stack, argument)
            if machine.asked:
                machine.answers, machine.asked = [], 0
            if needs_attention or not ranks[place] < ranks[thread.place] < next_rank:
                return

    def _split(self, thread: Thread) -> None:
        """Gives each alternative of the value on top of the stack a thread of its own."""
        while type(either := thread.stack[-1]) is Either:
            condition, first = either.alternatives[0]
            try:
                thread.stack[-1] = first if self.machine.decide(condition) else either.rest
            except Fork as fork:
                yes, thread = self._fork(thread, fork)
                yes.stack[-1], thread.stack[-1] = first, either.rest
                self._activate(yes)
                self._go_on(yes)
                self._activate(thread)
            self.machine.answers, self.machine.asked = [], 0
        if self.is_branched:
            self._go_on(thread)
            self._resume()

    def _go_on(self, thread: Thread) -> None:
        top = thread.stack[-1]
        if type(top) is Raised and not self._unwind(thread, top.thrown):
            thread.place, thread.stack = RETURNED, [top]
        thread.writes = self.machine.heap.close()
        self._park(thread, self._rank(thread))

    # Errors

    def _unwind(self, thread: Thread, thrown: Thrown) -> bool:
        handler = self.program.handlers.get(self.place)
        if handler is not None:
            thread.stack[handler.depth :] = [*[self.place] * handler.wants_place, thrown.error]
            thread.place = handler.target
        return handler is not None

    def _catch(self, thread: Thread, thrown: Thrown) -> bool:
        """False if that was the end of the thread, and another has taken over."""
        machine = self.machine
        thrown.location = thrown.location or self.location()
        if self._unwind(thread, thrown):
            return True
        if not self._waiting:
            if self.is_branched:
                machine.heap.redo(machine.heap.close())
            raise thrown
        if machine.is_in_try:
            thread.place, thread.stack = RETURNED, [Raised(thrown)]
            return True
        machine.fail(thrown)
        machine.heap.close()
        self._hand_over(thread)
        self._resume()
        return False


def interpret(machine: Machine, function: Any, args: Any, keywords: Any) -> Any:
    """What the call returns, which may be an Either."""
    frame = Frame(machine, function, bound(machine, function, args, keywords))
    if function.__code__.co_flags & inspect.CO_GENERATOR:
        return machine.new(iteration.Generator(frame))
    return frame.run()
