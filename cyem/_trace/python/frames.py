"""Runs one call: a single thread until it forks, and then the threads in turns."""

import functools
import heapq
import inspect
import itertools
import linecache
from types import CodeType, FunctionType
from typing import Any

from cyem._graph.nodes import Node, Untraceable
from cyem._trace import arrays, limits
from cyem._trace.python import guards, instructions, iteration, merging, written_out
from cyem._trace.python.flow import Flow
from cyem._trace.python.guards import Guard
from cyem._trace.python.heap import Writes
from cyem._trace.python.instructions import RETURNED
from cyem._trace.python.machine import Fork, Machine, Thrown
from cyem._trace.python.merging import Either, Maybe, Raised
from cyem._trace.python.parameters import bound
from cyem._trace.python.program import EMPTY, Program

_MANY_PARKED = 8
_TESTS = ("jump_if_true", "jump_if_false", "to_bool", "copy")
_arrivals = itertools.count()


def location(filename: str, line: int) -> str:
    source = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f": {source}" if source else "")


class _Prepared:
    def __init__(self, code: CodeType) -> None:
        self.program = Program(code)
        self.steps = [(getattr(instructions, name), arg) for name, arg in self.program.instructions]

    @functools.cached_property
    def flow(self) -> Flow:
        return Flow(self.program)


@functools.lru_cache(maxsize=1024)
def _prepared(code: CodeType, identity: int) -> _Prepared:
    """Code objects that are equal may differ in their lines."""
    return _Prepared(code)


class Thread:
    def __init__(self, place: int, stack: list[Any], slots: list[Any], guard: Guard) -> None:
        self.place, self.stack, self.slots, self.guard = place, stack, slots, guard
        self.handled: BaseException | None = None  # the error of the `except` that it is in
        self.answers: list[bool] | None = None  # if it is about to run an instruction again
        self.writes = Writes()

    def copy(self, guard: Guard) -> "Thread":
        twin = Thread(self.place, self.stack.copy(), self.slots.copy(), guard)
        twin.handled, twin.writes = self.handled, self.writes
        return twin


