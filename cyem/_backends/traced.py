"""The choice of backend when some function is the user's own."""

import math
from typing import Any

import numpy as np

from cyem._backends import batched, compiled, examine, native, prebuilt
from cyem._backends.examine import Examination, Finding
from cyem._backends.sampler import Choice, Sampler
from cyem._codegen.compiler import CompilerError
from cyem._graph.interpret import BatchedFunction
from cyem._graph.nodes import Untraceable
from cyem._problem.model import Model
from cyem._problem.options import Settings


def _in_numpy(finding: Finding, shape: tuple[int, ...]) -> tuple[batched.Batched, int]:
    """The function for a batch of paths, and the size of its largest array per path."""
    if finding.graph is None:
        return batched.path_by_path(finding.term, shape), math.prod(shape)
    function = BatchedFunction(finding.graph)
    return function, function.largest


def _compile(
    found: Examination, step: prebuilt.PrebuiltStep | None, f: Any, settings: Settings
) -> tuple[native.Plan | None, str | None]:
    """A plan, or else the reason for having none if the findings do not give it."""
    graphs = {role: finding.graph for role, finding in found.findings.items()}
    has_payoff = graphs.pop("payoff", None) is not None
    if not all(graphs.values()) or (step is not None and not has_payoff):
        return None, None
    if prebuilt.is_payoff(f):
        found = found._replace(findings={role: found.findings[role] for role in graphs})
    try:
        return compiled.compile_plan(
            found, step, f if prebuilt.is_payoff(f) else None, settings
        ), None
    except compiled.Mismatch:
        return None, "the compiled kernel did not reproduce the model's own results"
    except Untraceable as error:
        return None, f"the model uses {error}"
    except CompilerError as error:
        return None, str(error)


def choose(model: Model, step: prebuilt.PrebuiltStep | None, f: Any, settings: Settings) -> Choice:
    found = examine.examine(model, f, settings, with_step=step is None)
    model, findings = found.model, found.findings
    payoff = findings.get("payoff")
    if payoff is not None and math.prod(payoff.shape) == 0:
        raise ValueError(f"f must return at least one number; got shape {payoff.shape}")

    plan, reason = _compile(found, step, f, settings)
    if plan is None and examine.reject_mismatches(found) and reason:
        plan, reason = _compile(found, step, f, settings)

    sampler: Sampler
    if plan is not None:
        sampler = native.NativeSampler(plan, model, settings)
    elif step is not None:
        sampler = native.NativeSampler(
            native.prebuilt_plan(model, step, None, settings), model, settings
        )
    else:
        terms = {r: _in_numpy(findings[r], (model.dim,)) for r in findings.keys() - {"payoff"}}
        functions = {role: function for role, (function, _) in terms.items()}
        largest = max((size for _, size in terms.values()), default=1)
        sampler = batched.BatchedSampler(model, settings, functions, largest)
    if payoff is not None and (plan is None or plan.payoff is None):
        function, largest = _in_numpy(payoff, payoff.shape)
        sampler = batched.PayoffInNumPy(sampler, function, model, settings, largest)

    obstacles = [finding.obstacle for finding in findings.values() if finding.obstacle]
    if obstacles:
        backend = "python"
        slow_reason = "; ".join(obstacles) + "\nSuch a function is called path by path in Python."
    elif plan is None:
        backend, slow_reason = "numpy", f"{reason}, so the model runs batched in NumPy."
    else:
        backend, slow_reason = "compiled", None
    return Choice(
        sampler,
        backend,
        model.noise_dim,
        (model.dim,) if payoff is None else payoff.shape,
        settings.dtype if payoff is None else np.dtype(np.float64),
        slow_reason,
        any(finding.is_stateful for finding in findings.values()),
    )
