"""The memory behind traced arrays, and the log that lets a branch's writes be undone."""

import contextlib
import contextvars
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from cyem._frontend.arrays import dtypes
from cyem._frontend.arrays import layout as layouts
from cyem._frontend.arrays.layout import Layout
from cyem._frontend.arrays.refusal import refuse
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import Node

_FEW = 4  # a slice this small is read and written element by element
_births = itertools.count()
_logs: contextvars.ContextVar[tuple["WriteLog", ...]] = contextvars.ContextVar("logs", default=())

# Told of each storage that is written to.
on_write: contextvars.ContextVar[Callable[["Storage"], None] | None] = contextvars.ContextVar(
    "on_write", default=None
)


class Storage:
    """Real numbers: a node, and the elements that have been written since it was made."""

    is_in_c_order = True  # False where NumPy's order in memory is not known
    is_half = False  # of a complex array, so that its elements are not adjacent
    is_exported = False  # to an array of objects, which would miss a later write
    _is_stale = False
    _originals: tuple["Storage", ...] = ()
    _copies: list["Storage"] | None = None

    def __init__(self, node: Node) -> None:
        self._node, self.birth = node, next(_births)
        self._elements: dict[int, Node] = {}  # those that were read or written
        self._pending: set[int] = set()
        self._unknown: set[int] = set()  # the pending elements that are not constants

    @property
    def is_known(self) -> bool:
        return not self._unknown and views.is_known(self._node)

    @property
    def is_shared(self) -> bool:
        return bool(self._originals)

    def may_share(self, original: "Storage") -> None:
        """Note that NumPy might have a view where this is a copy. A write makes the other stale."""
        self._originals += (original,)
        original._copies = original._copies or []
        original._copies.append(self)

    def _invalidate_aliases(self) -> None:
        aliases = {self}
        for neighbours in (lambda s: s._originals, lambda s: s._copies or ()):
            stack = list(aliases)
            while stack:
                new = set(neighbours(stack.pop())) - aliases
                aliases |= new
                stack += new
        for storage in aliases - {self}:
            storage._is_stale = True
        self._originals, self._copies = (), None

    def _check(self, is_write: bool = False) -> None:
        if self._is_stale or (is_write and self.is_exported):
            refuse("a write to an array that may share memory with another (write to a .copy())")
        if is_write and (self._originals or self._copies):
            self._invalidate_aliases()
        if is_write and (observer := on_write.get()) is not None:
            observer(self)

    def get(self, place: int) -> Node:
        if self._is_stale:
            self._check()
        element = self._elements.get(place)
        if element is None:
            element = self._elements[place] = views.element(self._node, place)
        return element

    def set(self, place: int, scalar: Node) -> None:
        self._check(is_write=True)
        for log in _logs.get():
            log.note(self, place)
        self._put(place, scalar)

    def _put(self, place: int, scalar: Node) -> None:
        self._elements[place] = scalar
        self._pending.add(place)
        (self._unknown.discard if views.is_known(scalar) else self._unknown.add)(place)

    def whole(self) -> Node:
        self._check()
        if self._pending:
            self._node = self._with_pending()
            self._pending.clear()
            self._unknown.clear()
        return self._node

    def _with_pending(self) -> Node:
        """Return one node for the whole array, with the elements that were written."""
        node, places = self._node, sorted(self._pending)
        if self.is_known:
            values = np.array(views.value_of(node))
            scalars = [self._elements[place] for place in places]
            values.flat[places] = [views.value_of(scalar) for scalar in scalars]
            return views.known(values, graph.widest([node, *scalars]))
        old, pieces, done = views.flat(node), [], 0
        for _, group in itertools.groupby(enumerate(places), lambda pair: pair[1] - pair[0]):
            run = [place for _, place in group]
            if done < run[0]:
                pieces.append(views.stretch(old, 0, done, run[0]))
            pieces.append(views.assemble([self._elements[place] for place in run]))
            done = run[-1] + 1
        pieces.append(views.stretch(old, 0, done, old.size))
        return views.reshape(views.join(pieces, 0), node.shape)

    def replace(self, node: Node) -> None:
        self._check(is_write=True)
        for log in _logs.get():
            log.note(self, None)
        self._reset(node)

    def _reset(self, node: Node) -> None:
        self._node, self._elements, self._pending, self._unknown = node, {}, set(), set()

    def _is_few(self, size: int) -> bool:
        return 0 < size <= _FEW and 4 * size <= self._node.size

    def read(self, layout: Layout) -> Node:
        if not layout.links:
            return self.whole()
        if self._pending and self._is_few(math.prod(layout.shape)):
            places = layout.listed()
            if any(place in self._elements for place in places):
                return views.reshape(views.assemble([self.get(p) for p in places]), layout.shape)
            self._check()
            return layouts.read(self._node, layout.links)
        return layouts.read(self.whole(), layout.links)

    def write(self, layout: Layout, value: Node) -> None:
        if self._is_few(value.size):
            for number, place in enumerate(layout.listed()):
                self.set(place, views.element(value, number))
        elif value.size:
            self.replace(layouts.written(self.whole(), layout.links, value))

    def scatter(self, places: np.ndarray, value: Node) -> None:
        if self._is_few(value.size):
            for number, place in enumerate(places.ravel().tolist()):
                self.set(place, views.element(value, number))
        elif value.size:
            self.replace(layouts.scattered(self.whole(), places, value))