class Frame:
    def __init__(self, machine: Machine, function: FunctionType, slots: list[Any]) -> None:
        self.machine, self.function = machine, function
        self._prepared = _prepared(function.__code__, id(function.__code__))
        self.program = self._prepared.program
        slots += [EMPTY] * (self.program.slot_count - len(slots))
        self.thread = Thread(0, [], [*slots, *(function.__closure__ or ())], machine.guard)
        self.place = 0  # of the instruction that is running
        self.yielded: list[Any] = []
        self.is_branched = self.is_paused = False
        self._entry = machine.guard
        self._waiting: list[tuple[int, int, Thread]] = []  # a heap: by rank, and the latest first

    @property
    def flow(self) -> Flow:
        return self._prepared.flow

    @property
    def is_in_try(self) -> bool:
        return self.place in self.program.handlers

    def location(self) -> str | None:
        if self.function.__globals__ is vars(written_out):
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
        machine.spend(len(self._prepared.steps) / limits.INSTRUCTIONS_PER_OPERATION)
        self._entry = self.thread.guard = machine.guard
        outer = machine.answers, machine.asked
        machine.answers, machine.asked, self.is_paused = [], 0, False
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
        steps, stack, machine = self._prepared.steps, thread.stack, self.machine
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
        steps, stack, machine = self._prepared.steps, thread.stack, self.machine
        ranks = self._prepared.flow.ranks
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

    # Forking

    def _fork(self, thread: Thread, fork: Fork) -> tuple[Thread, Thread]:
        machine = self.machine
        machine.spend(2)
        if self.is_branched:
            thread.writes = machine.heap.close()
        else:
            thread.writes, self.is_branched = Writes(), True
        yes, no = machine.guard.fork(next(machine.forks), fork.condition, fork.holds)
        return thread.copy(yes), thread.copy(no)

    def _retry(self, thread: Thread, fork: Fork) -> None:
        answers = self.machine.answers
        if len(answers) > limits.ALTERNATIVES:
            arrays.refuse("a count, size or key that depends on the state (use a mask)")
        for twin, answer in zip(self._fork(thread, fork), (True, False), strict=True):
            twin.answers = answers if fork.holds is not None else [*answers, answer]
            self._park(twin, self._prepared.flow.ranks[twin.place])
        self._resume()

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
        # What is computed there no longer matters, so a neighbour may take its paths over.
        heir = min(self._waiting, key=lambda entry: entry[1])[2]
        heir.guard = heir.guard.union(thread.guard)
        self._resume()
        return False

    # Taking turns

    def _rank(self, thread: Thread) -> int:
        flow = self._prepared.flow
        if thread.place == RETURNED:
            return 2 * len(flow.ranks)
        return flow.waits.get((self.place, thread.place), flow.ranks[thread.place])

    def _park(self, thread: Thread, rank: int) -> None:
        heapq.heappush(self._waiting, (rank, -next(_arrivals), thread))

    def _queue(self, thread: Thread) -> None:
        rank = self._rank(thread)
        while rank == self.flow.ranks[thread.place] and self._is_dropping(thread):
            # A `break` drops the loop's cursor first, which no other thread could match.
            self.place, thread.place = thread.place, thread.place + 1
            thread.stack.pop()
            rank = self._rank(thread)
        is_going_on = thread.place != RETURNED and rank == self._prepared.flow.ranks[thread.place]
        if not (is_going_on and rank < self._waiting[0][0]):
            thread.writes = self.machine.heap.close()
            self._park(thread, rank)
            self._resume()

    def _is_dropping(self, thread: Thread) -> bool:
        return thread.place != RETURNED and self.program.instructions[thread.place][0] == "pop_top"

    def _activate(self, thread: Thread) -> None:
        machine = self.machine
        self.thread, machine.guard = thread, thread.guard
        machine.answers, machine.asked, thread.answers = thread.answers or [], 0, None
        machine.heap.open(thread.writes)

    def _resume(self) -> None:
        """Merges the threads that are furthest behind, and makes that one the running thread."""
        machine, waiting, ranks = self.machine, self._waiting, self._prepared.flow.ranks
        machine.spend(0.5)
        rank, group = waiting[0][0], []
        while waiting and waiting[0][0] == rank:
            group.append(heapq.heappop(waiting))
        group.sort(
            key=lambda entry: -entry[2].guard.sides[-1].number if entry[2].guard.sides else 0
        )
        thread = group[0][2]
        if thread.place != RETURNED and rank != ranks[thread.place]:
            self._next_round(group)
            return
        joined = []
        for entry in group[1:]:
            if self._can_join(thread, entry[2]):
                joined.append((*self._join_writes(thread, entry[2]), entry[2]))
            else:
                heapq.heappush(waiting, entry)
        if waiting:
            self._activate(thread)
        else:
            self.thread, self.is_branched = thread, False
            machine.guard = thread.guard = self._entry
            machine.answers, machine.asked, thread.answers = thread.answers or [], 0, None
            machine.heap.redo(thread.writes)
        for condition, is_own, other in joined:
            self._join_values(thread, other, condition, is_own)

    def _next_round(self, group: list[tuple[int, int, Thread]]) -> None:
        """All the threads that are still in a loop have come back to its top."""
        is_while = self.program.instructions[group[0][2].place][0] != "for_iter"
        if is_while and len(self._waiting) > limits.WHILE_ROUNDS:
            raise Untraceable(
                "a while loop that only the state can end (write a for loop with a break)"
            )
        for _, arrival, thread in group:
            rank = self._prepared.flow.ranks[thread.place]
            heapq.heappush(self._waiting, (rank, arrival, thread))
        if len(self._waiting) > len(group) + _MANY_PARKED:
            self._flush()
        self._resume()

    def _flush(self) -> None:
        """Makes each thread's writes to arrays for good, under its guard.

        Otherwise every thread that leaves a long loop would carry all the earlier rounds' writes.
        """
        nothing = Writes()
        for _, _, thread in self._waiting:
            if thread.writes.to_arrays is not None:
                assert thread.guard.truth is not None
                merging.merge_arrays(thread.guard.truth, thread.writes, nothing)
                after, thread.writes = thread.writes.after, Writes()
                thread.writes.after = after

    def _can_join(self, thread: Thread, other: Thread) -> bool:
        if thread.answers is not None or other.answers is not None:
            return False
        if thread.place == RETURNED:
            return True
        if self.program.instructions[thread.place][0] in _TESTS:
            tops = thread.stack[-1], other.stack[-1]
            if tops[0] is not tops[1] and bool in map(type, tops):
                return False  # they are about to part again
        pairs = zip(thread.stack, other.stack, strict=True)
        return thread.handled is other.handled and all(
            merging.can_merge(self.machine, *pair) for pair in pairs
        )

    def _join_writes(self, thread: Thread, other: Thread) -> tuple[Node, bool]:
        condition, is_own = guards.telling_apart(thread.guard, other.guard)
        thread.guard = thread.guard.union(other.guard)
        if thread.writes is not other.writes:
            self.machine.heap.open()
            sides = (thread.writes, other.writes)[:: 1 if is_own else -1]
            merging.merge_writes(self.machine, condition, *sides)
            thread.writes = self.machine.heap.close()
        return condition, is_own

    def _join_values(self, thread: Thread, other: Thread, condition: Node, is_own: bool) -> None:
        def joined(own: Any, others: Any) -> Any:
            pair = (own, others) if is_own else (others, own)
            return own if own is others else merging.merged(self.machine, condition, *pair)

        if thread.place == RETURNED:
            thread.stack = [joined(thread.stack[-1], other.stack[-1])]
            return
        thread.stack[:] = map(joined, thread.stack, other.stack)
        needed = self._prepared.flow.needed[thread.place]
        for slot, (own, others) in enumerate(zip(thread.slots, other.slots, strict=True)):
            if own is not others:
                thread.slots[slot] = joined(own, others) if needed >> slot & 1 else EMPTY


def interpret(machine: Machine, function: FunctionType, args: Any, keywords: Any) -> Any:
    """What the call returns, which may be an Either."""
    frame = Frame(machine, function, bound(machine, function, args, keywords))
    if function.__code__.co_flags & inspect.CO_GENERATOR:
        return machine.new(iteration.Generator(frame))
    return frame.run()
