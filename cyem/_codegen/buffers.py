"""Decides which nodes are stored. Every other node is fused into the loops that use it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from cyem._codegen import index
from cyem._codegen.scope import Target
from cyem._ir.nodes import ROUTINES, VIEWS, Node
from cyem._ir.operations import OPERATIONS
from cyem._kernels import Layout

TINY = 8  # arrays up to this size are written out element by element
SHORT = 64  # arrays up to this size are cheap enough to compute on one thread, lane by lane

INDEXING = ("take", "gather", "sparse", "dense")  # they read their first argument from memory
IN_MEMORY = ("state", "constant", "table")

# Work is counted roughly, in instructions for each element.
_STORING_WORK = 14  # repeating more than this costs more than a pass that stores it
_MOST_FUSED_WORK = 2000
_MOST_FUSED_DEPTH = 100  # the writer recurses this deep
_MOST_FIXED_DEPTH = 16
_MOST_EARLY_READS = 32
_LEAF_WORK = {"uniform": 25, "noise": 3, "gather": 16}

Guards = tuple[Node, ...]  # small conditions: a node is needed only if each holds in some lane


def base_of(node: Node) -> Node:
    while node.op in ("view", "reshape"):
        node = node.args[0]
    return node


def small_base(node: Node) -> Node:
    """What a view looks at, if that is small."""
    stored = node
    while node.op in ("view", "reshape"):
        node = node.args[0]
        stored = node if node.size <= TINY else stored
    return stored


def source_of(node: Node) -> Node:
    """The array that an INDEXING node reads."""
    source = node.args[0]
    while source.op == "reshape":
        source = source.args[0]
    return source


def holders(node: Node) -> Iterator[tuple[Node, int]]:
    """Yield a node, and each array that it is an unbroken part of, with its place in that."""
    offset = 0
    while True:
        yield node, offset
        if node.op == "view":
            strides = index.strides(node)
            if strides.axes != ((node.size, 1),):
                return
            offset += strides.offset
        elif node.op != "reshape":
            return
        node = node.args[0]


def holder_of(node: Node) -> Node:
    """The array from which a routine reads this argument."""
    return list(holders(node))[-1][0]


def extent(node: Node) -> int:
    """How many terms a reduction has for each result."""
    return node.args[0].size // max(1, node.size)


def has_loop(node: Node) -> bool:
    if node.op == "reduce":
        return extent(node) > TINY
    return node.op in ("sparse", "cumsum", "dense", *ROUTINES)


def is_total(node: Node) -> bool:
    return node.op == "reduce" and node.size == 1 and has_loop(node)


def fixed_scalars(nodes: Sequence[Node], stored: Collection[Node] = ()) -> set[Node]:
    """Return the scalars that a few operations make of constants, computed outside the loops."""
    depths: dict[Node, int] = {}
    for node in nodes:
        is_plain = node.op in OPERATIONS or node.op in ("constant", "whole", "view", "reshape")
        is_shallow = all(
            depths.get(arg, _MOST_FIXED_DEPTH) < _MOST_FIXED_DEPTH for arg in node.args
        )
        if node.size == 1 and is_plain and is_shallow and node not in stored:
            depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
    return set(depths)


def _implied(condition: Node) -> Guards:
    """The small conditions that hold where this one does, itself last."""
    conditions: Guards = ()
    while (condition := small_base(condition)).size <= TINY:
        conditions = (condition, *conditions)
        if condition.op == "not_equal" and base_of(condition.args[1]).op == "whole":
            condition = condition.args[0]
        if condition.op != "rarely" or base_of(condition.args[2]).op != "whole":
            break
        condition = condition.args[0]
    return conditions


def guards_of(nodes: Sequence[Node], roots: Collection[Node]) -> dict[Node, Guards]:
    """Return, for each node, the rare conditions under which alone it is needed."""
    conditions_of: dict[Node, Guards] = dict.fromkeys(roots, ())
    for node in reversed(nodes):
        if node.op == "patch":
            conditions_of[node] = node.args[:1]
        elif node.op == "call":  # it takes all the groups at once, so none may skip its arguments
            conditions_of[node] = ()
        for number, arg in enumerate(node.args):
            guards = () if node.op == "patch" and number != 1 else conditions_of[node]
            if node.op == "rarely" and number == 1:
                guards += tuple(c for c in _implied(node.args[0]) if c not in guards)
            earlier = conditions_of.setdefault(arg, guards)
            if earlier != guards:
                conditions_of[arg] = tuple(
                    condition for condition in earlier if condition in guards
                )
    return conditions_of


def _reads_per_element(nodes: Sequence[Node]) -> dict[Node, float]:
    """Return how often each element is read on average, if each reader is computed once."""
    in_step: set[Node] = set()  # read at the reader's own index, which all such readers can share
    reads: dict[Node, float] = defaultdict(float)
    for node in reversed(nodes):
        total = max(1 - 1e-9, reads[node] + (node in in_step))
        for arg in node.args:
            if node.op == "view":
                reads[arg] += total * node.size / max(1, arg.size)
            elif node.op in ("concat", "reshape") and (reads[node] or node.op == "concat"):
                reads[arg] += total
            else:
                in_step.add(arg)
        reads[node] = total
    return reads


def measure(
    nodes: Sequence[Node], stored: set[Node], repays: Callable[[Node, int], bool] | None = None
) -> dict[Node, int]:
    """The work of each node with all that is fused into it. Stores those that `repays` picks."""
    work: dict[Node, int] = {}
    parts: dict[Node, dict[Node, int]] = {}  # of the work, so that shared ones count once

    def reading(node: Node) -> int:
        return 0 if node.size == 1 else 1 if node in stored else work[node]

    for node in nodes:
        own: dict[Node, int] = {}
        if node.op in VIEWS and node.op != "reshape":
            own[node] = max(map(reading, node.args))
        elif node.op == "reduce":
            own[node] = (1 + reading(node.args[0])) * (1 if is_total(node) else extent(node))
        elif node.op in OPERATIONS or node.op in ("reshape", "copy", "patch"):
            for arg in node.args[::2] if node.op == "rarely" else node.args:
                own |= {arg: reading(arg)} if arg in stored or arg.size <= TINY else parts[arg]
            own[node] = OPERATIONS[node.op].cost if node.op in OPERATIONS else 0
        else:
            own[node] = _LEAF_WORK.get(node.op, SHORT if has_loop(node) else 1)
        parts[node], work[node] = own, sum(own.values())
        if repays and node.size > TINY and repays(node, work[node]):
            stored.add(node)
    return work


def required(nodes: Sequence[Node], roots: Collection[Node], target: Target) -> set[Node]:
    """The nodes that have to be stored, and the small ones that are used more than once."""
    stored, fixed = set(roots), fixed_scalars(nodes)
    used: set[Node] = set()
    early = []
    for node in nodes:
        if has_loop(node) or node.op in ("joined", "copy"):
            stored.add(node)
        if node.op in INDEXING and source_of(node).op not in IN_MEMORY:
            stored.add(source_of(node))
        if node.op in ROUTINES:
            stored.update(map(holder_of, node.args))
        if node.op in ("rarely", "patch") and (condition := small_base(node.args[0])).size <= TINY:
            stored.add(condition)
        if node.size <= TINY and any(a.op == "state" and a.size > TINY for a in node.args):
            early.append(node)
        for arg in set(node.args):
            if arg in fixed or base_of(arg).op in ("constant", "table"):
                continue
            if arg.size <= TINY:
                is_shared = small_base(arg) in used and small_base(arg).args
                is_result = node in roots and small_base(arg).args
                if is_shared or is_result or node.size > TINY:
                    stored.add(small_base(arg))
                used.add(small_base(arg))
            elif target.layout is Layout.TILES and arg.size <= SHORT < node.size:
                stored.add(arg)  # a boundary value, which may come from the far end of the state
    # Read before a loop overwrites them.
    stored.update(early if len(early) <= _MOST_EARLY_READS else ())
    return {node for node in stored if node.op not in IN_MEMORY}


def add_deep(nodes: Sequence[Node], stored: set[Node]) -> None:
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 1 + max((depths[arg] for arg in node.args if arg not in stored), default=0)
        if depths[node] > _MOST_FUSED_DEPTH:
            stored.add(node)


def fits_unstored(nodes: Sequence[Node], stored: set[Node]) -> bool:
    """Whether a step is still fast if it recomputes all that it could store."""
    work = measure(nodes, stored)
    return all(work[node] <= _MOST_FUSED_WORK // 4 for node in stored if not has_loop(node))


def add_reread(nodes: Sequence[Node], stored: set[Node]) -> None:
    """Stores what stencils and broadcasts would compute several times."""
    reads = _reads_per_element(nodes)

    def repays(node: Node, work: int) -> bool:
        is_costly = (reads[node] - 1) * (work - 1) > _STORING_WORK or work > _MOST_FUSED_WORK
        return is_costly and node.op not in VIEWS

    measure(nodes, stored, repays)


def add_shared(
    nodes: Sequence[Node], stored: set[Node], loops: dict[Node, int], dim: int, target: Target
) -> bool:
    """Stores what several loops would each compute. `loops` numbers those of the stored nodes."""
    work, count = measure(nodes, stored), len(stored)
    users: dict[Node, set[int]] = defaultdict(set)
    for node in reversed(nodes):
        if node.size <= TINY and not has_loop(node):
            continue
        least = _STORING_WORK // 2 if node.size <= 2 * dim else 2 * _STORING_WORK
        is_remade = node.op == "noise" and not (target.signs or target.across_paths)
        if node in stored:
            users[node] = {loops[node]} if node in loops else set()
        elif len(users[node]) > 1 and node.op not in VIEWS and (work[node] >= least or is_remade):
            stored.add(node)
            users[node] = {min(users[node])}
        for arg in node.args[::2] if node.op == "rarely" else node.args:
            if node.op != "view" or 4 * node.size > 3 * arg.size:
                users[arg] |= users[node]
    return len(stored) > count
