"""Writes loops and reductions around the elements that `expressions` writes."""

from collections.abc import Callable, Iterator, Sequence

from cyem._codegen import buffers, index
from cyem._codegen.expressions import Expressions
from cyem._codegen.index import Counter, Index, Place
from cyem._codegen.scope import Scope
from cyem._graph.nodes import Node, Shape

# A body gets all the places of one unrolled iteration, so that they can share work.
Body = Callable[[Scope, list[Place]], None]

_COMBINE = {"sum": "v_add", "prod": "v_multiply", "max": "v_maximum", "min": "v_minimum"}
_NEUTRAL = {"prod": "1", "max": "-INFINITY", "min": "INFINITY"}


def unrolling(cost: int) -> int:
    """Enough to share loads and hide latency, without making a costly body slow to compile."""
    return 8 if cost <= 24 else 4 if cost <= 44 else 1


class Accumulator:
    """A running reduction. Sums are kept in double, after adding one iteration's few terms."""

    def __init__(self, code: Expressions, scope: Scope, kind: str) -> None:
        self.kind, self.name = kind, code.name("a")
        start = (
            "wide {} = wide_zero();" if kind == "sum" else f"vec {{}} = splat({_NEUTRAL[kind]});"
        )
        scope.lines.append(start.format(self.name))

    def add(self, scope: Scope, terms: list[str]) -> None:
        combine = _COMBINE[self.kind]
        while len(terms) > 1:
            pairs = [f"{combine}({a}, {b})" for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
        update = "accumulate" if self.kind == "sum" else combine
        scope.lines.append(f"{self.name} = {update}({self.name}, {terms[0]});")

    def by_lane(self) -> str:
        return f"rounded({self.name})" if self.kind == "sum" else self.name

    def over_lanes(self) -> str:
        return f"{self.kind}_lanes({self.name})"


def segments(
    code: Expressions, in_tile: bool, length: int, body: Callable[[Scope, Index], None]
) -> Iterator[range]:
    """Cut range(length) into the stretches on which `body` has a single formula."""
    pending = [range(length)] if length else []
    while pending:
        stretch = pending.pop()
        counter, reads = Counter(code.name("i"), stretch[0], stretch[-1]), len(code.reads)
        try:
            if len(stretch) > 1:
                body(Scope(in_tile=in_tile), index.of(counter))
        except index.Split as split:
            if split.counter != counter:
                raise
            pending += [range(split.point, stretch.stop), range(stretch.start, split.point)]
            continue
        finally:
            del code.reads[reads:]
        yield stretch


def aligned(stretch: range, multiple: int) -> range:
    """The longest part of `stretch` that starts and stops at multiples; it may be empty."""
    start = min(-(-stretch.start // multiple) * multiple, stretch.stop)
    return range(start, max(start, stretch.stop // multiple * multiple))


def by_width(stretch: range, widths: Sequence[int]) -> Iterator[tuple[range, int]]:
    """Cut `stretch` into parts, each with the first of `widths` that it is aligned to, or 1."""
    if stretch and not widths:
        yield stretch, 1
    elif stretch:
        main = aligned(stretch, widths[0]) or stretch[:0]
        yield from by_width(range(stretch.start, main.start), widths[1:])
        if main:
            yield main, widths[0]
        yield from by_width(range(main.stop, stretch.stop), widths[1:])


def nest(
    code: Expressions,
    scope: Scope,
    shape: Shape,
    unroll: int,
    body: Body,
    is_heavy: bool = False,
    outer: Place = (),
) -> None:
    """Loop over `shape` in ascending order, unrolling the last axis that is longer than 1."""
    if len(outer) == len(shape):
        body(scope, [outer])
        return
    length, rest = shape[len(outer)], shape[len(outer) + 1 :]
    is_last = all(n == 1 for n in rest)
    width = unroll if is_last else 1

    def iteration(inner: Scope, indices: Sequence[Index]) -> None:
        if is_last and indices:
            body(inner, [(*outer, at, *[Index()] * len(rest)) for at in indices])
        elif indices:
            nest(code, inner, shape, unroll, body, is_heavy, (*outer, indices[0]))

    for stretch in list(segments(code, False, length, lambda s, at: iteration(s, [at]))):
        if len(stretch) < 2 * width:
            for first in range(0, len(stretch), width):
                iteration(scope, [Index(j) for j in stretch[first : first + width]])
            continue
        main = aligned(stretch, width)
        iteration(scope, [Index(j) for j in range(stretch.start, main.start)])
        counter, inner = Counter(code.name("i"), main.start, main.stop - width, width), Scope(scope)
        if is_heavy or not is_last or length > 2**20:
            inner.lines.append("if (*f->cancelled) return;")
        iteration(inner, [index.of(counter).plus(k) for k in range(width)])
        i, start, stop = counter.name, code.integer(main.start), code.integer(main.stop)
        scope.add_block(f"for (int64_t {i} = {start}; {i} < {stop}; {i} += {width})", inner)
        iteration(scope, [Index(j) for j in range(main.stop, stretch.stop)])


def _reduction(
    code: Expressions,
    scope: Scope,
    kind: str,
    extent: Shape,
    unroll: int,
    places: list[Place],
    term: Callable[[Scope, Place, Place], str],
) -> list[str]:
    totals = [Accumulator(code, scope, kind) for _ in places]

    def body(inner: Scope, along: list[Place]) -> None:
        for total, place in zip(totals, places, strict=True):
            total.add(inner, [term(inner, place, step) for step in along])

    nest(code, scope, extent, unroll, body)
    return [total.by_lane() for total in totals]


def _reduce(code: Expressions, scope: Scope, node: Node, places: list[Place]) -> list[str]:
    (source,), (kind, axes) = node.args, node.detail

    def term(inner: Scope, place: Place, along: Place) -> str:
        kept, summed = iter(place), iter(along)
        whole = tuple(next(summed if axis in axes else kept) for axis in range(len(source.shape)))
        return code.value(inner, source, whole)

    extent = tuple(source.shape[axis] for axis in axes)
    unroll = unrolling(buffers.fused_cost([source], code.rows))
    return _reduction(code, scope, kind, extent, unroll, places, term)


def _matmul(code: Expressions, scope: Scope, node: Node, places: list[Place]) -> list[str]:
    left, right = node.args

    def term(inner: Scope, place: Place, along: Place) -> str:
        a = code.value(inner, left, (place[0], *along))
        return f"{a} * {code.value(inner, right, (*along, place[1]))}"

    unroll = min(4, unrolling(4 * buffers.fused_cost(node.args, code.rows)))
    return _reduction(code, scope, "sum", left.shape[1:], unroll, places, term)


def _sparse(code: Expressions, scope: Scope, node: Node, places: list[Place]) -> list[str]:
    ((row, column),), (source,), matrix = places, node.args, code.data_names[node]
    total, inner, k = Accumulator(code, scope, "sum"), Scope(scope), code.name("k")
    at = code.read_index(inner, f"{matrix}_columns[{k}]", source.shape[0])
    total.add(inner, [f"splat({matrix}[{k}]) * {code.value(inner, source, (at, column))}"])
    first, stop = (f"{matrix}_rows[{code.text(row.plus(n))}]" for n in (0, 1))
    scope.add_block(f"for (int64_t {k} = {first}; {k} < {stop}; {k}++)", inner)
    return [total.by_lane()]


def _cumsum(code: Expressions, scope: Scope, node: Node) -> None:
    axis = node.detail

    def line(outer: Scope, places: list[Place]) -> None:
        total = Accumulator(code, outer, "sum")

        def body(inner: Scope, along: list[Place]) -> None:
            place = (*places[0][:axis], *along[0], *places[0][axis:])
            total.add(inner, [code.value(inner, node.args[0], place)])
            cell = code.work(node, index.ravel(place, node.shape))
            inner.lines.append(f"store({cell}, {total.by_lane()});")

        nest(code, outer, (node.shape[axis],), 1, body)

    nest(code, scope, node.shape[:axis] + node.shape[axis + 1 :], 1, line)


def fill(code: Expressions, scope: Scope, node: Node) -> None:
    """Compute a stored node into its rows of the scratch memory."""
    if node.op == "cumsum":
        return _cumsum(code, scope, node)
    looping = {"reduce": _reduce, "matmul": _matmul, "sparse": _sparse}.get(node.op)

    def body(inner: Scope, places: list[Place]) -> None:
        if looping:
            values = looping(code, inner, node, places)
        else:
            values = [code.compute(inner, node, place) for place in places]
        for place, value in zip(places, values, strict=True):
            inner.lines.append(
                f"store({code.work(node, index.ravel(place, node.shape))}, {value});"
            )

    cost = buffers.fused_cost([node], code.rows.keys() - {node})
    unroll = 1 if looping else unrolling(cost)
    if node.op == "matmul" and cost == 0:
        unroll = 4  # rows that share each load of the vector
    nest(code, scope, node.shape, unroll, body, is_heavy=looping is not None)
