"""Cuts a range of flat indices into nested loops that each have one formula, and writes them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cyem._codegen import index
from cyem._codegen.function import Function
from cyem._codegen.index import Counter, Index
from cyem._codegen.noise import Increments
from cyem._codegen.scope import Scope
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node

# A body gets all the indices of one unrolled iteration, so that they can share work.
Body = Callable[[Scope, Sequence[Index]], None]

NEUTRAL = {"sum": "0", "prod": "1", "max": "-INFINITY", "min": "INFINITY"}
_COMBINE = {"sum": "v_add", "prod": "v_multiply", "max": "v_maximum", "min": "v_minimum"}
_MOST_SPANS = 400
_MOST_CARRIED = 12
_MOST_UNCANCELLED = 2**24  # instructions, in a loop that does not listen for Ctrl-C
MINOR_SHARE = 16  # a loop over less than this part of an array is not worth unrolling


def unrolling(work: int) -> int:
    """Enough to share loads and hide latency, without making a costly body slow to compile."""
    return 8 if work <= 32 else 4 if work <= 64 else 1


def combined(kind: str, terms: Sequence[str]) -> str:
    while len(terms) > 1:
        pairs = [
            f"{_COMBINE[kind]}({a}, {b})" for a, b in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = [*pairs, *terms[2 * len(pairs) :]]
    return terms[0]


class ValueWriter(Function):
    """A C function that can write the value of a node, which is all that a loop needs of it."""

    noise: Increments

    def value(self, scope: Scope, node: Node, at: Index) -> str:
        """Return the C expression of one element of a node."""
        raise NotImplementedError


class Accumulator:
    """A running reduction. Sums are kept in double, after adding one iteration's few terms."""

    def __init__(self, code: ValueWriter, scope: Scope, kind: str) -> None:
        self.kind, self.name = kind, code.name("a")
        start = "wide {} = wide_zero();" if kind == "sum" else f"vec {{}} = splat({NEUTRAL[kind]});"
        scope.lines.append(start.format(self.name))

    def add(self, scope: Scope, terms: Sequence[str]) -> None:
        update = "accumulate" if self.kind == "sum" else _COMBINE[self.kind]
        scope.lines.append(f"{self.name} = {update}({self.name}, {combined(self.kind, terms)});")

    def by_lane(self) -> str:
        return f"rounded({self.name})" if self.kind == "sum" else self.name

    def over_lanes(self) -> str:
        return f"{self.kind}_lanes({self.name})"


class Span(NamedTuple):
    """The indices `base + stride * k + (0 to stride)` for each k in `stretch`."""

    base: Index
    stretch: range
    stride: int = 1
    counter: str = ""  # k, in the bases of the children
    children: Sequence["Span"] = ()
    gaps: Sequence[tuple[Node, Index]] = ()  # from an index to what its formula reads
    row: range | None = None  # if the stretch runs on through later rows: where its formula holds

    def leaves(self) -> list["Span"]:
        return [leaf for child in self.children for leaf in child.leaves()] or [self]


def spans(code: ValueWriter, scope: Scope, size: int, body: Body) -> list[Span]:
    """Cuts range(size) wherever the formula changes, and nests it wherever that repeats.

    So a grid is taken row by row, with its edges apart, whether or not it was flattened.
    """

    def cut(base: Index, whole: range, periods: tuple[int, ...]) -> list[Span]:
        """Cut a range of indices into spans, on each of which the body has one formula."""
        pieces, pending, stride = list[Span](), [whole], math.prod(periods)
        while pending:
            stretch = pending.pop()
            if not stretch:
                continue
            counter = Counter(code.name("i"), stretch[0], stretch[-1])
            k = index.of(counter) if len(stretch) > 1 else Index(stretch[0])
            at = base.plus(k.times(stride))
            try:
                if periods:
                    children = cut(at, range(periods[0]), periods[1:])
                    outer = Span(base, stretch, stride, counter.name, children)
                    pieces += [outer] if k.terms else children
                else:
                    body(trial := code.trial(scope), [at])
                    gaps = [(node, read.minus(at)) for node, read in trial.reads]
                    shifted = range(stretch.start + base.offset, stretch.stop + base.offset)
                    pieces.append(Span(base._replace(offset=0), shifted, gaps=gaps))
            except index.Split as split:
                if split.counter != counter:
                    raise
                if not split.period:
                    pending += [range(split.point, stretch.stop), range(stretch.start, split.point)]
                    continue
                start = stretch.start + (split.point - stretch.start) % split.period
                count = (stretch.stop - start) // split.period
                pieces += cut(base, range(stretch.start, start), periods)
                pieces += cut(base.plus(start * stride), range(count), (split.period, *periods))
                pending.append(range(start + count * split.period, stretch.stop))
            if sum(len(span.leaves()) for span in pieces) > _MOST_SPANS:
                graph.too_large()
        return pieces

    return cut(Index(), range(size), ())


