"""A few numbers that two processes agree on, to rounding, if they hold the same model."""

import contextlib
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation

_MOST_DIM_PROBED = 2**19  # above it, only functions that run in Python anyway are called
_SPREADS = (-0.3, 1.0, -3.0, 10.0)  # beyond the usual probes

Fingerprint = dict[str, list[tuple[float, float]]]


def _sums(values: Any) -> tuple[float, float]:
    """Return weighted sums of sizes and of positive parts. No term is negative, so none cancel."""
    entries = np.asarray(values).ravel()
    if entries.dtype.kind == "c":
        entries = np.concatenate([entries.real, entries.imag])
    entries = np.nan_to_num(entries.astype(float), nan=math.pi, posinf=math.e, neginf=-math.e)
    weights = np.linspace(1, 2, entries.size)
    return float(np.sum(weights * abs(entries))), float(np.sum(weights * np.maximum(entries, 0)))


def _of_graph(graph: Any) -> list[tuple[float, float]]:
    """Return checksums of a graph's form and data, which cover every branch as probes do not."""
    from cyem._ir.nodes import ordered

    nodes = ordered(*graph.values())
    form = len(nodes), zlib.crc32(" ".join(sorted(node.op for node in nodes)).encode())
    data = (node.data.data if node.op == "sparse" else node.data for node in nodes)
    return [form, *sorted(_sums(array) for array in data if isinstance(array, np.ndarray))]


def _probes(problem: Discretisation) -> Iterator[Any]:
    """The user's functions' own results, on states around the start and over the time span."""
    from cyem._analysis import pilot

    for step, arrays in pilot.probe_steps(problem, _SPREADS):
        yield from arrays.values()
        with contextlib.suppress(Exception):  # outside a function's domain
            yield problem.step_function.read(step, arrays)


def fingerprint(problem: Discretisation) -> Fingerprint:
    """Return checksums of a model's graphs, of its results on probes, and of its starts."""
    traced = {"step": problem.step, "payoff": problem.payoff}
    users = {name: part for name, part in traced.items() if part and not part.kernel}
    is_small = problem.request.sde.dim <= _MOST_DIM_PROBED
    with trials.trial_calls(problem.starts.function):
        parts = {name: _of_graph(part.graph) for name, part in users.items() if part.graph}
        if users and (is_small or len(parts) < len(users)):
            parts["probes"] = list(map(_sums, _probes(problem)))
        if problem.starts.function:
            count = 8 if is_small and not problem.request.sde.per_path else 1
            parts["starts"] = [_sums(problem.starts(0, count))]
    return parts


def agree(ours: Fingerprint, theirs: Fingerprint, rtol: float, atol: float) -> bool:
    """Whether their common parts agree. A function first seen filling a cache may lack a graph."""
    return all(
        len(ours[name]) == len(theirs[name]) and np.allclose(ours[name], theirs[name], rtol, atol)
        for name in ours.keys() & theirs.keys()
    )
