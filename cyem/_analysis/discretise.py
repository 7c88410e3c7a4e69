"""Makes a program's step and payoff for a grid and a scheme, once for each."""

import numpy as np

from cyem._frontend.program import Program
from cyem._model.request import Request
from cyem._model.trackers import Exit, Maximum, Minimum
from cyem._runtime import prebuilt
from cyem._runtime.discretisation import Discretisation, untraced
from cyem._step.schemes import scheme_of


def discretise(program: Program, request: Request) -> Discretisation:
    """Return the request's step and payoff, with their graphs and those of its gradient."""
    options, decisions = request.options, request.decisions
    linear = scheme_of(request).integrates_linear and (decisions.found_linear, decisions.is_paired)
    scheme = options.scheme, decisions.noise_structure, decisions.stiffness, linear
    key = "discretisation", options.grid, scheme, decisions.loop_rounds
    return program.cached(key, lambda: _made(program, request)).with_request(request)


def _made(program: Program, request: Request) -> Discretisation:
    """Look up the paper's kernels, or else trace the request, and differentiate it if asked."""
    step, payoff = kernels = prebuilt.look_up(request)
    if step is not None and (request.f is None or payoff is not None):
        problem = untraced(program, request, kernels)
        if problem.has_stateful_start:
            from cyem._analysis import mistakes

            program.cached("mistakes", lambda: mistakes.check(problem))
        return problem
    from cyem._analysis import inspection, mistakes  # the tracer is slow to import

    with np.errstate(all="ignore"):
        is_first = not program.is_inspected
        problem = inspection.traced(program, request)
        if is_first:
            program.cached("mistakes", lambda: mistakes.check(problem))
            if _has_jumps_within_steps(problem):
                for each in filter(None, (program, program.reduced)):
                    each.model.is_diffusion = False
                problem = inspection.traced(program, request)
        if not request.options.wrt:
            return problem
        from cyem._analysis.gradient import differentiated

        return differentiated(problem)


def _has_jumps_within_steps(problem: Discretisation) -> bool:
    """Whether a tracker would look between two steps, although the noise is no diffusion's."""
    from cyem._analysis.noise import noise_term

    looks = (isinstance(own, Exit | Maximum | Minimum) for own in problem.request.track.values())
    return any(looks) and not noise_term(problem).is_diffusion