def aligned(stretch: range, multiple: int) -> range:
    """The longest part of `stretch` that starts and stops at multiples; it may be empty."""
    start = min(-(-stretch.start // multiple) * multiple, stretch.stop)
    return range(start, max(start, stretch.stop // multiple * multiple))


class Carry:
    """Keeps in registers what one iteration of a stencil's loop has computed for the next."""

    def __init__(
        self, code: ValueWriter, scope: Scope, indices: Sequence[Index], width: int, body: Body
    ) -> None:
        self.code, self.width, self.first = code, width, indices[0]
        body(trial := code.trial(scope), indices)
        known = [key for key in trial.values if isinstance(key, tuple) and isinstance(key[0], Node)]
        keys = [
            (node, at)
            for node, at in known
            if at.terms == self.first.terms
            and node.op not in (*graph.VIEWS, "noise")
            and (node, at.plus(width)) in trial.values
        ]
        self.variables = {key: code.name("c") for key in keys} if len(keys) <= _MOST_CARRIED else {}
        self._starts: dict[str, str] = {}

    def before(self, scope: Scope, first: Index) -> None:
        for (node, at), variable in self.variables.items():
            start = self.code.value(scope, node, first.plus(at.minus(self.first)))
            scope.lines.append(f"vec {variable} = {self.code.noise.unscaled(start)};")
            self._starts[variable] = start

    def recall(self, scope: Scope, first: Index) -> None:
        for (node, at), variable in self.variables.items():
            value = self.code.noise.scaled_like(scope, self._starts[variable], variable)
            scope.values[node, first.plus(at.minus(self.first))] = value

    def hand_on(self, scope: Scope) -> None:
        for (node, at), variable in self.variables.items():
            later = self.code.value(scope, node, at.plus(self.width))
            value = self.code.noise.unscaled(later, self._starts[variable])
            scope.lines.append(f"{variable} = {value};")


def one_by_one(
    code: ValueWriter,
    scope: Scope,
    size: int,
    unroll: int,
    body: Body,
    work: int | None = None,
) -> None:
    """Loops over range(size) in ascending order. `work` is given for the loop of a whole pass."""

    def nest(scope: Scope, parts: Sequence[Span], repeats: int) -> None:
        for span in parts:
            if not span.children:
                is_minor = MINOR_SHARE * repeats * len(span.stretch) < size
                leaf(scope, span, 1 if is_minor and len(span.stretch) > 2 * unroll else unroll)
                continue
            nest(inner := Scope(scope), span.children, repeats * len(span.stretch))
            loop(scope, inner, span.counter, span.stretch, 1, span.stride)

    def loop(scope: Scope, inner: Scope, i: str, stretch: range, width: int, stride: int) -> None:
        if work is not None and work * size > _MOST_UNCANCELLED and work * stride * width > 16:
            inner.lines.append("if (*f->cancelled) return;")
        start, stop = code.integer(stretch.start), code.integer(stretch.stop)
        inner.lines.append(f"if (({i} += {width}) >= {stop}) break;")
        scope.add_block(f"for (int64_t {i} = {start};;)", inner)

    def written_out(scope: Scope, base: Index, stretch: range) -> None:
        if stretch:
            body(scope, [base.plus(k) for k in stretch])

    def leaf(scope: Scope, span: Span, width: int) -> None:
        """Write the innermost loop of a span, with its unaligned ends unrolled."""
        base, stretch, main = span.base, span.stretch, aligned(span.stretch, width)
        if len(main) < 2 * width:
            written_out(scope, base, stretch)
            return
        written_out(scope, base, range(stretch.start, main.start))
        counter = Counter(code.name("i"), main.start, main.stop - width, width)
        indices, carry = [base.plus(index.of(counter)).plus(k) for k in range(width)], None
        if work is not None:
            carry = Carry(code, scope, indices, width, body)
            scope.own = base.plus(main.start)
            carry.before(scope, scope.own)
        inner = Scope(scope)
        code.forget_integers()
        if carry:
            carry.recall(inner, indices[0])
        body(inner, indices)
        if carry:
            carry.hand_on(inner)
        loop(scope, inner, counter.name, main, width, 1)
        if carry:
            carry.recall(scope, base.plus(main.stop))
        written_out(scope, base, range(main.stop, stretch.stop))

    nest(scope, spans(code, scope, size, body), 1)
