"""Learns about each of the user's functions: its results on a few states, and its graph."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cyem._graph.interpret import BatchedFunction
from cyem._graph.nodes import Node, Untraceable
from cyem._kernels import scalar
from cyem._problem import model as _model
from cyem._problem.model import Model, Term
from cyem._problem.options import Settings
from cyem._streams import systems
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._trace import purity, record

# Above this, functions are tried on fewer coordinates: NumPy's temporaries would dwarf the state.
_MOST_PROBED_DIM = 2**19
_PROBES = 3


class Probe(NamedTuple):
    """A few states, and a step to take from them. Its increments are step 1 of `root_key`."""

    model: Model
    noise: systems.Noise
    root_key: int
    h: float
    states: Floats
    increments: Floats


@dataclasses.dataclass
class Finding:
    term: Term
    shape: tuple[int, ...] = ()
    results: list[Floats] = dataclasses.field(default_factory=list)  # on the probe's states
    graph: Node | None = None
    probe_graph: Node | None = None
    obstacle: str | None = None  # why there is no graph
    is_stateful: bool = False

    def reject(self, obstacle: str) -> None:
        self.graph, self.obstacle = None, f"{self.term.name} uses {obstacle}"


class Examination(NamedTuple):
    model: Model
    probe: Probe
    findings: dict[str, Finding]  # by "drift", "shock" and "payoff"
    state: Node
    probe_state: Node


def _terms(model: Model, f: Any, with_step: bool) -> dict[str, Term]:
    terms = model.step_terms() if with_step else {}
    return terms if f is None else {**terms, "payoff": _model.payoff_term(f)}


def _make_probe(model: Model, settings: Settings) -> Probe:
    # Generic states, on which no comparison is tied. In case the functions have a narrow domain,
    # the second is positive and the third is close to the initial state.
    # Row by row, because at large d, temporaries cost more than the check itself.
    states = np.random.default_rng(0).uniform(0.1, 0.9, (_PROBES, model.dim))
    x0, (first, second, third) = model.example_state(), states
    first[:] = x0 * (0.5 + first) + third * first - 0.25
    second[:] = np.abs(x0 * (0.5 + second) + second * second - 0.25)
    third[:] = x0 + 0.01 * third * np.where(x0, -x0, 1)
    # Haar leaves most coordinates alone, so Gaussians test the same code better.
    system = "gaussian" if settings.system in ("gaussian", "haar") else "rademacher"
    noise, h = systems.make_noise(system, model.noise_dim), 0.375 * settings.t_end
    increments = np.empty((1, _PROBES, model.noise_dim))
    systems.draw(noise, 0, h**0.5, 1, 0, increments)
    return Probe(model, noise, 0, h, states.astype(settings.dtype, copy=False), increments[0])


def _where(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return "" if code is None else f", at {record.location(code.co_filename, code.co_firstlineno)}"


def _result_shape(term: Term, probe: Probe) -> tuple[int, ...]:
    """An error at the initial state is the user's to see, but f need not be defined there."""
    try:
        return term.on_arrays(0.0, probe.model.example_state(), probe.increments[0]).shape
    except Exception:
        for x in probe.states if term.name == "f" else ():
            with contextlib.suppress(Exception):
                return term.on_arrays(0.0, x, None).shape
        raise


def _try_out(term: Term, probe: Probe) -> Finding:
    """Real calls come before tracing, which could leave a tracer in the function's own state."""
    finding = Finding(term)
    before = purity.Snapshot(term.owner) if callable(term.owner) else None
    finding.shape = _result_shape(term, probe)
    try:
        pairs = zip(probe.states, probe.increments, strict=True)
        finding.results = [term.on_arrays(probe.h, x, dw) for x, dw in pairs]
    except Exception as error:  # it may only be guarding its domain
        finding.obstacle = f"{term.name} raised {error!r} on a trial state{_where(term.owner)}"
    if before and (reason := before.own_state(purity.Snapshot(term.owner))):
        finding.reject(reason + _where(term.owner))
        finding.is_stateful = True
    return finding


