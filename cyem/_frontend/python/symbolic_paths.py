"""The paths of one frame: they fork, take turns, and merge where they meet."""

import functools
import heapq
import itertools
from typing import Any

from cyem._frontend import arrays, limits
from cyem._frontend.python import merging, path_condition
from cyem._frontend.python.bytecode import Bytecode
from cyem._frontend.python.flow import Flow
from cyem._frontend.python.heap import Writes
from cyem._frontend.python.machine import Fork, Machine
from cyem._frontend.python.path_condition import PathCondition
from cyem._ir.nodes import Node, Untraceable
from cyem._model.side_effects.places import EMPTY

RETURNED = -1  # a path's place

_MANY_PARKED = 8
_TESTS = ("jump_if_true", "jump_if_false", "to_bool", "copy")
_arrivals = itertools.count()


class SymbolicPath:
    """One way through a frame's branches: its stack, its variables and its condition."""

    def __init__(
        self, place: int, stack: list[Any], slots: list[Any], guard: PathCondition
    ) -> None:
        self.place, self.stack, self.slots, self.guard = place, stack, slots, guard
        self.handled: BaseException | None = None  # the error of the `except` that it is in
        self.answers: list[bool] | None = None  # if it is about to run an instruction again
        self.writes = Writes()

    @property
    def latest_fork(self) -> int:
        return self.guard.sides[-1].number if self.guard.sides else 0

    def copy(self, guard: PathCondition) -> "SymbolicPath":
        twin = SymbolicPath(self.place, self.stack.copy(), self.slots.copy(), guard)
        twin.handled, twin.writes = self.handled, self.writes
        return twin


