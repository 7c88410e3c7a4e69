"""Tells a scratch buffer from state: what one call leaves behind must not reach the next."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cyem._frontend import arrays, execution, limits
from cyem._frontend.execution import Call
from cyem._frontend.python.machine import Machine
from cyem._frontend.python.merging import ConditionalItem, Phi
from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Stateful, Untraceable
from cyem._ir.operations import OPERATIONS

STATE = "state of its own: one call reads what another left (keep it in x, or use a tracker)"

_MOST_TRIALS, _MOST_ENTRIES = 64, 2**24
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _leaves(machine: Machine, value: Any, depth: int = 0) -> Iterator[Any]:
    """Yield the tracers in a nest of values, and something to compare for everything else."""
    value = machine.heap.shadowed(value)
    if isinstance(value, arrays.Tracer):
        yield value
    elif isinstance(value, Phi | ConditionalItem | arrays.Proxy):
        yield object()  # equal to nothing
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, list | tuple | dict | set | deque):
        yield len(value)
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(machine, item, depth)
    elif isinstance(value, int | float | complex | str | np.generic):
        yield repr(value)
    elif depth < 4 and hasattr(value, "__dict__") and not callable(value):
        yield from _leaves(machine, vars(value), depth + 1)
    else:
        yield type(value)


def _hashed(values: Sequence[Any], salt: int, shape: graph.Shape) -> Any:
    bits = np.full(shape, salt, np.uint64)
    for value in values:
        bits = (bits ^ np.asarray(value, np.float64).view(np.uint64)) * _ODD
        bits = (bits ^ (bits >> np.uint64(29))) * _ODD
    return (bits >> np.uint64(11)) * 2.0**-53


def _scrambled(node: Node, args: list[Any], trials: int) -> Any:
    """The node's value, if arithmetic were a hash and each comparison the toss of a coin.

    Two graphs then agree only if they use the same inputs in the same way, in rare branches too.
    """
    salt, shape = zlib.crc32(f"{node.op} {node.detail}".encode()), (trials, *node.shape)
    if node.op in graph.INPUTS:
        salt += zlib.crc32(node.data.tobytes()) if node.op == "table" else 0
        value = _hashed([np.arange(trials * node.size).reshape(shape)], salt, shape)
    elif node.op == "gather":
        indices = _hashed(args[1:], salt, shape) * args[0][0].size
        return evaluation.evaluate(node, [args[0], indices])
    elif node.op == "call":
        sums = [arg.reshape(len(arg), -1).sum(1) for arg in args]
        value = _hashed([each.reshape(-1, *[1] * len(node.shape)) for each in sums], salt, shape)
    elif node.op in OPERATIONS and node.op != "where" and not all(a.is_bool for a in node.args):
        value = _hashed(args, salt, shape)
    else:
        return evaluation.evaluate(node, args)
    return 1.0 * (value < 0.5) if node.is_bool else value


Summary = tuple[list[Any], list[Node]]


def _summary(machine: Machine, value: Any) -> Summary:
    """What a nest of values holds now: its plain parts, and its nodes."""
    leaves = list(_leaves(machine, value))
    nodes = [part for leaf in leaves if isinstance(leaf, arrays.Tracer) for part in leaf.parts]
    plain = [leaf for leaf in leaves if not isinstance(leaf, arrays.Tracer)]
    return plain + [node.shape for node in nodes], nodes


def _by_value(machine: Machine, pairs: list[tuple[Node, Node]]) -> list[tuple[Node, Node]]:
    """Make tables of what depends on time: a memo's first call computes what the next looks up."""
    timeline, roots = machine.timeline, dict(enumerate(node for pair in pairs for node in pair))
    moving = (node for node in graph.ordered(*roots.values()) if not timeline.is_time(node))
    used = {*roots.values(), *(arg for node in moving for arg in node.args)}

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node in used and timeline.is_time(node) and len(rows := timeline.rows(node)) > 1:
            return Node("table", node.shape, data=rows, dtype=node.dtype)
        return None

    new = list(graph.rewritten(roots, rule).values())  # type: ignore[arg-type]
    return list(zip(new[::2], new[1::2], strict=True))


