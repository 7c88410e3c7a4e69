"""Writes one tile's share of a pass, with neighbouring elements in the lanes of a vector."""

from collections.abc import Sequence

from cyem._codegen import folding, index, loops, passes
from cyem._codegen.buffers import TINY
from cyem._codegen.expressions import Expressions
from cyem._codegen.index import Counter, Index
from cyem._codegen.loops import Span
from cyem._codegen.schedule import Pass
from cyem._codegen.scope import NeedsBuffer, NeedsSwap, Scope, Unsuited
from cyem._kernels import Layout
from cyem._kernels.scalar import FOLD, HALO

_MOST_WHOLE_ROW = 1024
_MOST_REDONE = 8  # elements of a row
_LEAST_ROW = 24  # shorter rows are mostly edge
_MOST_UNCANCELLED = 2**10  # instructions for each element of a tile


class Needs:
    """What a kernel's sweeps ask of the driver."""

    halo = slide = 0
    is_awkward = False  # whether lanes across paths would be faster


class Sweep:
    """Writes one pass over a tile of a path's coordinates.

    A tile is the flat indices from `start` to `stop`, wherever in a row those fall.
    """

    def __init__(self, code: Expressions, task: Pass, work: int, dim: int, needs: Needs) -> None:
        self.code, self.task, self.work, self.dim, self.needs = code, task, work, dim, needs
        self.lanes, self.in_tiles = code.target.lanes, code.target.layout is Layout.TILES
        self.is_noisy = False

    def write(self, scope: Scope) -> None:
        """Write the pass, and store its partial sums for the driver to merge."""
        code, size = self.code, self.task.kind.size
        self.totals = passes.accumulators(code, scope, self.task)
        if any(total.kind == "prod" for total in self.totals.values()):
            raise Unsuited
        self.body = passes.elements(code, self.task, self.totals)
        parts = loops.spans(code, scope, size, self.body)
        if self.in_tiles and (size > self.dim + 2 * TINY or any(span.children for span in parts)):
            raise Unsuited
        for span in parts:
            for leaf in span.leaves():
                self._note_reads(leaf, max(0, size - self.dim) if self.in_tiles else 2 * TINY)
        code.is_strided = False
        self._nest(scope, parts, 1)
        self.needs.is_awkward |= code.is_strided
        for slot, total in enumerate(self.totals.values()):
            scope.lines.append(f"f->partials[{slot} * f->tiles + f->tile] = {total.over_lanes()};")

    def _note_reads(self, leaf: Span, excess: int) -> None:
        """Note how far beyond its tile a span reads, for the driver's halo and slide."""
        needs, overwritten = self.needs, self.code.overwritten
        for node, gap in leaf.gaps:
            reach = HALO + 1 if gap.terms else abs(gap.offset) + excess
            if node.op == "noise":
                if reach > HALO:  # the driver makes only a tile's own noise
                    raise NeedsBuffer(node)
                needs.halo, self.is_noisy = max(needs.halo, reach), True
            elif not self.in_tiles:
                if gap != Index() and node.op == "state" and node.detail in overwritten:
                    raise NeedsSwap
            elif reach > (HALO if node.op == "state" else 0):
                raise Unsuited
            else:
                needs.halo = max(needs.halo, reach)
                if overwritten:  # by whole vectors, which keeps the state aligned
                    needs.slide = max(needs.slide, -(gap.offset // self.lanes) * self.lanes)

    def _limits(self, span: Span, stretch: range, is_whole: bool) -> tuple[str, str]:
        """Return the bounds of the iterations that reach into the tile or, if taken whole, begin in
        it.
        """
        code, base, stride = self.code, self.code.text(span.base), self.code.integer(span.stride)
        first, stop = f"start - {base}", f"stop - {base}"
        if span.stride > 1:
            first = f"({first}{f' + {stride} - 1' * is_whole}) / {stride}"
            stop = f"({stop} + {stride} - 1) / {stride}"
        return (
            f"higher({code.integer(stretch.start)}, {first})",
            f"lower({code.integer(stretch.stop)}, {stop})",
        )

    def _nest(self, scope: Scope, parts: Sequence[Span], repeats: int) -> None:
        """Write nested loops over some spans, limited to the tile."""
        for span in parts:
            if span.stride <= TINY:  # a vector then holds one field of several points
                self._stretch(scope, span, repeats)
                continue
            inner, count = Scope(scope), repeats * len(span.stretch)
            middle = self._seamless_middle(scope, span)
            self.needs.is_awkward |= span.stride < _LEAST_ROW and not middle
            if middle:
                self._through_rows(scope, span, middle, count)
                self._nest(inner, [edge for edge in span.children if edge is not middle], 0)
            elif self._has_short_rows(span, count):
                first = index.of(Counter(span.counter, 0, 0)).times(span.stride)
                row = self.code.text(span.base.plus(first))
                self._whole_row(whole := Scope(inner), span.children)
                self._nest(cut := Scope(inner), span.children, 0)
                last = f"stop - {self.code.integer(span.stride)}"
                inner.add_block(f"if (start <= {row} && {row} <= {last})", whole)
                inner.add_block("else", cut)
            else:
                self._nest(inner, span.children, count)
            self._loop(scope, inner, span.counter, self._limits(span, span.stretch, False), 1)

    def _seamless_middle(self, scope: Scope, span: Span) -> Span | None:
        """The bulk of a row, if its formula can run on over the edges, which are then redone."""
        code, middle = self.code, max(span.children, key=lambda child: len(child.stretch))
        is_bulk = len(middle.stretch) >= max(8, self.lanes, span.stride - _MOST_REDONE)
        if self.totals or code.overwritten or middle.children or not is_bulk:
            return None
        column = Counter(code.name("i"), middle.stretch[0], middle.stretch[-1])
        code.mentioned.clear()
        self.body(code.trial(scope), [middle.base.plus(index.of(column))])
        factors = ({counter.name: n for counter, n in at.terms} for at in code.mentioned)
        is_flat = all(
            own.get(span.counter, 0) == span.stride * own.get(column.name, 0) for own in factors
        )
        return middle if is_flat else None

    def _through_rows(self, scope: Scope, span: Span, middle: Span, count: int) -> None:
        first, last = (row * span.stride for row in (span.stretch[0], span.stretch[-1]))
        row = range(first + middle.stretch.start, first + middle.stretch.stop)
        run = Span(
            span.base._replace(offset=0), range(row.start, last + middle.stretch.stop), row=row
        )
        is_major = loops.MINOR_SHARE * count * span.stride >= self.task.kind.size
        self._plain(scope, run, run.stretch, self._unrolling(len(row), 1) if is_major else 1)

    def _has_short_rows(self, span: Span, count: int) -> bool:
        """Whether most of the work is in rows that seldom meet the end of a tile."""
        is_major = loops.MINOR_SHARE * count * span.stride >= self.task.kind.size
        is_last = not any(child.children for child in span.children)
        return is_major and is_last and span.stride <= _MOST_WHOLE_ROW and not self.code.overwritten

    def _whole_row(self, scope: Scope, parts: Sequence[Span]) -> None:
        """Write a row without tests: the vectors at either end overlap their neighbours."""
        code, lanes, unit = self.code, self.lanes, max(8, self.lanes)
        for span in parts:
            stretch, unroll = span.stretch, self._unrolling(len(span.stretch), 2)
            width = max(unit, unroll * lanes)
            if len(stretch) == 1:
                self._one_lane(scope, [span.base.plus(stretch.start)])
                continue
            if len(stretch) < width + unit:
                self._plain(scope, span, stretch, 0)
                continue
            is_aligned = self._is_aligned(span)
            first = loops.aligned(stretch, unit if is_aligned else 1).start
            main = range(first, stretch.stop - (stretch.stop - first) % width)
            before = reversed(range(main.start, stretch.start, -lanes))
            self._ends(scope, span, [range(max(k - lanes, stretch.start), k) for k in before])
            counter = Counter(i := code.name("i"), main.start, main.stop - width, spacing=1)
            (at,), loop = self._indices(span, counter), Scope(scope)
            limits = f"{i} = {code.integer(main.start)}, {i}_stop = {code.integer(main.stop)}"
            loop.lines.append(f"int64_t {limits};")
            self._main(loop, counter, [at.plus(k) for k in range(0, width, lanes)], is_aligned)
            scope.add_block("", loop)
            after = range(main.stop, stretch.stop, lanes)
            self._ends(scope, span, [range(k, min(k + lanes, stretch.stop)) for k in after])

    def _is_aligned(self, span: Span) -> bool:
        return all(factor % max(8, self.lanes) == 0 for _, factor in span.base.terms)

    def _ends(self, scope: Scope, span: Span, pieces: Sequence[range]) -> None:
        origin, inner = span.base.plus(index.of(Counter("0", 0, 0, spacing=1))), Scope(scope)
        inner.origin, inner.is_aligned = origin, self._is_aligned(span)
        for piece in pieces:
            k = min(piece.start, span.stretch.stop - self.lanes)
            counted = f"{piece.start - k}, {piece.stop - k}" * (len(piece) < self.lanes)
            passes.elements(self.code, self.task, self.totals, "", counted)(inner, [origin.plus(k)])
        scope.add_block("", inner)

    def _unrolling(self, length: int, least_iterations: int) -> int:
        unroll = loops.unrolling(self.work)
        while unroll > 1 and least_iterations * unroll * self.lanes > length:
            unroll //= 2
        return unroll

    def _loop(self, scope: Scope, inner: Scope, i: str, limits: tuple[str, str], step: int) -> None:
        head = f"for (int64_t {i} = {limits[0]}, {i}_stop = {limits[1]}; {i} < {i}_stop;"
        scope.add_block(f"{head} {i} += {step})" if step else f"{head})", inner)

    def _indices(self, span: Span, counter: Counter) -> list[Index]:
        first = span.base.plus(index.of(counter).times(span.stride))
        return [first.plus(k) for k in range(span.stride)]

    def _stretch(self, scope: Scope, span: Span, repeats: int) -> None:
        """Write the loop over one span, in its folded and its plain parts."""
        stretch, folded = span.stretch, self.code.target.folded
        if not folding.overlaps(stretch, folded):
            is_minor = loops.MINOR_SHARE * repeats * len(stretch) < self.task.kind.size
            unroll = self._unrolling(len(stretch), 12)
            self._plain(scope, span, stretch, 0 if is_minor or span.stride > 1 else unroll)
        elif (
            loops.unrolling(self.work) < FOLD
            or folded.start not in stretch
            or folded[-1] not in stretch
        ):
            raise folding.NotFoldable
        else:
            self._plain(scope, span, range(stretch.start, folded.start), 0)
            width, inner = FOLD * self.lanes, Scope(scope)
            counter = Counter(self.code.name("i"), folded.start, folded.stop - width, spacing=FOLD)
            self._main(inner, counter, [index.of(counter).plus(k) for k in range(FOLD)])
            self._loop(scope, inner, counter.name, self._limits(span, folded, True), 0)
            self._plain(scope, span, range(folded.stop, stretch.stop), 0)

    def _plain(self, scope: Scope, span: Span, stretch: range, unroll: int) -> None:
        """Write the loop over a stretch of coordinates that are held in the plain order."""
        code, lanes, limits = self.code, self.lanes, self._limits(span, stretch, True)
        i, inner = code.name("i"), Scope(scope)
        if self.work > _MOST_UNCANCELLED:
            inner.lines.append("if (*f->cancelled) return;")
        if len(stretch) == 1:
            first = span.base.plus(stretch.start * span.stride)
            self._one_lane(inner, [first.plus(k) for k in range(span.stride)])
            scope.add_block(f"if (start <= {code.text(first)} && {code.text(first)} < stop)", inner)
        elif 0 < len(stretch) < lanes:
            self._one_lane(inner, self._indices(span, Counter(i, stretch[0], stretch[-1])))
            self._loop(scope, inner, i, limits, 1)
        elif stretch:
            # Sign words are addressed by byte, so the main loop starts at a multiple of eight.
            unit = max(8, lanes) if self.is_noisy and code.target.signs else lanes
            width, flat = max(unit, unroll * lanes), f"({code.text(span.base)} + {i})"
            if unroll and len(stretch) >= width:
                counter = Counter(i, stretch.start, (span.row or stretch).stop - width, spacing=1)
                (first,), main = self._indices(span, counter), Scope(inner)
                self._main(main, counter, [first.plus(k) for k in range(0, width, lanes)])
                main.lines.append("continue;")
                inner.add_block(f"if (!({flat} & {unit - 1}) && {i} + {width} <= {i}_stop)", main)
            ahead = f"{lanes} - ({flat} & {lanes - 1})" if unroll else lanes
            self._some_lanes(inner, span, stretch, i, f"lower({i}_stop, {i} + {ahead})", limits[0])
            self._loop(scope, inner, i, limits, 0)

    def _one_lane(self, scope: Scope, indices: list[Index]) -> None:
        passes.elements(self.code, self.task, self.totals, summed_lanes="0, 1")(scope, indices)

    def _some_lanes(
        self, scope: Scope, span: Span, stretch: range, i: str, end: str, first: str
    ) -> None:
        """The elements from `i` to `end`, by a vector that lies within the stretch."""
        code, k = self.code, self.code.name("k")
        last = stretch.stop - self.lanes
        scope.lines.append(
            f"const int64_t {k} = lower({i}, {code.integer(last)}), {k}_end = {end};"
        )
        stored = summed = f"{i} - {k}, {k}_end - {k}"
        if not (code.overwritten or self.in_tiles):  # a whole store is faster, and does no harm
            stored = f"higher({first} - {k}, 0), lower({i}_stop - {k}, LANES)"
        most = (span.row or stretch).stop - self.lanes
        indices = self._indices(span, Counter(k, stretch.start, most, spacing=1))
        passes.elements(code, self.task, self.totals, stored, summed)(scope, indices)
        scope.lines.append(f"{i} = {k}_end;")

    def _main(
        self, scope: Scope, counter: Counter, indices: list[Index], is_aligned: bool = True
    ) -> None:
        """Write the unrolled main loop, which carries neighbours between iterations."""
        i, width, carry = counter.name, len(indices) * self.lanes, None
        scope.origin, scope.is_aligned = indices[0], is_aligned
        if self.in_tiles:
            carry = loops.Carry(self.code, scope, indices, width, self.body)
            # In a scope of its own, since these values go stale as the counter moves.
            carry.before(opening := Scope(scope), indices[0])
            scope.lines += opening.lines
        inner = Scope(scope)
        self.code.forget_integers()
        if counter.spacing > 1:
            inner.lines.append(f"fetch_ahead(x + {i}, f->dim);")
        if self.work > _MOST_UNCANCELLED:
            inner.lines.append("if (*f->cancelled) return;")
        if carry:
            carry.recall(inner, indices[0])
        self.body(inner, indices)
        if carry:
            carry.hand_on(inner)
        inner.lines.append(f"if (({i} += {width}) + {width} > {i}_stop) break;")
        scope.add_block("for (;;)", inner)