class WriteLog:
    """What was written to arrays that are older than the log."""

    def __init__(self) -> None:
        self._birth = next(_births)
        # For each storage, nodes by place; the place None stands for all of it.
        self._before: dict[Storage, dict[int | None, Node]] = {}
        self.after: dict[Storage, dict[int | None, Node]] = {}

    def note(self, storage: Storage, place: int | None) -> None:
        if storage.birth < self._birth:
            before = self._before.setdefault(storage, {})
            if None not in before and place not in before:
                before[place] = storage.whole() if place is None else storage.get(place)

    def undo(self) -> None:
        """Puts back what was there, and keeps what was written for `merge_writes`."""
        for storage, before in self._before.items():
            if None in before:
                self.after[storage] = {None: storage.whole()}
                storage._reset(before[None])
            else:
                self.after[storage] = {p: storage.get(p) for p in before if p is not None}
            for place, scalar in before.items():
                if place is not None:
                    storage._put(place, scalar)
        self._before = {}

    def redo(self) -> None:
        """Makes the undone writes again."""
        for storage, after in self.after.items():
            for place, node in after.items():
                if place is None:
                    storage.replace(node)
                else:
                    storage.set(place, node)


@contextlib.contextmanager
def logged_writes() -> Iterator[WriteLog]:
    log = WriteLog()
    token = _logs.set((*_logs.get(), log))
    try:
        yield log
    finally:
        _logs.reset(token)


def choose(condition: Node, yes: Node, no: Node) -> Node:
    if yes is no:
        return yes
    dtype = graph.widest([yes, no])
    result = graph.elementwise("where", condition, yes, no, dtype=dtype)
    if dtype.kind == "i":
        return dtypes.bounded(result, max(dtypes.bound(yes), dtypes.bound(no)))
    return result


def merge(condition: Node, yes: WriteLog, no: WriteLog) -> None:
    """Makes the writes of two undone logs, each on its side of the condition."""
    for storage in yes.after | no.after:
        sides = [log.after.get(storage, {}) for log in (yes, no)]
        if any(None in side for side in sides):
            wholes = []
            for side in sides:
                scratch = Storage(side.get(None) or storage.whole())
                for place, scalar in side.items():
                    if place is not None:
                        scratch._put(place, scalar)
                wholes.append(scratch.whole())
            storage.replace(choose(condition, *wholes))
        else:
            for place in sides[0] | sides[1]:
                assert place is not None
                first, second = (side.get(place) or storage.get(place) for side in sides)
                storage.set(place, choose(condition, first, second))
