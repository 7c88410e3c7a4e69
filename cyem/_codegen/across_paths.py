"""Writes a kernel whose vectors hold one coordinate of several paths."""

from cyem._codegen import loops
from cyem._codegen.buffers import SHORT, TINY, NeedsBuffer
from cyem._codegen.index import Index, Place
from cyem._codegen.program import Writer
from cyem._codegen.scope import Scope


class AcrossPaths(Writer):
    def body(self) -> Scope:
        return self._payoff() if self.target.is_payoff else self._step()

    def _payoff(self) -> Scope:
        code, scope = self.code, Scope()
        scope.lines.append("const stored *x = f->x; real *restrict work = f->work;")
        scope.lines.append("const int64_t now = f->step; const uint64_t *keys = f->path_keys;")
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
        step.lines.insert(0, "const uint64_t *keys = f->path_keys + group * LANES;")
        step.lines.append("noise += noise_stride;")
        on_start, each_step, body = Scope(), Scope(), Scope()
        on_start.add_block(each_group, start)
        on_start.lines.append("return;")
        each_step.lines.append("const int64_t now = f->step + s;")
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
