"""Picks the backend for a gradient, once the forward graphs have passed the audit."""

import dataclasses

import numpy as np

from cyem._analysis import backends as forward_choice
from cyem._analysis.backends import Choice
from cyem._codegen.compiler import CompilerError
from cyem._ir.adjoint import Adjoint
from cyem._ir.hoist import hoist
from cyem._ir.nodes import Untraceable
from cyem._runtime.discretisation import Discretisation
from cyem._runtime.gradient import native
from cyem._runtime.gradient.analysis import GradientProblem
from cyem._runtime.gradient.batched import BatchedGradient
from cyem._runtime.gradient.refusal import refuse
from cyem._runtime.gradient.soundness import check_sound
from cyem._runtime.native import NativeSampler
from cyem._runtime.sampler import Sampler


def choose(problem: Discretisation, merge: int = 1) -> Choice:
    assert isinstance(problem, GradientProblem)
    request, steps = problem.request, problem.step_function.grid.steps
    forward = forward_choice.choose(
        dataclasses.replace(problem.forward, request=request.changed(wrt=())), merge
    )
    executable, reason = forward.executable, forward.slow_reason
    if forward.backend == "python":
        refuse(request, f"a function could not be traced: {str(reason).partition('. ')[0]}")
    with np.errstate(all="ignore"):
        check_sound(problem, executable)
        adjoint = Adjoint(*(hoist(results, steps) for results in problem.adjoint))
    parts = problem, executable.step_graph, adjoint, executable.noise
    sampler: Sampler | None = None
    if forward.backend == "compiled":
        try:
            plan, starts = native.make_plan(*parts), problem.step_function.model.starts
            sampler = NativeSampler(plan, starts, request.options.threads)
        except (Untraceable, CompilerError) as error:
            reason = f"the gradient could not be compiled ({error}), so it runs batched in NumPy."
    if sampler is None:
        executable = dataclasses.replace(executable, step_backend="numpy", payoff_backend="numpy")
    return Choice(executable, sampler or BatchedGradient(*parts), reason)
