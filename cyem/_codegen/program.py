"""Writes a whole kernel for a step or a payoff, in either layout."""

import abc
import dataclasses
from collections.abc import Callable, Sequence

from cyem._codegen import buffers, index, loops
from cyem._codegen.buffers import SHORT, TINY, NeedsBuffer
from cyem._codegen.expressions import Expressions, NotLocal, Scope, Target
from cyem._codegen.index import Counter, Index, Place
from cyem._kernels import scalar
from cyem._trace import graph
from cyem._trace.graph import Node

_MOST_LINES = 8000
_MOST_STAGES = 60


@dataclasses.dataclass
class Program:
    """The source, and what a `Kernel` says about it."""

    source: str = ""
    sizes: tuple[int, ...] = ()
    work_rows: int = 0
    slide: int = 0
    slots: int = 0
    halo: int = 0
    first_step_stage: int = 0
    stages: int = 0
    noisy_stages: int = 0


def write_program(result: Node, dim: int, target: Target) -> Program:
    """`result` is flat: the new state, or the payoff's values. May raise NotLocal."""
    nodes = graph.ordered(result)
    stored = buffers.initial_buffers(nodes)
    while True:
        writer = _AcrossPaths if target.across_paths else _AcrossCoordinates
        try:
            return writer(result, nodes, stored, dim, target).finish()
        except NeedsBuffer as need:
            if need.node in stored:
                raise graph.Untraceable("an index pattern that cannot be compiled") from None
            stored.add(need.node)


class _Writer(abc.ABC):
    def __init__(
        self, result: Node, nodes: list[Node], stored: set[Node], dim: int, target: Target
    ) -> None:
        self.result, self.dim, self.target = result, dim, target
        order = buffers.needed(result, stored)
        self.code, self.program = Expressions(nodes, order, target), Program()
        self.carried = {
            node: buffers.on_new_state(node.args[0], result)
            for node in order
            if not target.is_payoff and buffers.is_carried(node, dim, stored)
        }
        self.others = [node for node in order if node not in self.carried]
        self.cost = buffers.fused_cost([result, *self.carried.values()], stored)

    @abc.abstractmethod
    def body(self) -> Scope:
        """The kernel's statements, which also fills in `self.program`."""

    def offsets(self, since: int, place: Place, op: str) -> list[int | None]:
        """How far each read lies from the place being written; None if that varies."""
        gaps = [at.plus(place[0].times(-1)) for o, at in self.code.reads[since:] if o == op]
        return [None if gap.terms else gap.offset for gap in gaps]

    def finish(self) -> Program:
        body, head, code = self.body(), Scope(), self.code
        pointer = 0
        for node in code.data:
            name = code.data_names[node]
            if node.op == "constant" and not node.shape:
                head.lines.append(f"const vec {name} = splat(*(const real *)f->data[{pointer}]);")
                pointer += 1
                continue
            arrays = [("int64_t" if node.op == "take" else "real", name)]
            if node.op == "sparse":
                arrays += [("int64_t", f"{name}_columns"), ("int64_t", f"{name}_rows")]
            for kind, array in arrays:
                head.lines.append(f"const {kind} *restrict {array} = f->data[{pointer}];")
                pointer += 1
        head.lines += [f"const int64_t n{k} = f->sizes[{k}];" for k in code.sizes.values()]
        head.lines.append("const vec h = splat(f->h), scale = splat(f->scale);")
        head.lines += body.lines
        if len(head.lines) > _MOST_LINES:
            graph.too_large()
        unit = Scope()
        unit.lines += ["#define CYEM_PAYOFF"] * self.target.is_payoff + ['#include "ufuncs.h"']
        unit.add_block("void kernel(const Frame *f)", head)
        return dataclasses.replace(
            self.program,
            source="\n".join(unit.lines) + "\n",
            sizes=tuple(code.sizes),
            work_rows=max(1, code.work_rows),
        )


