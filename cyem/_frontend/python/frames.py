"""Runs one call: a single path until it forks, and then the paths in turns."""

import functools
import inspect
import linecache
from types import CodeType, FunctionType
from typing import Any

from cyem._frontend import limits
from cyem._frontend.python import instructions, iteration
from cyem._frontend.python.bytecode import Bytecode
from cyem._frontend.python.machine import Fork, Machine, Thrown
from cyem._frontend.python.merging import Phi, Raised
from cyem._frontend.python.parameters import bound
from cyem._frontend.python.symbolic_paths import RETURNED, FrameState, SymbolicPath
from cyem._ir.nodes import Untraceable
from cyem._model.side_effects.places import EMPTY
from cyem._support import libraries


def location(filename: str, line: int) -> str:
    source = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f": {source}" if source else "")


@functools.lru_cache(maxsize=1024)
def _prepared(code: CodeType, identity: int) -> tuple[Bytecode, list[tuple[Any, Any]]]:
    """Return the bytecode with its handlers. Equal code objects may differ in their lines."""
    program = Bytecode(code)
    return program, [(instructions.handler(name), arg) for name, arg in program.instructions]


class Frame(FrameState):
    """One call of a function, whose instructions it runs."""

    def __init__(self, machine: Machine, function: FunctionType, slots: list[Any]) -> None:
        program, self._steps = _prepared(function.__code__, id(function.__code__))
        slots += [EMPTY] * (program.slot_count - len(slots))
        slots += function.__closure__ or ()
        super().__init__(machine, program, SymbolicPath(0, [], slots, machine.guard))
        self.function, self.yielded, self._is_called_in_try = function, [], False

    @property
    def is_in_try(self) -> bool:
        return self._is_called_in_try or self.place in self.program.handlers

    def location(self) -> str | None:
        if libraries.is_polyfill(self.function):
            return None
        return location(self.function.__code__.co_filename, self.program.lines[self.place])

    def run(self) -> Any:
        """Run until the function returns, or pauses at a `yield`."""
        machine = self.machine
        if len(machine.frames) > limits.CALL_DEPTH:
            raise limits.TooLarge(f"calls nested over {limits.CALL_DEPTH} deep (write a for loop)")
        machine.spend(len(self._steps) / limits.INSTRUCTIONS_PER_OPERATION)
        self._entry = self.path.guard = machine.guard
        outer = machine.answers, machine.asked
        machine.answers, machine.asked, self.is_paused = [], 0, False
        self._is_called_in_try = machine.is_in_try
        machine.frames.append(self)
        try:
            while not self.is_paused:
                if self.path.place == RETURNED and not self.is_branched:
                    return self.path.stack[-1]
                self._take_turn()
        except Untraceable as error:
            if error.location is None and (where := self.location()):
                raise type(error)(str(error), where) from None
            raise
        finally:
            machine.frames.pop()
            machine.guard, (machine.answers, machine.asked) = self._entry, outer

    def _take_turn(self) -> None:
        """Run the current path until it forks, raises, returns or must wait for another."""
        path = self.path
        try:
            if path.stack and type(path.stack[-1]) is Raised:
                raise path.stack[-1].thrown
            self._run_until_ahead(path)
            if path.place != RETURNED and path.stack and type(path.stack[-1]) is Phi:
                self._split(path)
                return
        except Fork as fork:
            path.place = self.place
            self._retry(path, fork)
            return
        except Thrown as thrown:
            self.machine.answers, self.machine.asked = [], 0
            if not self._catch(path, thrown):
                return
        if self.is_branched:
            self._queue(path)

    def _run_until_ahead(self, path: SymbolicPath) -> None:
        """Run a path's instructions until it needs attention, or another path is further behind."""
        steps, stack, machine = self._steps, path.stack, self.machine
        ranks = self.flow.ranks if self.is_branched else None
        next_rank = self._waiting[0][0] if self._waiting else 0
        while True:
            self.place = place = path.place
            path.place = place + 1
            handler, argument = steps[place]
            needs_attention = handler(self, stack, argument)
            if machine.asked:
                machine.answers, machine.asked = [], 0
            if needs_attention or (ranks and not ranks[place] < ranks[path.place] < next_rank):
                return

    def _split(self, path: SymbolicPath) -> None:
        """Give each alternative of the value on top of the stack a path of its own."""
        while type(phi := path.stack[-1]) is Phi:
            condition, first = phi.alternatives[0]
            try:
                path.stack[-1] = first if self.machine.decide(condition) else phi.rest
            except Fork as fork:
                yes, path = self._fork(path, fork)
                yes.stack[-1], path.stack[-1] = first, phi.rest
                self._activate(yes)
                self._go_on(yes)
                self._activate(path)
            self.machine.answers, self.machine.asked = [], 0
        if self.is_branched:
            self._go_on(path)
            self._resume()

    def _go_on(self, path: SymbolicPath) -> None:
        top = path.stack[-1]
        if type(top) is Raised and not self._unwind(path, top.thrown):
            path.place, path.stack = RETURNED, [top]
        path.writes = self.machine.heap.close()
        self._park(path, self._rank(path))

    # Errors

    def _unwind(self, path: SymbolicPath, thrown: Thrown) -> bool:
        handler = self.program.handlers.get(self.place)
        if handler is not None:
            path.stack[handler.depth :] = [*[self.place] * handler.wants_place, thrown.error]
            path.place = handler.target
        return handler is not None

    def _catch(self, path: SymbolicPath, thrown: Thrown) -> bool:
        """Hand an exception to its handler; False if it ended the path, and another took over."""
        machine = self.machine
        thrown.location = thrown.location or self.location()
        if self._unwind(path, thrown):
            return True
        if not self._waiting:
            if self.is_branched:
                machine.heap.redo(machine.heap.close())
            raise thrown
        if machine.is_in_try:
            path.place, path.stack = RETURNED, [Raised(thrown)]
            return True
        machine.fail(thrown)
        machine.heap.close()
        self._hand_over(path)
        self._resume()
        return False


def interpret(machine: Machine, function: Any, args: Any, keywords: Any) -> Any:
    """Interpret a call, and return its result, which may be a Phi."""
    slots = bound(machine, function, args, keywords)
    if function.__code__.co_name == "<genexpr>":  # its outer loop starts when it is made
        slots[0] = iteration.cursor(machine, slots[0])
    frame = Frame(machine, function, slots)
    if function.__code__.co_flags & inspect.CO_GENERATOR:
        return machine.new(iteration.Generator(frame))
    return frame.run()
