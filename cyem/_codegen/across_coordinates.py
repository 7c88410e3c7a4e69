"""Writes a kernel whose vectors hold coordinates of one path."""

from collections.abc import Callable, Iterator, Sequence

from cyem._codegen import buffers, folding, index, loops
from cyem._codegen.buffers import SHORT
from cyem._codegen.index import Counter, Index, Place
from cyem._codegen.program import Writer
from cyem._codegen.scope import NotLocal, Scope
from cyem._graph.nodes import Node
from cyem._kernels.scalar import FOLD, HALO

_MOST_STAGES = 60


class AcrossCoordinates(Writer):
    """Long loops become stages that run on every tile; the rest runs once, between them."""

    def body(self) -> Scope:
        self.stages = [Scope()]
        self.slots: dict[Node, int] = {}
        self.program.folded = self.target.folded
        if self.target.folded and self._reach() != 1:
            raise folding.NotFoldable
        for node in self.carried:
            self._sweep(self.dim, None, {node: node.args[0]})
        self.program.first_step_stage = len(self.stages) - 1
        for node in self.carried:
            self._merge(node)
        for node in self.others:
            self._fill(node)
        if not self.target.is_payoff:
            self._sweep(self.dim, self._store_state, self.carried)
            self.stages.pop()
        elif self.result.size > SHORT:
            self._sweep(self.result.size, self._store_output, {})
        else:
            loops.nest(self.code, self.stages[-1], self.result.shape, 1, self._store_outputs)
        if len(self.stages) > _MOST_STAGES:
            raise NotLocal
        self.program.stages, self.program.slots = len(self.stages), len(self.slots)

        body = Scope()
        body.lines += [
            f"enum {{ slide = {self.program.slide} }};",
            "const int64_t start = f->start, stop = f->stop < f->dim ? f->stop : INT64_MAX;",
            "const int64_t now = f->step; const uint64_t *keys = f->path_keys;",
            "const void *noise = f->noise; real *restrict work = f->work;",
            "stored *x = f->x + (f->stage % 2 ? f->tile * PITCH : 0);",
        ]
        for number, stage in enumerate(self.stages):
            body.add_block(f"if (f->stage == {number})", stage)
        return body

    def _reach(self) -> int:
        """How far the step reads from a coordinate in the middle of the state."""
        place = (Index(self.dim // 2),)
        self.code.value(Scope(in_tile=True), self.result, place)
        gaps = [abs(at.offset - place[0].offset) for _, at in self.code.reads]
        self.code.reads.clear()
        return max(gaps, default=0)

    def _fill(self, node: Node) -> None:
        source = node.args[0] if node.args else node
        if node.op == "reduce" and len(source.shape) == 1 and source.size > SHORT:
            self._sweep(source.size, None, {node: source})
            self._merge(node)
            return
        extents = [arg.size for arg in node.args if node.op in buffers.LOOPING]
        if max([node.size, *extents]) > SHORT:
            raise NotLocal
        loops.fill(self.code, self.stages[-1], node)

    def _merge(self, node: Node) -> None:
        total = f"splat({node.detail[0]}_partials(f, {self.slots[node]}))"
        self.stages[-1].lines.append(f"store({self.code.work(node, Index())}, {total});")

    def _store_state(self, at: Index, value: str) -> str:
        cell = f"x + ({self.code.text(folding.stored_at(at, self.target.lanes))} - start - slide)"
        return f"store({cell}, {value});" if at.vector_step() else f"*({cell}) = {value}[0];"

    def _store_output(self, at: Index, value: str) -> str:
        cell = f"f->out + {self.code.text(at)}"
        return f"dstore({cell}, {value});" if at.vector_step() else f"*({cell}) = {value}[0];"

    def _store_outputs(self, scope: Scope, places: list[Place]) -> None:
        value = self.code.value(scope, self.result, places[0])
        scope.lines.append(self._store_output(places[0][0], value))

    def _note_reads(self, since: int, place: Place, length: int, writes_state: bool) -> None:
        program, lanes = self.program, self.target.lanes
        for op in ("state", "noise"):
            for offset in self.offsets(since, place, op):
                if offset is None or abs(offset) + max(0, length - self.dim) > HALO:
                    raise NotLocal
                if program.folded and abs(offset) > 1 and not place[0].spacing():
                    raise folding.NotFoldable
                program.halo = max(program.halo, abs(offset) + max(0, length - self.dim))
                if op == "noise":
                    program.noisy_stages |= 1 << len(self.stages)
                elif writes_state:  # by whole vectors, which keeps the state aligned
                    program.slide = max(program.slide, -(offset // lanes) * lanes)

    def _loops(self, stretch: range, unroll: int) -> Iterator[tuple[range, int, int]]:
        """Cuts `stretch` into loops: their coordinates, their step and the spacing of lanes."""
        folded, lanes = self.target.folded, self.target.lanes
        # Sign words are addressed by byte, so a vector loop takes at least eight coordinates.
        widths = sorted({max(8, lanes * n) for n in (1, unroll)}, reverse=True)

        def plain(part: range, widths: list[int]) -> Iterator[tuple[range, int, int]]:
            return ((piece, step, int(step > 1)) for piece, step in loops.by_width(part, widths))

        if not folding.overlaps(stretch, folded):
            yield from plain(stretch, widths if len(stretch) > SHORT else [])
        elif unroll < FOLD or folded.start not in stretch or folded[-1] not in stretch:
            raise folding.NotFoldable
        else:
            yield from plain(range(stretch.start, folded.start), widths[-1:])
            yield folded, FOLD * lanes, FOLD
            yield from plain(range(folded.stop, stretch.stop), widths[-1:])

    def _sweep(
        self, length: int, store: Callable[[Index, str], str] | None, terms: dict[Node, Node]
    ) -> None:
        """A stage that stores the result, if asked to, and reduces each of `terms`."""
        code, scope, lanes = self.code, Scope(in_tile=True), self.target.lanes
        if any(node.detail[0] == "prod" for node in terms):
            raise NotLocal
        totals = {node: loops.Accumulator(code, scope, node.detail[0]) for node in terms}

        def iteration(inner: Scope, indices: Sequence[Index]) -> None:
            added = {node: list[str]() for node in terms}
            for at in indices:
                since = len(code.reads)
                stores = [store(at, code.value(inner, self.result, (at,)))] if store else []
                for node, term in terms.items():
                    value = code.value(inner, term, (at,))
                    every_lane = at.vector_step() or node.detail[0] != "sum"
                    added[node].append(value if every_lane else f"keep_first({value}, 1)")
                if at.spacing() <= 1:  # `segments` has noted the reads of a folded loop
                    self._note_reads(since, (at,), length, store == self._store_state)
                inner.lines += stores  # at once, or a stencil runs out of registers
            for node, total in totals.items():
                total.add(inner, added[node])

        cost = self.cost if store else buffers.fused_cost(list(terms.values()), code.rows)
        for stretch in list(loops.segments(code, True, length, lambda s, at: iteration(s, [at]))):
            for part, step, spacing in self._loops(stretch, loops.unrolling(cost)):
                i, inner = code.name("i"), Scope(scope)
                at = index.of(Counter(i, part.start, part.stop - step, step, spacing=spacing))
                rows = range(spacing) if spacing > 1 else range(0, step, lanes)
                if spacing > 1:
                    inner.lines.append(f"fetch_ahead(x + ({i} - start), f->dim);")
                iteration(inner, [at.plus(k) for k in rows])
                first = f"higher({code.integer(part.start)}, start)"
                last = f"lower({code.integer(part.stop)}, stop)"
                scope.add_block(f"for (int64_t {i} = {first}; {i} < {last}; {i} += {step})", inner)
        for node, total in totals.items():
            slot = self.slots.setdefault(node, len(self.slots))
            scope.lines.append(f"f->partials[{slot} * f->tiles + f->tile] = {total.over_lanes()};")
        self.stages += [scope, Scope()]