class _AcrossPaths(_Writer):
    def body(self) -> Scope:
        return self._payoff() if self.target.is_payoff else self._step()

    def _payoff(self) -> Scope:
        code, scope = self.code, Scope()
        scope.lines.append("const stored *x = f->x; real *restrict work = f->work;")
        for node in self.others:
            loops.fill(code, scope, node)

        def write(inner: Scope, places: list[Place]) -> None:
            for place in places:
                value = code.value(inner, self.result, place)
                inner.lines.append(f"dstore(f->out + {code.text(place[0])} * LANES, {value});")

        loops.nest(code, scope, self.result.shape, 1, write)
        return scope

    def _step(self) -> Scope:
        start, step = Scope(), Scope()
        for node in self.carried:
            loops.fill(self.code, start, node)
        for node in self.others:
            loops.fill(self.code, step, node)
        self._update(step)

        each_group = "for (int64_t group = 0; group < groups; group++)"
        work = "real *restrict work = first_work + group * work_stride;"
        start.lines[:0] = ["const stored *x = first_x + group * x_stride;", work]
        step.lines[:0] = ["stored *x = first_x + group * x_stride - s * slide * ROW;", work]
        step.lines.append("noise += noise_stride;")
        on_start, each_step, body = Scope(), Scope(), Scope()
        on_start.add_block(each_group, start)
        on_start.lines.append("return;")
        each_step.lines.append("const vec time = splat((f->step + s) * f->h);")
        each_step.add_block(each_group, step)
        body.lines += [
            f"enum {{ slide = {self.program.slide} }};",
            "const int64_t steps = f->steps, groups = f->groups, x_stride = f->x_stride;",
            "const int64_t work_stride = f->work_stride, noise_stride = f->noise_stride;",
            "stored *first_x = f->x; real *first_work = f->work; const char *noise = f->noise;",
        ]
        body.add_block("if (f->stage == START)", on_start)
        body.add_block("for (int64_t s = 0; s < steps; s++)", each_step)
        return body

    def _update(self, scope: Scope) -> None:
        """Writes in place. If a coordinate reads earlier ones, the state slides down instead."""
        code = self.code
        totals = {node: loops.Accumulator(code, scope, node.detail[0]) for node in self.carried}

        def write(inner: Scope, places: list[Place]) -> None:
            added = {node: list[str]() for node in totals}
            for place in places:
                since = len(code.reads)
                value = code.value(inner, self.result, place)
                for offset in self.offsets(since, place, "state"):
                    if offset is None or offset < (-SHORT if self.dim > TINY else 0):
                        raise NeedsBuffer(self.result)
                    self.program.slide = max(self.program.slide, -offset)
                for node, term in self.carried.items():
                    added[node].append(code.value(inner, term, place))
                inner.lines.append(f"store(x + ({code.text(place[0])} - slide) * ROW, {value});")
            for node, total in totals.items():
                total.add(inner, added[node])

        loops.nest(code, scope, (self.dim,), loops.unrolling(self.cost), write)
        for node, total in totals.items():
            scope.lines.append(f"store({code.work(node, Index())}, {total.by_lane()});")


class _AcrossCoordinates(_Writer):
    """Long loops become stages that run on every tile; the rest runs once, between them."""

    def body(self) -> Scope:
        self.stages = [Scope()]
        self.slots: dict[Node, int] = {}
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
            "const vec time = splat(f->step * f->h);",
            "const void *noise = f->noise; real *restrict work = f->work;",
            "stored *x = f->x + (f->stage % 2 ? f->tile * PITCH : 0);",
        ]
        for number, stage in enumerate(self.stages):
            body.add_block(f"if (f->stage == {number})", stage)
        return body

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
        cell = f"x + ({self.code.text(at)} - start - slide)"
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
                if offset is None or abs(offset) + max(0, length - self.dim) > scalar.HALO:
                    raise NotLocal
                program.halo = max(program.halo, abs(offset) + max(0, length - self.dim))
                if op == "noise":
                    program.noisy_stages |= 1 << len(self.stages)
                elif writes_state:  # by whole vectors, which keeps the state aligned
                    program.slide = max(program.slide, -(offset // lanes) * lanes)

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
                self._note_reads(since, (at,), length, store == self._store_state)
                inner.lines += stores  # at once, or a stencil runs out of registers
            for node, total in totals.items():
                total.add(inner, added[node])

        cost = self.cost if store else buffers.fused_cost(list(terms.values()), code.rows)
        # Sign words are addressed by byte, so a vector loop takes at least eight coordinates.
        widths = sorted({max(8, lanes * n) for n in (1, loops.unrolling(cost))}, reverse=True)
        for stretch in list(loops.segments(code, True, length, lambda s, at: iteration(s, [at]))):
            for part, step in loops.by_width(stretch, widths if len(stretch) > SHORT else []):
                i, inner = code.name("i"), Scope(scope)
                at = index.of(Counter(i, part.start, part.stop - step, step, is_vector=step > 1))
                iteration(inner, [at.plus(k) for k in range(0, step, lanes)])
                first = f"higher({code.integer(part.start)}, start)"
                last = f"lower({code.integer(part.stop)}, stop)"
                scope.add_block(f"for (int64_t {i} = {first}; {i} < {last}; {i} += {step})", inner)
        for node, total in totals.items():
            slot = self.slots.setdefault(node, len(self.slots))
            scope.lines.append(f"f->partials[{slot} * f->tiles + f->tile] = {total.over_lanes()};")
        self.stages += [scope, Scope()]
