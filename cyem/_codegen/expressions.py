"""Writes the C for one element of a node, which is given by its flat index."""

import functools
import math
from collections.abc import Collection, Sequence

from cyem._codegen import buffers, index, loops
from cyem._codegen.index import Counter, Index
from cyem._codegen.memory import Memory
from cyem._codegen.noise import Increments
from cyem._codegen.schedule import Schedule
from cyem._codegen.scope import NeedsBuffer, Scope, Unsuited
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node
from cyem._ir.operations import OPERATIONS
from cyem._kernels import Layout
from cyem._streams import draws


class Expressions(loops.ValueWriter):
    """Writes the C expressions of a graph's nodes, fusing those that are not stored."""

    def __init__(self, memory: Memory, schedule: Schedule, has_parameters: bool = False) -> None:
        super().__init__(memory, has_parameters)
        self.schedule, self.noise = schedule, Increments(self, memory.target)
        self.computing: Collection[Node] = ()  # the stored nodes of the present pass
        self.unmet: Collection[Node] = ()  # conditions known to hold in no lane
        self._strides = functools.cache(index.strides)
        self._pointwise: dict[Node, bool] = {}

    def is_loaded(self, node: Node) -> bool:
        if node in self.schedule.stored:
            return node not in self.computing
        return node.op in buffers.IN_MEMORY

    def value(self, scope: Scope, node: Node, at: Index) -> str:
        """Return the name of one element of a node, loading or computing it if this scope has
        not.
        """
        at = at if node.size > 1 else Index()
        name = scope.find((node, at))
        if name is not None:
            return name
        is_loaded = self.is_loaded(node)
        is_steady = is_loaded and not at.terms and not self.is_large_own(node)
        if node in self.schedule.fixed:
            scope, is_steady = self.head, True
        elif is_steady:  # out of the loops: the compiler cannot prove that stores leave it alone
            scope = self.head if node.op == "constant" else scope.root
        if lag := self._lag(scope, node, at):
            name = self._lagged(scope, node, at, lag)
        elif is_loaded:
            name = self.load(scope, node, at)
        else:
            name = self._compute(scope, node, at)
        if is_steady:
            self.steady.add(name)
        scope.values[node, at] = name
        return name

    def _lag(self, scope: Scope, node: Node, at: Index) -> int:
        """Return by how many lanes a vector misses the aligned ones, in a tile that may be
        overrun.
        """
        if not scope.is_aligned or self.target.layout is not Layout.TILES:
            return 0
        spacing = at.spacing()
        lag = spacing and at.offset // spacing % self.target.lanes
        return lag if lag and at.vector_step() == spacing and self._is_pointwise(node) else 0

    def _is_pointwise(self, node: Node) -> bool:
        """Made of scalars, the state and the noise, which may be read a little past its ends."""
        if node.op == "view" and node.args[0].size == 1:
            return True
        if node in self.schedule.stored or node.op not in (
            *OPERATIONS,
            "state",
            "noise",
            "reshape",
        ):
            return False
        if node not in self._pointwise:
            self._pointwise[node] = all(map(self._is_pointwise, node.args))
        return self._pointwise[node]

    def _lagged(self, scope: Scope, node: Node, at: Index, lag: int) -> str:
        """A shuffle of two aligned vectors, so that a stencil computes each term only once."""
        shifts = ((n - lag) * at.spacing() for n in (0, self.target.lanes))
        low, high = (self.value(scope, node, at.plus(shift)) for shift in shifts)
        return self.noise.linear(scope, f"STRADDLE({{}}, {{}}, {lag})", (low, high))

    def _compute(self, scope: Scope, node: Node, at: Index) -> str:
        """Write the computation of one element of a node from its arguments."""
        match node.op:
            case "whole":
                return self.define(scope, f"splat({node.detail})")
            case "step":
                return self.define(scope, "splat(now)")
            case "noise":
                scope.root.reads.append((node, at))
                return self.noise.increment(scope, at)
            case "uniform":
                return self._uniform(scope, node, at)
            case "reshape" | "copy":
                return self.value(scope, node.args[0], at)
            case "patch":
                return self.value(scope, node.args[1], at)
            case "view":
                if (source := self._strides(node).source(at)) is None:
                    raise NeedsBuffer(node)
                return self.value(scope, node.args[0], source)
            case "concat":
                return self.value(scope, *self._piece(node, at))
            case "take":
                table = f"{self.pointer(node, 'indices')}[{self.text(at)}]"
                source = self._read_index(scope, table, node.args[0].size)
                return self.value(scope, node.args[0], source)
            case "gather":
                return self._gather(scope, node, at)
            case "sparse":
                return self._sparse(scope, node, at)
            case "reduce":
                return self._reduce(scope, node, at)
            case "rarely" | "where" if buffers.small_base(node.args[0]) in self.unmet:
                return self.value(scope, node.args[2], at)
            case "rarely":
                return self._rarely(scope, node, at)
        if node.op not in OPERATIONS:
            raise graph.Untraceable(f"the operation {node.op}, which has no kernel")
        return self._apply(scope, node, [self.value(scope, arg, at) for arg in node.args])

    def _apply(self, scope: Scope, node: Node, args: Sequence[str]) -> str:
        """Write an elementwise operation, in a cheaper form where its arguments allow one."""
        code = OPERATIONS[node.op].code
        if node.op == "power" and buffers.base_of(node.args[1]) in self.schedule.fixed:
            return self.define(scope, f"fixed_power({args[0]}, {args[1]}[0])")
        if node.op in ("maximum", "minimum") and node.detail:
            return self.define(scope, f"{node.detail}({args[1]}, {args[0]})")
        if node.op == "add" and (total := self.noise.sum(scope, *args)):
            return total
        if node.op in ("add", "subtract"):
            return self.noise.linear(scope, code, args)
        if node.op == "multiply" and (product := self.noise.product(scope, *args)):
            return product
        return self.define(scope, code.format(*args))

    def _piece(self, node: Node, at: Index) -> tuple[Node, Index]:
        """Return the piece of a concat that holds an element, and the index within it."""
        rows = math.prod(node.shape[: node.detail])
        parts = (Index(), at) if rows == 1 else index.divide(at, node.size // rows)
        if parts is not None:
            (row, within), start = parts, 0
            least, most = within.bounds()
            for piece in node.args:
                stop = start + piece.size // rows
                if least < stop <= most:
                    index.split_at(within, stop)
                    break
                if least < stop:
                    return piece, row.times(stop - start).plus(within).plus(-start)
                start = stop
        raise NeedsBuffer(node)

    def _uniform(self, scope: Scope, node: Node, at: Index) -> str:
        first = f"{draws.first_output(node.detail)}ULL + {self.text(at)}"
        head = f"keys, {int(self.target.across_paths)}, {first}"
        size, step = self.integer(node.size), self.integer(at.vector_step())
        if not node.args:
            return self.define(scope, f"draw({head} + now * {size}, {step})")
        counter = self.value(scope, node.args[0], at)
        return self.define(scope, f"counted_draw({head}, {step}, {counter}, {size})")

    def _read_index(self, scope: Scope, expression: str, length: int) -> Index:
        if scope.in_tile:
            raise Unsuited
        name = self.define(scope, expression, "int64_t")
        return index.of(Counter(name, 0, length - 1, is_loop=False))

    def _gather(self, scope: Scope, node: Node, at: Index) -> str:
        source, place = buffers.source_of(node), self.value(scope, node.args[1], at)
        if self.is_own(source) and self.target.layout is Layout.TILES:
            raise Unsuited
        if self.is_large_own(source):
            anywhere = index.of(Counter("", -1, source.size, is_loop=False))
            scope.root.reads.append((source, anywhere))
            self.check_unwritten(scope, source, anywhere)
        strides = f"{pitch}, 1" if (pitch := self.pitch(source)) else "1, 0"
        where = f"{self.pointer(source)}, {self.integer(source.size)}, {strides}"
        return self.define(scope, f"GATHER({where}, {place})")

    def _sparse(self, scope: Scope, node: Node, at: Index) -> str:
        if (parts := index.divide(at, node.shape[1])) is None:
            raise NeedsBuffer(node)
        (row, column), (source,), k = parts, node.args, self.name("k")
        total, inner = loops.Accumulator(self, scope, "sum"), Scope(scope)
        position = self._read_index(inner, f"{self.pointer(node, 'indices')}[{k}]", source.shape[0])
        value = self.value(inner, source, position.times(node.shape[1]).plus(column))
        total.add(inner, [f"splat({self.pointer(node, 'data')}[{k}]) * {value}"])
        rows = self.pointer(node, "indptr")
        first, stop = (f"{rows}[{self.text(row.plus(n))}]" for n in (0, 1))
        scope.add_block(f"for (int64_t {k} = {first}; {k} < {stop}; {k}++)", inner)
        return self.define(scope, total.by_lane())

    def _reduce(self, scope: Scope, node: Node, at: Index) -> str:
        """Write one element of a reduction: unrolled if it is short, and else as a loop."""
        source, extent = node.args[0], buffers.extent(node)
        first = at.times(extent)
        if not buffers.has_loop(node):
            terms = [self.value(scope, source, first.plus(k)) for k in range(extent)]
            return self.define(scope, loops.combined(node.detail, terms))
        total = loops.Accumulator(self, scope, node.detail)

        def body(inner: Scope, indices: Sequence[Index]) -> None:
            total.add(inner, [self.value(inner, source, first.plus(k)) for k in indices])

        unroll = loops.unrolling(2 * self.schedule.work[node] // extent)
        loops.one_by_one(self, scope, extent, unroll, body)
        return self.define(scope, total.by_lane())

    def _rarely(self, scope: Scope, node: Node, at: Index) -> str:
        condition, no = (self.value(scope, arg, at) for arg in node.args[::2])
        name, inner = self.name("r"), Scope(scope)
        yes = self.value(inner, node.args[1], at)
        inner.lines.append(f"{name} = {OPERATIONS['where'].code.format(condition, yes, no)};")
        scope.lines.append(f"vec {name} = {no};")
        scope.add_block(f"if (__builtin_expect(any_lane({condition}), 0))", inner)
        return name