def _try_all(
    model: Model, f: Any, settings: Settings, with_step: bool
) -> tuple[Probe, dict[str, Finding]]:
    machine.require_memory(
        8 * 8 * _PROBES * max(model.dim, model.noise_dim),
        f"checking the model's functions at dim={model.dim}",
        "Use a smaller dim, or functions that work for any length of x.",
    )
    model = _model.with_noise_dim(model, model.sde.noise_dim and model.noise_dim)
    probe = _make_probe(model, settings)
    return probe, {
        role: _try_out(term, probe) for role, term in _terms(model, f, with_step).items()
    }


def _trace(
    terms: dict[str, Term], model: Model, findings: dict[str, Finding]
) -> tuple[Node, dict[str, Node]]:
    inputs = Node("time", ()), Node("state", (model.dim,)), Node("noise", (model.noise_dim,))
    graphs = {}
    for role, term in terms.items():
        try:
            if not findings[role].is_stateful:
                graphs[role] = record.record(term.evaluate, *inputs)
        except Untraceable as obstacle:
            findings[role].reject(str(obstacle) + ("" if obstacle.location else _where(term.owner)))
    return inputs[1], graphs


def _at_small_dim(model: Model, f: Any, settings: Settings, with_step: bool) -> Examination | None:
    """None if the functions are tied to their dimension, or do not all trace."""
    try:
        # The same remainder gives the same loop tails, and so usually the very same kernel.
        small = model.shrunk(2 * scalar.TILE + model.dim % scalar.TILE)
        found = _at_own_dim(small, f, settings, with_step)
    except Exception:
        return None
    if any(finding.obstacle for finding in found.findings.values()):
        return None
    if model.sde.diffusion is not None and found.model.noise_dim != small.noise_dim:
        model = dataclasses.replace(model, noise_dim=found.model.noise_dim)
    terms = _terms(model, f, with_step)
    state, graphs = _trace(terms, model, found.findings)
    if graphs.keys() != terms.keys():
        return None
    for role, finding in found.findings.items():
        finding.term, finding.graph, finding.shape = terms[role], graphs[role], graphs[role].shape
    return found._replace(model=model, state=state)


def _at_own_dim(model: Model, f: Any, settings: Settings, with_step: bool) -> Examination:
    probe, findings = _try_all(model, f, settings, with_step)
    terms = {role: finding.term for role, finding in findings.items()}
    state, graphs = _trace(terms, probe.model, findings)
    for role, graph in graphs.items():
        finding = findings[role]
        if finding.obstacle:
            continue
        if {result.shape for result in finding.results} == {graph.shape}:
            finding.graph = finding.probe_graph = graph
        else:
            finding.reject(f"a result whose shape varies{_where(finding.term.owner)}")
    return Examination(probe.model, probe, findings, state, state)


def examine(model: Model, f: Any, settings: Settings, with_step: bool) -> Examination:
    found = _at_small_dim(model, f, settings, with_step) if model.dim > _MOST_PROBED_DIM else None
    return found or _at_own_dim(model, f, settings, with_step)


def agree(found: Floats, expected: Floats, states: Floats) -> bool:
    """Equal but for rounding in the states' type, and non-finite in the same places."""
    finite = np.isfinite(expected.astype(found.dtype, copy=False))
    if not np.array_equal(finite, np.isfinite(found)):
        return False
    if not finite.all():
        found, expected = found[finite], expected[finite]
    tolerance = 1e-9 if states.dtype == np.float64 else 1e-4
    return _largest(found - expected) <= tolerance * max(_largest(expected), _largest(states))


def _largest(values: Floats) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def reject_mismatches(found: Examination) -> bool:
    """Drop each graph that does not give its function's own results; say if there was one."""
    probe, rejected = found.probe, False
    states = probe.states.astype(np.float64)
    for finding in found.findings.values():
        if finding.graph is not None and finding.probe_graph is not None:
            values = BatchedFunction(finding.probe_graph)(probe.h, states, probe.increments)
            if not agree(values, np.array(finding.results), states):
                finding.reject(
                    f"code that acts differently when traced{_where(finding.term.owner)}"
                )
                rejected = True
    return rejected
