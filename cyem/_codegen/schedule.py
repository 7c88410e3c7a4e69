"""Puts the stored nodes into passes, in order. Those of one size share a loop where they can."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from cyem._codegen import buffers
from cyem._codegen.buffers import TINY, Guards
from cyem._codegen.scope import Target
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node
from cyem._ir.operations import OPERATIONS

_MOST_IN_LOOP = 8  # nodes: more would run out of registers
_MOST_BLOCK_WORK = 600  # a compiler's time grows faster than a function's length
_LEAST_LEAN_DIM = 2**21  # from here, memory matters more than a little repeated work


class Kind(NamedTuple):
    """What the nodes of one pass have in common."""

    form: str  # "block", which has no loop; "loop"; or the op of a node with a pass of its own
    size: int
    guards: Guards


@dataclasses.dataclass(eq=False)
class Pass:
    """One loop or straight block of a kernel, with the nodes that it computes."""

    kind: Kind
    nodes: list[Node]  # what it computes, in order
    region: list[Node]  # those, with all that is fused into them and the leaves that they read
    work: int
    scattered: set[Node]  # the stored nodes that it reads at other indices than its own


class _Reach(NamedTuple):
    """The nodes that are fused into one stored node, and the stored ones that it reads."""

    region: dict[Node, None]
    needs: dict[Node, bool]  # stored nodes, and whether a pass that computes them could serve


def _reach(root: Node, stored: Collection[Node], is_block: bool) -> _Reach:
    """Walk from a stored node to the stored nodes that it reads."""
    reach, seen = _Reach({}, {}), set()
    pending = [(root, True)]
    while pending:
        node, in_step = visit = pending.pop()
        if visit in seen:
            continue
        seen.add(visit)
        reach.region[node] = None
        if node in stored and node is not root:
            reach.needs[node] = reach.needs.get(node, True) and in_step and node.op != "joined"
            continue
        keeps_index = node.op in OPERATIONS or node.op in ("reshape", "copy", "uniform", "patch")
        keeps_index = keeps_index or is_block or buffers.is_total(node)
        for number, arg in enumerate(node.args):
            is_indexed = node.op in buffers.INDEXING and number == 0
            pending.append(
                (arg, in_step and (keeps_index or node.op == "gather") and not is_indexed)
            )
    return reach


def _kind(node: Node, guards: Guards) -> Kind:
    if node.op in ("cumsum", "dense", "joined", *graph.ROUTINES):
        return Kind(node.op, node.size, guards)
    if node.size <= TINY and not buffers.has_loop(node):
        return Kind("block", 0, guards)
    return Kind("loop", node.args[0].size if buffers.is_total(node) else node.size, guards)


def _passes(nodes: Sequence[Node], stored: set[Node], roots: Collection[Node]) -> list[Pass]:
    """Group the stored nodes into passes, in an order that respects their dependencies."""
    guards, work = buffers.guards_of(nodes, roots), buffers.measure(nodes, stored)
    # Blocks take the even levels and loops the odd ones. A turn orders the blocks of one level.
    times: dict[Node, tuple[int, int]] = {}
    kinds: dict[Node, Kind] = {}
    reaches: dict[Node, _Reach] = {}
    for node in nodes:
        if node not in stored or not node.size:
            continue
        kind = kinds[node] = _kind(node, guards[node])
        reaches[node] = _reach(node, stored, kind.form == "block")
        time = (0, 0) if kind.form in ("block", "joined") else (1, 0)
        for need, in_step in (reaches[node].needs | dict.fromkeys(kind.guards, False)).items():
            level, turn = times.get(need, (-1, 0))
            if kind.form == "joined" or (in_step and kinds.get(need) == kind and _streams(need)):
                time = max(time, (level, turn))
            elif kind.form == "block":
                time = max(time, (level + 1, 0) if level % 2 else (level, turn + 1))
            else:
                time = max(time, (level + 1 + level % 2, 0))
        times[node] = time

    # Small results are written last, when nothing needs their old values.
    last = [node for node in roots if node.size <= TINY]
    groups: dict[tuple[tuple[int, int], Kind], list[Node]] = defaultdict(list)
    for node, time in times.items():
        if node not in last and node.op != "joined":
            groups[time, kinds[node]].append(node)
    # So is a large one, among the loops of its level.
    order = sorted(groups, key=lambda key: (key[0], any(node in roots for node in groups[key])))
    parts = [(key[1], part) for key in order for part in _cut(key[1], groups[key], reaches)]
    ending = Kind("block", 0, ())
    if last and parts and parts[-1][0] == ending and not _reads_indexed(last, reaches):
        parts[-1][1].extend(last)
    elif last:
        parts.append((ending, last))
    return [
        Pass(
            kind,
            part,
            list({member: None for node in part for member in reaches[node].region}),
            sum(work[node] for node in part),
            {need for node in part for need, in_step in reaches[node].needs.items() if not in_step},
        )
        for kind, part in parts
    ]


def _reads_indexed(nodes: list[Node], reaches: dict[Node, _Reach]) -> bool:
    return not all(all(reaches[node].needs.values()) for node in nodes)


def _streams(node: Node) -> bool:
    """Whether its pass has each element at hand as it goes."""
    return not buffers.is_total(node) and node.op not in ("cumsum", "dense", *graph.ROUTINES)


def _cut(kind: Kind, nodes: list[Node], reaches: dict[Node, _Reach]) -> list[list[Node]]:
    """Cut a group of nodes into passes that are small enough to compile quickly."""
    most = {"block": _MOST_BLOCK_WORK, "loop": _MOST_IN_LOOP}.get(kind.form, 1)
    parts: list[list[Node]] = []
    load = most
    for node in nodes:
        if load >= most:
            parts.append([])
            load = 0
        parts[-1].append(node)
        if kind.form == "block":
            fused = (n for n in reaches[node].region if n not in reaches[node].needs)
            load += node.size * sum(
                min(8, OPERATIONS[n.op].cost) for n in fused if n.op in OPERATIONS
            )
        load += 1
    return parts


class Schedule:
    """Decides which nodes are stored, and the passes that compute them."""

    def __init__(
        self, roots: Collection[Node], forced: Collection[Node], dim: int, target: Target
    ) -> None:
        nodes, roots = graph.ordered(*roots), dict.fromkeys(roots)
        stored = buffers.required(nodes, roots, target) | set(forced)
        is_lean = dim >= _LEAST_LEAN_DIM and buffers.fits_unstored(nodes, stored)
        if not is_lean:
            buffers.add_reread(nodes, stored)
        buffers.add_deep(nodes, stored)
        passes = _passes(nodes, stored, roots)
        loops = {
            node: number
            for number, each in enumerate(passes)
            for node in each.nodes
            if not each.kind.guards
        }
        if not is_lean and buffers.add_shared(nodes, stored, loops, dim, target):
            passes = _passes(nodes, stored, roots)
        self.nodes, self.roots, self.stored, self.passes = nodes, roots, stored, passes
        self.fixed = buffers.fixed_scalars(nodes, stored)
        self.work, self.guards = buffers.measure(nodes, stored), buffers.guards_of(nodes, roots)
        # Nodes that only their own pass reads never reach memory.
        self.written = set(roots)
        for each in passes:
            own = set(each.nodes)
            self.written |= {n for n in each.region if n in stored and n not in own}
            self.written |= {*each.kind.guards, *(n for n in own if n.op == "copy")}
