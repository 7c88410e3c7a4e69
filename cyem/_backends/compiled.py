"""Compiles what was traced, and checks the kernels against the user's own functions."""

from typing import Any

import numpy as np

from cyem import _kernels
from cyem._backends import examine, native, prebuilt
from cyem._codegen import compiler, kernels
from cyem._codegen.expressions import Target
from cyem._codegen.program import Program
from cyem._graph import nodes as graph
from cyem._graph.nodes import Node
from cyem._kernels import scalar
from cyem._problem.options import Settings
from cyem._streams import systems


class Mismatch(Exception):
    """A kernel did not reproduce the user's function."""


def _results(found: examine.Examination, on_probe: bool, with_step: bool) -> dict[str, Node]:
    """The flat graph of each kernel to generate, by "step" and "payoff"."""
    graphs = {
        role: finding.probe_graph if on_probe else finding.graph
        for role, finding in found.findings.items()
        if finding.graph is not None
    }
    results = {}
    if with_step:
        state = found.probe_state if on_probe else found.state
        results["step"] = kernels.euler_step(state, graphs.get("drift"), graphs.get("shock"))
    if payoff := graphs.get("payoff"):
        results["payoff"] = graph.flat(payoff)
    return results


def _programs(
    results: dict[str, Node], dim: int, across_paths: bool, signs: bool, dtype: np.dtype[Any]
) -> dict[str, Program] | None:
    programs = {}
    for role, result in results.items():
        is_payoff = role == "payoff"
        lanes = _kernels.engine(None if is_payoff else dtype).lanes
        target = Target(is_payoff, across_paths, signs and not is_payoff, lanes)
        if (program := kernels.program_for(result, dim, target)) is None:
            return None
        programs[role] = program
    return programs


def _plan(
    results: dict[str, Node],
    dim: int,
    noise: systems.Noise,
    layouts: list[bool],
    step: prebuilt.PrebuiltStep | None,
    prebuilt_payoff: Any,
    dtype: np.dtype[Any],
) -> native.Plan:
    signs = noise.form == scalar.SIGNS
    for across_paths in layouts:
        if (programs := _programs(results, dim, across_paths, signs, dtype)) is not None:
            break
    else:
        raise Mismatch
    compiler.load_together([program.source for program in programs.values()], dtype.name)
    bound = {r: kernels.bind(results[r], p, dtype, r == "payoff") for r, p in programs.items()}
    outputs = results["payoff"].size if "payoff" in results else dim
    payoff = bound.get("payoff")
    if prebuilt_payoff is not None:
        payoff, outputs = prebuilt.payoff_kernel(prebuilt_payoff, dim, dtype), 1
    if step is None:
        form, kernel = scalar.SIGNS if signs else scalar.DENSE, bound["step"]
    else:
        form = step.form(noise.form, across_paths)
        kernel = step.kernel(dim, form, dtype)
    return native.Plan(noise, kernel, payoff, form, across_paths, dim, outputs, dtype)


def _verify(plan: native.Plan, found: examine.Examination, results: dict[str, Node]) -> None:
    probe, count = found.probe, len(found.probe.states)

    def run(plan: native.Plan, last_step: int, dtype: Any) -> Any:
        out = np.full((1, count, plan.outputs), np.nan, dtype)
        saves = np.array([last_step], dtype=np.int64)
        for path in range(count):  # one by one: a non-finite state ends a whole batch
            states = probe.states[path : path + 1]
            batch = native.Batch(probe.root_key, probe.h, probe.h**0.5, saves, 1, path, 1, states)
            native.execute(plan, batch, out[:, path : path + 1], 1, None)
        return out[0]

    if "step" in results:
        expected = probe.states.astype(np.float64)
        for role, factor in (("drift", probe.h), ("shock", 1.0)):
            if role in found.findings:
                for state, term in zip(expected, found.findings[role].results, strict=True):
                    state += factor * term
        expected[~np.isfinite(expected.astype(plan.dtype, copy=False)).all(axis=1)] = np.nan
        stepped = run(plan._replace(payoff=None, outputs=plan.dim), 2, plan.dtype)
        if not examine.agree(stepped, expected, probe.states):
            raise Mismatch
    if "payoff" in results:
        expected = np.reshape(found.findings["payoff"].results, (count, -1))
        if not examine.agree(run(plan, 1, np.float64), expected, probe.states):
            raise Mismatch


def compile_plan(
    found: examine.Examination,
    step: prebuilt.PrebuiltStep | None,
    prebuilt_payoff: Any,
    settings: Settings,
) -> native.Plan:
    """A plan without a payoff, if there is neither a prebuilt one nor a graph for one."""
    model, probe = found.model, found.probe
    noise = systems.make_noise(settings.system, model.noise_dim)
    layouts = [True] if native.suits_across_paths(model.dim, step, noise) else [False, True]
    results = _results(found, False, step is None)
    plan = _plan(results, model.dim, noise, layouts, step, prebuilt_payoff, settings.dtype)
    if probe.model.dim == model.dim:
        trial = plan._replace(noise=probe.noise)
    else:
        results, layouts = _results(found, True, step is None), [plan.across_paths]
        trial = _plan(results, probe.model.dim, probe.noise, layouts, step, None, settings.dtype)
    _verify(trial, found, results)
    return plan
