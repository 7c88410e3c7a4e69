"""Remembers what the analyses found, for a later call whose graphs are the very same.

Every call traces its functions afresh, so a changed array or closure is a changed graph. The seed
is no part of the key: what one seed's pilot has shown serves the others.
"""

import collections
import threading
import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from cyem._ir import nodes as graph
from cyem._runtime.discretisation import Discretisation

Verdict = TypeVar("Verdict")

_MOST_KEPT = 256
_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def remembered(
    problem: Discretisation,
    question: Hashable,
    compute: Callable[[], Verdict],
    is_kept: Callable[[Verdict], bool] = lambda verdict: True,
) -> Verdict:
    """Return `compute()`, or what it gave for the same question about an identical problem."""
    digest = problem.program.cached(("digest", problem.step_function), lambda: _digest(problem))
    if digest is None:
        return compute()
    options = problem.request.options
    key = (
        question,
        digest,
        options._replace(seed=0, threads=None, save_at=options.saves()[0].tobytes()),
    )
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            known: Verdict = _kept[key]
            return known
    if is_kept(verdict := compute()):
        with _lock:
            _kept[key] = verdict
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
    return verdict


def _digest(problem: Discretisation) -> tuple[Any, ...] | None:
    """Return what identifies the graphs, the start and the code; None if something is opaque."""
    forward = problem.gradient.forward if problem.gradient else problem
    parts = [part for part in (forward.step, forward.payoff) if part and part.kernel is None]
    has_own_starts = problem.starts.function or problem.request.sde.per_path
    if has_own_starts or problem.is_huge or any(part.graph is None for part in parts):
        return None
    nodes = graph.ordered(*(node for part in parts for node in (part.graph or {}).values()))
    arrays = [problem.starts.example()]
    for node in nodes:
        if node.op == "call":
            return None
        if node.op == "sparse":
            arrays += [node.data.data, node.data.indices, node.data.indptr]
        elif node.data is not None:
            arrays.append(node.data)
    checksums = tuple([zlib.crc32(np.ascontiguousarray(array).data) for array in arrays])
    functions = (each.function for each in problem.model.functions.values())
    code = tuple([getattr(function, "__code__", type(function)) for function in functions])
    return hash(graph.structure(nodes)), checksums, code, forward.step.kernel, problem.grid