class PathScheduler:
    """Runs the symbolic paths of one frame in turns, and merges them where they meet.

    One runs, with its writes in place. Those of the others are undone until their turn.
    """

    def __init__(self, machine: Machine, program: Bytecode, first: SymbolicPath) -> None:
        self.machine, self.program, self.path = machine, program, first
        self.place = 0  # of the instruction that is running
        self.is_branched = self.has_forked = False
        self._entry = machine.guard
        self._waiting: list[tuple[int, int, SymbolicPath]] = []  # a heap: by rank, latest first

    @functools.cached_property
    def flow(self) -> Flow:
        return _flow(self.program)

    # Forking

    def _fork(self, path: SymbolicPath, fork: Fork) -> tuple[SymbolicPath, SymbolicPath]:
        machine = self.machine
        machine.spend(2)
        self.has_forked = True
        if self.is_branched:
            path.writes = machine.heap.close()
        else:
            path.writes, self.is_branched = Writes(), True
        yes, no = machine.guard.fork(next(machine.forks), fork.condition, fork.holds)
        return path.copy(yes), path.copy(no)

    def _retry(self, path: SymbolicPath, fork: Fork) -> None:
        answers = self.machine.answers
        if len(answers) > limits.ALTERNATIVES:
            arrays.refuse("a count, size or key that depends on the state (use a mask)")
        for twin, answer in zip(self._fork(path, fork), (True, False), strict=True):
            twin.answers = answers if fork.holds is not None else [*answers, answer]
            self._park(twin, self.flow.ranks[twin.place])
        self._resume()

    # Taking turns

    def _rank(self, path: SymbolicPath) -> int:
        flow = self.flow
        if path.place == RETURNED:
            return 2 * len(flow.ranks)
        return flow.waits.get((self.place, path.place), flow.ranks[path.place])

    def _park(self, path: SymbolicPath, rank: int) -> None:
        heapq.heappush(self._waiting, (rank, -next(_arrivals), path))

    def _queue(self, path: SymbolicPath) -> None:
        rank = self._rank(path)
        while rank == self.flow.ranks[path.place] and self._is_dropping(path):
            # A `break` drops the loop's cursor first, which no other path could match.
            self.place, path.place = path.place, path.place + 1
            path.stack.pop()
            rank = self._rank(path)
        is_going_on = path.place != RETURNED and rank == self.flow.ranks[path.place]
        if not (is_going_on and rank < self._waiting[0][0]):
            path.writes = self.machine.heap.close()
            self._park(path, rank)
            self._resume()

    def _is_dropping(self, path: SymbolicPath) -> bool:
        return path.place != RETURNED and self.program.instructions[path.place][0] == "pop_top"

    def _activate(self, path: SymbolicPath) -> None:
        machine = self.machine
        self.path, machine.guard = path, path.guard
        machine.answers, machine.asked, path.answers = path.answers or [], 0, None
        machine.heap.open(path.writes)

    def _resume(self) -> None:
        """Merge the paths that are furthest behind, and make that one the running path."""
        machine, waiting, ranks = self.machine, self._waiting, self.flow.ranks
        machine.spend(0.5)
        rank, group = waiting[0][0], []
        while waiting and waiting[0][0] == rank:
            group.append(heapq.heappop(waiting))
        group.sort(key=lambda entry: entry[2].latest_fork, reverse=True)
        path = group[0][2]
        if path.place != RETURNED and rank != ranks[path.place]:
            self._next_round(group)
            return
        joined = []
        for entry in group[1:]:
            if self._can_join(path, entry[2]):
                joined.append((*self._join_writes(path, entry[2]), entry[2]))
            else:
                heapq.heappush(waiting, entry)
        if waiting:
            self._activate(path)
        else:
            self.path, self.is_branched = path, False
            machine.guard = path.guard = self._entry
            machine.answers, machine.asked, path.answers = path.answers or [], 0, None
            machine.heap.redo(path.writes)
        for condition, is_own, other in joined:
            self._join_values(path, other, condition, is_own)

    def _next_round(self, group: list[tuple[int, int, SymbolicPath]]) -> None:
        """Start a loop's next round, once all the paths that are still in it are at its top."""
        is_while = self.program.instructions[group[0][2].place][0] != "for_iter"
        rounds, loops = len(self._waiting), self.machine.loops  # a path leaves in each round
        if is_while and rounds > loops.rounds:
            truth = group[0][2].guard.truth
            is_of_time = truth is not None and self.machine.timeline.is_time(truth)
            if loops.are_cut and not is_of_time:
                self._cut([path for _, _, path in group])
                return
            if not is_of_time or rounds > limits.WHILE_ROUNDS:
                raise (Untraceable if is_of_time else limits.EndlessLoop)(
                    "a while loop that only the state can end (write a for loop with a break)"
                )
        for _, arrival, path in group:
            heapq.heappush(self._waiting, (self.flow.ranks[path.place], arrival, path))
        if len(self._waiting) > len(group) + _MANY_PARKED:
            self._flush()
        self._resume()

    def _cut(self, unfinished: list[SymbolicPath]) -> None:
        """Give a NaN to the paths that need more rounds, so that the run starts again with more."""
        for path in unfinished:
            assert path.guard.truth is not None
            self.machine.failures.append(path.guard.truth)
            self._hand_over(path)
        self._resume()

    def _hand_over(self, failed: SymbolicPath) -> None:
        """Give a failed path's condition to a neighbour: what is computed there does not matter."""
        heir = min(self._waiting, key=lambda entry: entry[1])[2]
        heir.guard = heir.guard.union(failed.guard)

    def _flush(self) -> None:
        """Make each path's writes to arrays for good, under its guard.

        Otherwise every path that leaves a long loop would carry all the earlier rounds' writes.
        """
        nothing = Writes()
        for _, _, path in self._waiting:
            if path.writes.to_arrays is not None:
                assert path.guard.truth is not None
                merging.merge_arrays(path.guard.truth, path.writes, nothing)
                after, path.writes = path.writes.after, Writes()
                path.writes.after = after

    def _can_join(self, path: SymbolicPath, other: SymbolicPath) -> bool:
        """Whether two paths at one place can be merged into one."""
        if path.answers is not None or other.answers is not None:
            return False
        if path.place == RETURNED:
            return True
        if self.program.instructions[path.place][0] in _TESTS:
            tops = path.stack[-1], other.stack[-1]
            if tops[0] is not tops[1] and bool in map(type, tops):
                return False  # they are about to part again
        pairs = zip(path.stack, other.stack, strict=True)
        return path.handled is other.handled and all(
            merging.can_merge(self.machine, *pair) for pair in pairs
        )

    def _join_writes(self, path: SymbolicPath, other: SymbolicPath) -> tuple[Node, bool]:
        condition, is_own = path_condition.telling_apart(path.guard, other.guard)
        path.guard = path.guard.union(other.guard)
        if path.writes is not other.writes:
            self.machine.heap.open()
            sides = (path.writes, other.writes)[:: 1 if is_own else -1]
            merging.merge_writes(self.machine, condition, *sides)
            path.writes = self.machine.heap.close()
        return condition, is_own

    def _join_values(
        self, path: SymbolicPath, other: SymbolicPath, condition: Node, is_own: bool
    ) -> None:
        """Merge another path's stack and live variables into this one's."""

        def joined(own: Any, others: Any) -> Any:
            pair = (own, others) if is_own else (others, own)
            return own if own is others else merging.merged(self.machine, condition, *pair)

        if path.place == RETURNED:
            path.stack = [joined(path.stack[-1], other.stack[-1])]
            return
        path.stack[:] = map(joined, path.stack, other.stack)
        needed = self.flow.needed[path.place]
        for slot, (own, others) in enumerate(zip(path.slots, other.slots, strict=True)):
            if own is not others:
                path.slots[slot] = joined(own, others) if needed >> slot & 1 else EMPTY


class FrameState(PathScheduler):
    """What an instruction may use of the frame that runs it."""

    function: Any
    yielded: list[Any]
    is_paused = False

    def give(self, value: Any) -> None:
        """Yield a value. A generator pauses only where its paths have met again."""
        guard = self.machine.guard
        if self.is_branched and guard.truth is not None:
            is_near = len(guard.sides) == 1 and guard.sides[0].parent is self._entry
            condition = guard.sides[0].literal if is_near else guard.truth
            value = merging.ConditionalItem(condition, value)
        self.yielded.append(value)
        self.is_paused = not self.is_branched


_flow = functools.lru_cache(maxsize=1024)(Flow)
