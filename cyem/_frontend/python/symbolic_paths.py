"""The threads of one frame: they fork, take turns, and merge where they meet."""

import functools
import heapq
import itertools
from typing import Any

from cyem._frontend import arrays, limits
from cyem._frontend.python import merging, path_condition
from cyem._frontend.python.bytecode import EMPTY, Program
from cyem._frontend.python.flow import Flow
from cyem._frontend.python.heap import Writes
from cyem._frontend.python.machine import Fork, Machine
from cyem._frontend.python.path_condition import Guard
from cyem._ir.nodes import Node, Untraceable

RETURNED = -1  # a thread's place

_MANY_PARKED = 8
_TESTS = ("jump_if_true", "jump_if_false", "to_bool", "copy")
_arrivals = itertools.count()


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


class Threads:
    """One runs, with its writes in place. Those of the others are undone until their turn."""

    def __init__(self, machine: Machine, program: Program, first: Thread) -> None:
        self.machine, self.program, self.thread = machine, program, first
        self.place = 0  # of the instruction that is running
        self.is_branched = self.has_forked = False
        self._entry = machine.guard
        self._waiting: list[tuple[int, int, Thread]] = []  # a heap: by rank, and the latest first

    @functools.cached_property
    def flow(self) -> Flow:
        return _flow(self.program)

    # Forking

    def _fork(self, thread: Thread, fork: Fork) -> tuple[Thread, Thread]:
        machine = self.machine
        machine.spend(2)
        self.has_forked = True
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
            self._park(twin, self.flow.ranks[twin.place])
        self._resume()

    # Taking turns

    def _rank(self, thread: Thread) -> int:
        flow = self.flow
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
        is_going_on = thread.place != RETURNED and rank == self.flow.ranks[thread.place]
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
        machine, waiting, ranks = self.machine, self._waiting, self.flow.ranks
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
        rounds, loops = len(self._waiting), self.machine.loops  # a thread leaves in each round
        if is_while and rounds > loops.rounds:
            truth = group[0][2].guard.truth
            is_of_time = truth is not None and self.machine.timeline.is_time(truth)
            if loops.are_cut and not is_of_time:
                self._cut([thread for _, _, thread in group])
                return
            if not is_of_time or rounds > limits.WHILE_ROUNDS:
                raise (Untraceable if is_of_time else limits.EndlessLoop)(
                    "a while loop that only the state can end (write a for loop with a break)"
                )
        for _, arrival, thread in group:
            rank = self.flow.ranks[thread.place]
            heapq.heappush(self._waiting, (rank, arrival, thread))
        if len(self._waiting) > len(group) + _MANY_PARKED:
            self._flush()
        self._resume()

    def _cut(self, unfinished: list[Thread]) -> None:
        """A path that needs more rounds gets a NaN, and so the run starts again with more."""
        for thread in unfinished:
            assert thread.guard.truth is not None
            self.machine.failures.append(thread.guard.truth)
            self._hand_over(thread)
        self._resume()

    def _hand_over(self, failed: Thread) -> None:
        """What is computed there no longer matters, so a neighbour may take its paths over."""
        heir = min(self._waiting, key=lambda entry: entry[1])[2]
        heir.guard = heir.guard.union(failed.guard)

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
        condition, is_own = path_condition.telling_apart(thread.guard, other.guard)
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
        needed = self.flow.needed[thread.place]
        for slot, (own, others) in enumerate(zip(thread.slots, other.slots, strict=True)):
            if own is not others:
                thread.slots[slot] = joined(own, others) if needed >> slot & 1 else EMPTY


_flow = functools.lru_cache(maxsize=1024)(Flow)
