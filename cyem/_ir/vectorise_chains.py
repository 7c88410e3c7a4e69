"""Turns the chains that `total += term` leaves in a loop into single nodes.

A long sum becomes the op "terms", whose detail is each argument's sign. Only `vectorise` knows it.
"""

import collections
from collections.abc import Sequence

from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import Graph, Node

_SHORTEST = 6  # operations in a chain; a formula written by hand seldom has as many
_MOST_STEPS = 6  # additions to one total within one branch
_KINDS = {"add": "sum", "subtract": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
_ZERO = graph.constant(False)

Terms = list[tuple[int, Node]]  # each with its sign


def _as_sum(node: Node) -> tuple[Node, int, Node] | None:
    """The total so far, the sign and the term. It may be one element of a sum of vectors."""
    source, place = views.source_of(node) if not node.shape else (node, 0)
    if source.op not in ("add", "subtract"):
        return None
    total, term = (a if source is node else views.element(a, place) for a in source.args)
    return total, 1 if source.op == "add" else -1, term


def _identity(node: Node) -> object:
    return node if node.shape else views.source_of(node)


def _earlier_totals(node: Node) -> dict[object, tuple[Node, Terms]]:
    """The earlier totals that `node` may come from, each with what was added since."""
    splits: dict[object, tuple[Node, Terms]] = {_identity(node): (node, [])}
    terms: Terms = []
    while len(terms) < _MOST_STEPS and (parts := _as_sum(node)) is not None:
        node, sign, term = parts
        if sign > 0:
            splits.setdefault(_identity(term), (term, [(1, node), *terms]))
        terms = [(sign, term), *terms]
        splits[_identity(node)] = node, terms
    return splits


def without_branches(results: Graph) -> Graph:
    """Rewrite `where(c, total + term, total)` as `total + where(c, term, 0)`."""
    guarded: dict[tuple[object, ...], Node] = {}

    def only_if(condition: Node, side: int, term: Node) -> Node:
        key = condition, side, _identity(term)
        if key not in guarded:
            zero = graph.broadcast(_ZERO, term.shape)
            args = (condition, zero, term) if side else (condition, term, zero)
            guarded[key] = Node("where", term.shape, args, dtype=term.dtype)
        return guarded[key]

    def rule(node: Node, args: list[Node]) -> Node | None:
        """Move a branch around a running sum onto the term that it adds."""
        if node.op == "view":
            return views.view(args[0], node.shape, node.detail)
        if node.op != "where":
            return None
        yes, no = _earlier_totals(args[1]), _earlier_totals(args[2])
        common = next((key for key in yes if key in no), None)
        if common is None:
            return None
        total = yes[common][0]
        for side, history in enumerate((yes, no)):
            for sign, term in history[common][1]:
                op = "add" if sign > 0 else "subtract"
                total = Node(op, node.shape, (total, only_if(args[0], side, term)))
        return total

    return graph.rewritten(results, rule)


class _Chain:
    """A running sum, product or extreme that a loop has unrolled."""

    def __init__(self, kind: str, first: Node) -> None:
        self.kind, self.terms = kind, [(1, first)]
        self.links: list[Node] = []
        self.first_shared: Node | None = None  # the first link that something else reads too


def _find_chains(
    nodes: Sequence[Node], roots: Sequence[Node], depth: dict[Node, int]
) -> list[_Chain]:
    """Return the long chains of one associative operation in a graph."""
    uses = collections.Counter([*roots, *(arg for node in nodes for arg in node.args)])
    chains, ending_at = [], dict[Node, _Chain]()
    for node in nodes:
        if (kind := _KINDS.get(node.op)) is None:
            continue
        total, term = node.args
        if node.op != "subtract" and depth[term] > depth[total] and _KINDS.get(term.op) == kind:
            total, term = term, total
        chain = ending_at.get(total)
        if chain is not None and chain.kind == kind:
            shared = chain.first_shared or (total if uses[total] > 1 else None)
            # A term that is shallower than every partial result in use cannot depend on one.
            if shared is None or (kind == "sum" and depth[term] < depth[shared]):
                chain.first_shared = shared
                del ending_at[total]
            else:
                chain = None
        if chain is None or chain.kind != kind:
            chains.append(chain := _Chain(kind, total))
        chain.terms.append((-1 if node.op == "subtract" else 1, term))
        chain.links.append(node)
        ending_at[node] = chain
    return [chain for chain in chains if len(chain.links) >= _SHORTEST]


def _stacked(terms: Terms) -> Node:
    nodes = [t if sign > 0 else Node("negative", t.shape, [t]) for sign, t in terms]
    return graph.concat([graph.reshape(node, (1, *node.shape)) for node in nodes], 0)


def without_chains(results: Graph) -> Graph:
    """Replace each long chain by one node of all its terms, or by a cumulative sum."""
    nodes = graph.ordered(*results.values())
    depth: dict[Node, int] = {}
    for node in nodes:
        depth[node] = 1 + max([depth[arg] for arg in node.args], default=0)
    chains = _find_chains(nodes, list(results.values()), depth)
    if not chains:
        return results
    links = {link: (c, number) for c in chains for number, link in enumerate(c.links, 1)}
    new: dict[Node, Node] = {}
    running: dict[_Chain, Node] = {}
    for node in sorted(nodes, key=depth.__getitem__):
        if node not in links:
            new[node] = node.with_args([new[arg] for arg in node.args])
            continue
        chain, number = links[node]
        if chain not in running and node is (chain.first_shared or chain.links[-1]):
            terms = [(sign, new[term]) for sign, term in chain.terms]
            if chain.first_shared is not None:
                running[chain] = graph.cumsum(_stacked(terms), 0)
            elif chain.kind == "sum":
                signs, args = zip(*terms, strict=True)
                new[node] = Node("terms", node.shape, args, signs)
            else:
                new[node] = graph.reduce(chain.kind, _stacked(terms), (0,))
        if chain in running:
            whole = [(0, 1, axis) for axis in range(len(node.shape))]
            new[node] = graph.view(running[chain], node.shape, [(number, 1, -1), *whole])
    return {name: new[root] for name, root in results.items()}