def _are_alike(machine: Machine, summaries: list[tuple[Summary, Summary]]) -> bool:
    """Whether each pair of values would agree for all inputs, judged by hashing their graphs."""
    if any(first[0] != second[0] for first, second in summaries):
        return False
    pairs = [pair for first, second in summaries for pair in zip(first[1], second[1], strict=True)]
    pairs = _by_value(machine, pairs) if machine.memos else pairs
    roots = {node: None for pair in pairs for node in pair}
    nodes = graph.ordered(*roots)
    trials = _MOST_TRIALS if any(node.op == "where" for node in nodes) else 1
    trials = min(trials, _MOST_ENTRIES // max([1, *(node.size for node in nodes)]))
    if not trials:
        raise limits.TooLarge("a reused buffer of this size (make a new array in each call)")
    last_use = {arg: node for node in nodes for arg in node.args}
    values: dict[Node, Any] = {}
    for node in nodes:
        values[node] = _scrambled(node, [values[arg] for arg in node.args], trials)
        for arg in {*node.args}:
            if last_use[arg] is node and arg not in roots:
                del values[arg]
    both = (np.broadcast_arrays(values[first], values[second]) for first, second in pairs)
    return all(np.array_equal(first, second, equal_nan=True) for first, second in both)


def _mapped(value: Any, change: Callable[[Any], Any], seen: set[int]) -> Any:
    """Change the scalars in a nest. Arrays and containers are changed in place."""
    if isinstance(value, arrays.Scalar):
        return change(value)
    if isinstance(value, tuple):
        items = [_mapped(item, change, seen) for item in value]
        is_same = all(a is b for a, b in zip(items, value, strict=True))
        return value if is_same else getattr(value, "_make", tuple)(items)
    if id(value) not in seen and not callable(value):
        seen.add(id(value))
        if isinstance(value, arrays.Array):
            for storage in value.storages:
                storage.replace(change(arrays.wrap(storage.whole())).parts[0])
        elif isinstance(value, list):
            value[:] = [_mapped(item, change, seen) for item in value]
        elif isinstance(entries := getattr(value, "__dict__", value), dict):
            for key, item in list(entries.items()):
                if (new := _mapped(item, change, seen)) is not item:
                    entries[key] = new
    return value


def _as_if_earlier(machine: Machine) -> None:
    """Make what the last call left depend on inputs that the next call knows nothing of."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if node.op not in graph.INPUTS:
            return None
        name = f"earlier {node.op} {node.detail}"
        return Node("state", node.shape, detail=name, dtype=node.dtype)

    def change(tracer: Any) -> Any:
        parts = tuple(graph.rewritten(dict(enumerate(tracer.parts)), rule).values())  # type: ignore[arg-type]
        return type(tracer)(parts, tracer.dtype) if not tracer.shape else arrays.wrap(*parts)

    seen: set[int] = set()
    for _, shadow in machine.heap.shadows.values():
        _mapped(shadow, change, seen)
    for place, _ in machine.heap.recent.values():
        place.put(_mapped(place.get(), change, seen))


def check_unaffected(machine: Machine, call: Call, result: Any, *, is_same_call: bool) -> None:
    """Raise unless `call` still gives `result`, after what the machine's last call has left."""
    heap, expected = machine.heap, _summary(machine, result)
    places = {name: _summary(machine, place.get()) for name, (place, _) in heap.recent.items()}
    shadows = [(shadow, _summary(machine, shadow)) for shadow in heap.outside_shadows]
    _as_if_earlier(machine)
    left = [shadow.parts for shadow, _ in shadows]
    heap.end_call()
    if machine.most_operations == limits.OPERATIONS:  # the limit is for one call
        machine.operations = 0
    try:
        summaries = [(expected, _summary(machine, execution.run(machine, call)))]
    except Untraceable:
        raise Stateful(STATE) from None
    if is_same_call:  # what it writes again must come out the same, as a count would not
        for name in places.keys() & heap.recent:
            summaries.append((places[name], _summary(machine, heap.recent[name][0].get())))
        for (shadow, before), parts in zip(shadows, left, strict=True):
            if shadow.parts != parts:
                summaries.append((before, _summary(machine, shadow)))
    if not _are_alike(machine, summaries):
        raise Stateful(STATE)


def forget_traced(machine: Machine) -> None:
    """Put back whatever the last call left holding a tracer."""
    heap = machine.heap

    def is_traced(value: Any) -> bool:
        leaves = _leaves(machine, value)
        return any(type(leaf) is object or not getattr(leaf, "is_known", True) for leaf in leaves)

    for place, old in heap.recent.values():
        if is_traced(place.get()):
            place.put(old)
    for key, (_, shadow) in list(heap.shadows.items()):
        if not shadow.is_known:
            del heap.shadows[key]
            heap.outside_shadows = [each for each in heap.outside_shadows if each is not shadow]
    heap.end_call()
