"""Writes a kernel whose vectors hold one coordinate of several paths."""

import itertools
from collections.abc import Iterable

from cyem._codegen import buffers, passes, routines
from cyem._codegen.schedule import Pass
from cyem._codegen.scope import Scope
from cyem._codegen.source import Writer

_CACHED_MATRIX = 2**15  # entries; a larger one has to come from far, so more paths should share it
_DENSE_COLUMNS = 8, 32  # vectors that share a matrix which is cached, and one which is not

_GROUP = [
    "stored *x = first_x + group * x_stride, *y = first_y + group * y_stride;",
    "const stored *given = first_given + group * given_stride;",
    "real *work = first_work + group * work_stride;",
    "const char *noise = first_noise + group * noise_stride;",
    "const uint64_t *keys = first_keys + group * LANES;",
]


class AcrossPaths(Writer):
    """Writes a kernel whose vector lanes hold one coordinate of several paths."""

    def body(self) -> Scope:
        """Write the kernel's body, for a step or for a payoff."""
        body = Scope(self.code.head)
        body.lines += [
            "const int64_t work_stride = f->work_stride, given_stride = f->given_stride;",
            "int64_t x_stride = f->x_stride, y_stride = x_stride, now = f->step;",
            "stored *first_x = f->x, *first_y = first_x;",
            "const stored *first_given = f->given ? f->given : f->x;",
            "real *first_work = f->work;",
            'const char *first_noise = f->noise ? f->noise : "";',
            "const uint64_t *first_keys = f->path_keys;",
            f"const int64_t groups = {'1' if self.target.is_payoff else 'f->groups'};",
        ]
        if self.target.is_payoff:
            self._all_groups(body, self.plan(self.task.results))
        else:
            self._steps(body)
        self.program.work_rows = max(1, self.memory.rows + self.task.dim * self.target.swaps)
        return body

    def _steps(self, body: Scope) -> None:
        """Write the start of a path, and the loop over a call's steps."""
        start, step = Scope(body), Scope(body)
        self._all_groups(start, self.plan(self.task.first))
        start.lines.append("return;")
        body.add_block("if (f->stage == START)", start)
        self._all_groups(step, self.plan(self.task.results))
        step.lines.append("first_noise += groups * noise_stride;")
        if self.target.swaps:  # the second buffer is the last of the scratch
            rows = self.code.integer(self.memory.rows)
            body.lines.append(f"first_y = first_work + {rows} * LANES, y_stride = work_stride;")
            step.lines.append("SWAP(first_x, first_y); SWAP(x_stride, y_stride);")
        body.add_block("for (const int64_t end = now + f->steps; now < end; now++)", step)
        if self.target.swaps:
            body.lines.append("if (first_x != f->x) copy_back(f, first_x);")

    def _all_groups(self, scope: Scope, tasks: Iterable[Pass]) -> None:
        """Dense products and library calls take all the groups at once, and others take turns."""
        for at_once, run in itertools.groupby(tasks, lambda t: t.kind.form in ("dense", "call")):
            inner = Scope(scope)
            inner.lines += _GROUP
            for task in run:
                if task.kind.form == "call":
                    wanted = routines.write_call(self.code, inner, task.nodes[0])
                    self.program.groups = max(self.program.groups, wanted)
                elif at_once:
                    self._dense(inner, task)
                else:
                    self.add(inner, task, passes.one_by_one)
            count = "1" if at_once else "groups"
            scope.add_block(f"for (int64_t group = 0; group < {count}; group++)", inner)

    def _in_any_group(self, scope: Scope, guards: buffers.Guards) -> str:
        """Return a variable that says whether all these conditions hold in some group."""
        found, each = self.code.name("needed"), Scope(scope, is_root=True)
        self.code.computing = ()
        each.lines += _GROUP
        test = " && ".join(passes.holds(self.code, each, guards))
        each.lines.append(f"{found} |= {test};")
        scope.lines.append(f"int {found} = 0;")
        scope.add_block("for (int64_t group = 0; group < groups; group++)", each)
        return found

    def _dense(self, scope: Scope, task: Pass) -> None:
        """Write the product of a large constant matrix with the paths' vectors."""
        code, (node,) = self.code, task.nodes
        source, (rows, columns) = buffers.source_of(node), node.shape
        home, inner = self.memory.home(source), node.args[0].shape[0]
        assert home is not None
        arguments = [
            code.address(node, "panels"),
            *map(code.integer, (rows, inner, columns)),
            f"{code.address(source, '')}, {home.base}_stride",
            f"{code.address(node, '')}, work_stride",
        ]
        test = f"if ({self._in_any_group(scope, task.kind.guards)}) " if task.kind.guards else ""
        scope.lines.append(f"{test}dense_product(f, {', '.join(arguments)});")
        wanted = _DENSE_COLUMNS[rows * inner > _CACHED_MATRIX]
        self.program.groups = max(self.program.groups, -(-wanted // columns))
