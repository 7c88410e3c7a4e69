"""A kernel's source, and the part of writing it that both layouts share."""

import abc
import dataclasses

from cyem._codegen import buffers
from cyem._codegen.expressions import Expressions
from cyem._codegen.index import Place
from cyem._codegen.scope import Scope, Target
from cyem._graph import nodes as graph
from cyem._graph.nodes import Node

_MOST_LINES = 8000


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
    folded: range = range(0)


class Writer(abc.ABC):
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
        head.lines.append("const vec scale = splat(f->scale);")
        head.lines += body.lines
        if len(head.lines) > _MOST_LINES:
            graph.too_large()
        unit = Scope()
        unit.lines += ["#define CYEM_PAYOFF"] * self.target.is_payoff + ['#include "ufuncs.h"']
        unit.lines.append('#include "lookups.h"')
        unit.add_block("void kernel(const Frame *f)", head)
        return dataclasses.replace(
            self.program,
            source="\n".join(unit.lines) + "\n",
            sizes=tuple(code.sizes),
            work_rows=max(1, code.work_rows),
        )
