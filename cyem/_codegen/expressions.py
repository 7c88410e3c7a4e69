"""Writes the C for one element of a node.

Only names made here and integers enter the source. Nothing of the user's does, not even a number.
"""

import itertools
from collections.abc import Sequence

from cyem._codegen import folding, index
from cyem._codegen.buffers import SHORT, NeedsBuffer
from cyem._codegen.index import Counter, Index, Place
from cyem._codegen.noise import Increments
from cyem._codegen.scope import NotLocal, Scope, Target
from cyem._graph import nodes as graph
from cyem._graph.nodes import Node
from cyem._graph.operations import OPERATIONS
from cyem._streams import draws

_MOST_VALUES = 40_000


class Expressions:
    def __init__(self, nodes: Sequence[Node], stored: Sequence[Node], target: Target) -> None:
        self.target = target
        self.sizes: dict[int, int] = {}
        self.data = [node for node in nodes if node.data is not None]
        self.data_names = {node: f"c{number}" for number, node in enumerate(self.data)}
        ends = list(itertools.accumulate((node.size for node in stored), initial=0))
        self.rows, self.work_rows = dict(zip(stored, ends, strict=False)), ends[-1]
        self.reads: list[tuple[str, Index]] = []  # of the state and the noise
        self._pointwise: dict[Node, bool] = {}
        self.noise = Increments(self, target)
        self._numbers = itertools.count()

    def name(self, prefix: str) -> str:
        number = next(self._numbers)
        if number > _MOST_VALUES:
            graph.too_large()
        return f"{prefix}{number}"

    def integer(self, value: int) -> str:
        """Large integers are read at run time, so that most dimensions share one kernel."""
        if abs(value) <= SHORT:
            return str(int(value))
        return f"n{self.sizes.setdefault(value, len(self.sizes))}"

    def text(self, at: Index) -> str:
        parts = [c.name if n == 1 else f"{c.name} * {self.integer(n)}" for c, n in at.terms]
        if at.offset or not parts:
            parts.append(self.integer(at.offset))
        return f"({' + '.join(parts)})"

    def define(self, scope: Scope, expression: str, kind: str = "vec") -> str:
        name = self.name("v")
        scope.lines.append(f"const {kind} {name} = {expression};")
        return name

    def work(self, node: Node, flat: Index) -> str:
        return f"work + {self.text(flat.plus(self.rows[node]))} * LANES"

    def value(self, scope: Scope, node: Node, place: Place) -> str:
        spacing = place[0].spacing() if len(place) == 1 else 0
        if spacing and place[0].vector_step() == spacing:
            lag = place[0].offset // spacing % self.target.lanes
            if lag and self._is_pointwise(node):
                return scope.once((node, place), lambda: self._lagged(scope, node, place[0], lag))
        if node in self.rows or node.op in ("constant", "table", "state", "noise"):
            return self.flat_value(scope, node, index.ravel(place, node.shape))
        return scope.once((node, place), lambda: self.compute(scope, node, place))

    def _is_pointwise(self, node: Node) -> bool:
        """Made of scalars, the state and the noise, which may be read a little past its ends."""
        if node.op == "view" and node.args[0].size == 1:
            return True
        if node in self.rows or node.op not in (*OPERATIONS, "state", "noise"):
            return False
        if node not in self._pointwise:
            self._pointwise[node] = all(map(self._is_pointwise, node.args))
        return self._pointwise[node]

    def _lagged(self, scope: Scope, node: Node, at: Index, lag: int) -> str:
        """A shuffle of two aligned vectors, so that a stencil computes each term only once."""
        shifts = ((n - lag) * at.spacing() for n in (0, self.target.lanes))
        low, high = (self.value(scope, node, (at.plus(shift),)) for shift in shifts)
        return self.noise.linear(scope, f"STRADDLE({{}}, {{}}, {lag})", (low, high))

    def flat_value(self, scope: Scope, node: Node, flat: Index) -> str:
        if node.op == "constant" and not node.shape:
            return self.data_names[node]
        if node in self.rows or node.op in ("constant", "table"):
            # Out of the loops, where the compiler need not prove that stores leave it alone.
            scope = scope if flat.terms else scope.root
            return scope.once((node, flat), lambda: self._memory(scope, node, flat))
        if node.op in ("state", "noise"):
            return scope.once((node, flat), lambda: self.compute(scope, node, (flat,)))
        place = index.unravel(flat, node.shape)
        if place is None:
            raise NeedsBuffer(node)
        return self.value(scope, node, place)

    def compute(self, scope: Scope, node: Node, place: Place) -> str:
        """The node's own formula, even if it is stored."""
        match node.op:
            case "step":
                return self.define(scope, "splat(now)")
            case "constant" | "table":
                return self._memory(scope, node, index.ravel(place, node.shape))
            case "state" | "noise":
                self.reads.append((node.op, place[0]))
                if place[0].vector_step() != place[0].spacing():
                    raise NotLocal
                if node.op == "noise":
                    return self.noise.increment(scope, place[0])
                return self.define(scope, self._state(scope, place[0]))
            case "view":
                source = tuple(
                    Index(start) if axis < 0 else place[axis].times(step).plus(start)
                    for start, step, axis in node.detail
                )
                return self.value(scope, node.args[0], source)
            case "reshape":
                return self.flat_value(scope, node.args[0], index.ravel(place, node.shape))
            case "take":
                table, flat = self.data_names[node], index.ravel(place, node.shape)
                at = self.read_index(scope, f"{table}[{self.text(flat)}]", node.args[0].size)
                return self.flat_value(scope, node.args[0], at)
            case "concat":
                return self._piece(scope, node, place)
            case "uniform":
                flat, stride = index.ravel(place, node.shape), int(self.target.across_paths)
                first = f"{draws.first_output(node.detail)}ULL + {self.text(flat)}"
                head, size = f"keys, {stride}, {first}", self.integer(node.size)
                if not node.args:
                    return self.define(scope, f"draw({head} + now * {size}, {flat.vector_step()})")
                counter = self.value(scope, node.args[0], place)
                tail = f"{flat.vector_step()}, {counter}, {size}"
                return self.define(scope, f"counted_draw({head}, {tail})")
            case "gather":
                source, at = node.args[0], self.value(scope, node.args[1], place)
                size = self.integer(source.size)
                if source in self.rows:
                    where = f"{self.work(source, Index())}, {size}, LANES, 1"
                else:
                    row = f" + now * {size}" * (source.op == "table")
                    where = f"{self.data_names[source]}{row}, {size}, 1, 0"
                return self.define(scope, f"GATHER({where}, {at})")
        args = [self.value(scope, arg, place) for arg in node.args]
        if node.op == "power" and _is_fixed(node.args[1]):
            return self.define(scope, f"fixed_power({args[0]}, {args[1]}[0])")
        if node.op not in OPERATIONS:
            raise graph.Untraceable(f"the operation {node.op}, which has no kernel")
        code = OPERATIONS[node.op].code
        if node.op in ("add", "subtract"):
            return self.noise.linear(scope, code, args)
        if node.op == "multiply" and (product := self.noise.product(scope, *args)):
            return product
        return self.define(scope, code.format(*args))

    def read_index(self, scope: Scope, expression: str, length: int) -> Index:
        if scope.in_tile:
            raise NotLocal
        name = self.define(scope, expression, "int64_t")
        return index.of(Counter(name, 0, length - 1, is_loop=False))

    def _piece(self, scope: Scope, node: Node, place: Place) -> str:
        axis, start = node.detail, 0
        least, most = place[axis].bounds()
        for piece in node.args:
            stop = start + piece.shape[axis]
            if least < stop <= most:
                index.split_at(place[axis], stop)
                break
            if least < stop:
                inside = (*place[:axis], place[axis].plus(-start), *place[axis + 1 :])
                return self.value(scope, piece, inside)
            start = stop
        raise NeedsBuffer(node)

    def _memory(self, scope: Scope, node: Node, flat: Index) -> str:
        step = flat.vector_step()
        if node in self.rows and not step:
            return self.define(scope, f"load({self.work(node, flat)})")
        if step and flat.spacing() > 1:
            raise folding.NotFoldable
        if node in self.rows or step not in (0, 1):
            raise NotLocal
        array, at = self.data_names[node], self.text(flat)
        if node.op == "table":
            array = f"({array} + now * {self.integer(node.size)})"
        return self.define(scope, f"load({array} + {at})" if step else f"splat({array}[{at}])")

    def _state(self, scope: Scope, at: Index) -> str:
        j = self.text(at)
        if self.target.across_paths:
            return f"load_state(x + {j} * ROW)"
        if not scope.in_tile:
            folding.check_outside(at, self.target.folded)
            return f"splat(x[position{j}])"
        j = self.text(folding.stored_at(at, self.target.lanes))
        return f"load_state(x + ({j} - start))" if at.vector_step() else f"splat(x[{j} - start])"


def _is_fixed(node: Node) -> bool:
    """One constant for every element, and so for every lane."""
    while node.op == "view":
        node = node.args[0]
    return node.op == "constant" and node.size == 1
