"""Writes a kernel whose vectors hold coordinates of one path.

Long loops become stages that run on every tile; the rest runs once, in the stages between them.
"""

from cyem._codegen import buffers, passes
from cyem._codegen.buffers import SHORT
from cyem._codegen.expressions import Expressions
from cyem._codegen.index import Index
from cyem._codegen.schedule import Pass
from cyem._codegen.scope import Scope, Unsuited
from cyem._codegen.source import Writer
from cyem._codegen.sweeps import Needs, Sweep
from cyem._kernels import Layout

_MOST_SERIAL_WORK = 2**14


class AcrossCoordinates(Writer):
    """Writes a kernel whose vector lanes hold neighbouring coordinates of one path."""

    def body(self) -> Scope:
        """Write the kernel's stages, and note the sweeps that the driver must make."""
        self.needs, body, program = Needs(), Scope(self.code.head), self.program
        self.stages, self.sweeps = [Scope(body)], list[tuple[int, bool]]()
        if self.task.first:
            self._add_all(self.plan(self.task.first))
            self._begin_sweep(0, False)
            program.first_step_stage = len(self.stages) - 1
        self._add_all(self.plan(self.task.results))
        program.sweeps, program.is_awkward = tuple(self.sweeps), self.needs.is_awkward
        program.halo, program.slide = self.needs.halo, self.needs.slide
        program.work_rows = 1 + self.memory.rows // self.target.lanes

        # In tiles, the gaps between them are added here, so that a loop need not know of them.
        shift = " + f->stage % 2 * f->tile * (PITCH - TILE)" * (self.target.layout is Layout.TILES)
        new = "f->y" if self.target.swaps else f"x - {program.slide}"
        body.lines += [
            f"stored *x = f->x{shift}, *y = {new};",
            "const stored *given = 0; real *work = f->work; const char *noise = f->noise;",
            "const uint64_t *keys = f->path_keys; const int64_t now = f->step;",
        ]
        cases = Scope()
        for number, stage in enumerate(self.stages):
            if stage.lines:
                stage.lines.append("break;")
                cases.add_block(f"case {number}:", stage)
        body.add_block("switch (f->stage)", cases)
        return body

    def _begin_sweep(self, length: int, is_noisy: bool) -> Scope:
        self.sweeps.append((length, is_noisy))
        self.stages += [Scope(self.code.head), Scope(self.code.head)]
        return self.stages[-2]

    def _add_all(self, tasks: list[Pass]) -> None:
        """Assign each pass to a serial stage, or to a sweep over the tiles."""
        for task in tasks:
            size = task.kind.size
            if size <= SHORT and size * task.work <= _MOST_SERIAL_WORK:
                self.add(self.stages[-1], task, passes.one_by_one)
                continue
            if task.kind.form != "loop":
                raise Unsuited
            stored = self.code.schedule.stored - set(task.nodes)
            is_noisy = any(node.op == "noise" and node not in stored for node in task.region)
            length = self.task.dim if self.target.layout is Layout.TILES else size
            self.add(self._begin_sweep(length, is_noisy), task, self._sweep, in_tile=True)
            totals = [node for node in task.nodes if buffers.is_total(node)]
            for slot, node in enumerate(totals):
                total = f"splat({node.detail}_partials(f, {slot}))"
                self.code.store(self.stages[-1], node, Index(), total)
            self.program.slots = max(self.program.slots, len(totals))

    def _sweep(self, code: Expressions, scope: Scope, task: Pass, work: int) -> None:
        # In tiles, the last one also takes what a slightly longer array has beyond the state.
        extra = " + HALO * (f->stop == f->dim)" * (self.target.layout is Layout.TILES)
        scope.lines.append(f"const int64_t start = f->start, stop = f->stop{extra};")
        Sweep(code, task, work, self.task.dim, self.needs).write(scope)
