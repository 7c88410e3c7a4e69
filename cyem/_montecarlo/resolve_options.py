"""Decides what a request with steps left open: the scheme's parameters, then the increments."""

import contextlib
from collections.abc import Iterator

from cyem._analysis import bias_warnings
from cyem._analysis.discretise import discretise
from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.discretisation import Discretisation
from cyem._step.schemes import order_of, scheme_of
from cyem._step.schemes.euler import Euler
from cyem._step.schemes.sk_rock import SkRock
from cyem._support.errors import BiasWarning, NonFiniteError, PerformanceWarning, warn_user

# The analyses are imported when needed: a prebuilt call needs none, nor the tracer.

SAFETY = 1.2  # on a stiffness that was measured
_FEW_NOISES, _MOST_NOISES = 4, 16  # weak2 calls the noise three more times for each
_MOST_BLIND_GROWTH = 4  # of sk-rock's stages, after states that were not finite
WITH_GAUSSIAN_MOMENTS = ("four-point", "four-point+gaussian", "gaussian")


def under_euler(program: Program, request: Request) -> Discretisation:
    """Return the discretisation by Euler's scheme, from which another scheme's needs are found."""
    plain = request.changed(scheme=Euler.name).decided(noise_structure=None, stiffness=None)
    return discretise(program, plain)


def noise_structure(problem: Discretisation, can_extrapolate: bool) -> str:
    """Return `Decisions.noise_structure`, or refuse noise that order 2 cannot serve."""
    from cyem._analysis.noise import noise_term

    term, count = noise_term(problem), problem.model.noise_dim
    if not term.is_linear or term.has_offset:
        raise ValueError("scheme 'weak2' needs noise that is linear in dw; use 'euler'")
    if term.structure != "general" or count <= (_FEW_NOISES if can_extrapolate else _MOST_NOISES):
        return term.structure
    if not can_extrapolate:
        raise ValueError(
            f"scheme 'weak2' cannot give single paths order 2 with {count} noises, unless the "
            "noise is additive, or each coordinate's reads that coordinate alone and can be traced "
            "to prove it. expectation() can, by extrapolation; or use 'euler'."
        )
    return "extrapolated"


def with_scheme_needs(program: Program, request: Request, is_averaged: bool) -> Request:
    """Decide what the request's scheme declares that it needs."""
    scheme = scheme_of(request)
    if request.options.extrapolate and not scheme.has_error_expansion:
        raise ValueError(
            f"extrapolate cannot be used with scheme {scheme.name!r}, whose error is not "
            "proportional to the step. Leave out steps, and give a tolerance."
        )
    if scheme.needs_stiffness and request.decisions.stiffness is None:
        from cyem._analysis.stability import spectrum_at_start

        rate = spectrum_at_start(under_euler(program, request)).fastest_decay
        request = request.decided(stiffness=SAFETY * rate)
    if scheme.integrates_linear:
        from cyem._analysis.linear_term import with_exponential

        request = with_exponential(program, request) or request
    if scheme.needs_noise_structure:
        structure = noise_structure(under_euler(program, request), is_averaged)
        extrapolate = request.options.extrapolate or structure == "extrapolated"
        request = request.decided(noise_structure=structure).changed(extrapolate=extrapolate)
    return request


def has_nonlinear_noise(problem: Discretisation) -> bool:
    sde = problem.request.sde
    if (sde.noise is None and sde.step is None) or problem.step.kernel is not None:
        return False
    from cyem._analysis.noise import noise_term

    is_linear = noise_term(problem).is_linear
    if not is_linear and problem.request.sde.calculus == "stratonovich":
        raise ValueError("calculus='stratonovich' needs noise that is linear in dw")
    return not is_linear


def _needs_normals(problem: Discretisation) -> bool:
    """Whether other increments would be wrong. An implicit step is nonlinear, but takes any."""
    if not has_nonlinear_noise(problem):
        return False
    from cyem._analysis.noise import noise_term

    return problem.request.sde.step is None or not noise_term(problem).is_diffusion


def has_discontinuous_result(source: PathSampler) -> bool:
    problem = source.problem
    is_known = problem.payoff is None or problem.payoff.kernel is not None
    if is_known or not problem.model.has_noise:
        return False
    from cyem._analysis.regularity import Regularity

    return Regularity(problem).has_discontinuous_result(source.choice.executable)


def _with_sound_system(problem: Discretisation) -> PathSampler:
    """Choose the cheapest increments that leave no bias of their own."""

    def under(system: str) -> PathSampler:
        return PathSampler(problem.program, problem.request.changed(system=system))

    sampling = problem.request.options.sampling
    if sampling == "walsh" and _needs_normals(problem):
        raise ValueError(
            "sampling='walsh' cannot serve noise that is not linear in dw, which needs Gaussian "
            "increments. Use sampling='sobol'."
        )
    scheme = scheme_of(problem.request)
    if scheme.needs_normals and sampling == "walsh":
        raise ValueError(
            f"sampling='walsh' would leave the fast modes of scheme {scheme.name!r} with two "
            "values each. Use sampling='sobol'; or system='rademacher', if only their variances "
            "matter."
        )
    if sampling == "sobol" or scheme.needs_normals:
        return under("gaussian")
    if sampling != "walsh" and has_nonlinear_noise(problem):
        return under("gaussian")
    needs_moments = scheme.needs_gaussian_moments
    source = under("four-point" if needs_moments else "rademacher")
    if not has_discontinuous_result(source):
        return source
    needs_moments |= problem.request.options.extrapolate
    return under("four-point+gaussian" if needs_moments else "rademacher+gaussian")


def warn_of_system(source: PathSampler) -> None:
    """Warn if the system that the caller named does not suit the problem."""
    options, problem = source.options, source.problem
    system, fault = options.system, None
    lacks_moments = order_of(source.request) == 2 and system not in WITH_GAUSSIAN_MOMENTS
    if system != "gaussian" and _needs_normals(problem):
        fault = "the noise is not linear in dw, so the result depends on the increments' whole law"
    elif lacks_moments and problem.model.diffusion_term:
        fault = (
            f"its fourth moments are not a Gaussian's, so scheme {options.scheme!r} has only "
            "order 1"
        )
    elif "gaussian" not in system and not problem.is_huge and has_discontinuous_result(source):
        fault = (
            "the result is discontinuous in the state, which stays near a lattice, so the bias "
            "falls only as the root of the step"
        )
    if fault:
        warn_user(
            f"system {system!r} does not suit this problem: {fault}. Use 'auto'.", BiasWarning
        )
    bias_warnings.warn_of_few_steps(options, problem.model.noise_dim)


def prepare(program: Program, request: Request, is_averaged: bool) -> PathSampler:
    """Choose the increments and the scheme's parameters, compile, and return a path sampler.

    The sampler's request holds all that was decided. It may raise Restart.
    """
    scheme, is_open = scheme_of(request), request.options.system == "auto"
    decided = with_scheme_needs(program, request, is_averaged)
    problem = discretise(program, decided)
    source = _with_sound_system(problem) if is_open else PathSampler(program, decided)
    if scheme.needs_stiffness and request.decisions.stiffness is None:
        _check_stages(source)
    if not is_open:
        warn_of_system(source)
    if scheme.order > 1 and problem.step_function.order_limit:
        warn_user(
            f"with {problem.step_function.order_limit}, scheme {scheme.name!r} has only order 1. "
            "Leave out steps and give a tolerance, to have the bias measured.",
            BiasWarning,
        )
    bias_warnings.warn_of_rounding(source.choice.executable)
    if source.choice.slow_reason:
        warn_user(source.choice.slow_reason, PerformanceWarning)
    return source


def _stabilised(source: PathSampler) -> SkRock:
    scheme = source.problem.step_function.scheme
    assert isinstance(scheme, SkRock)
    return scheme


def _check_stages(source: PathSampler) -> None:
    """Restart with more stages if visited states need them, before the run finds that out."""
    from cyem._analysis import stability

    rate, most = stability.usual_decay(source.choice.executable), _stabilised(source).most_rate
    if rate > most:  # a state that has begun to blow up overstates it
        raise Restart({"stiffness": min(SAFETY * rate, 16 * most)})


@contextlib.contextmanager
def watching_stability(source: PathSampler) -> Iterator[None]:
    """Warn of an unstable step; or, if that ends in an error, explain the error by it."""
    problem, executable = source.problem, source.choice.executable
    sde = problem.request.sde
    if problem.step.kernel is not None or not (callable(sde.drift) or sde.linear is not None):
        yield
        return
    from cyem._analysis import stability

    is_open = stability.can_be_unstable(problem)
    instability = stability.find_instability(executable) if is_open else None
    if instability and not instability.is_fatal:
        warn_user(instability.message, BiasWarning)
    try:
        yield
    except NonFiniteError as error:
        if is_open and error.coordinate is not None:
            cause = stability.explain_blow_up(executable) or (instability and instability.message)
            error.advice = f"It probably blew up instead, since {cause}" if cause else error.advice
        raise
    if instability and instability.is_fatal:
        warn_user(instability.message, BiasWarning)


@contextlib.contextmanager
def restarting_after_blow_up(source: PathSampler) -> Iterator[None]:
    """Turn a state that is not finite into a Restart, if a cut loop or few stages may be why."""
    try:
        yield
    except NonFiniteError as error:
        if source.problem.has_cut_loop:
            raise Restart(source.request.decisions.longer_loops()) from None
        if not scheme_of(source.request).needs_stiffness or error.coordinate is None:
            raise
        scheme = _stabilised(source)
        first = source.problem.program.cached("first stages", lambda: scheme.stages)
        if scheme.stages >= min(_MOST_BLIND_GROWTH * max(4, first), 200):
            raise
        raise Restart(scheme.more_stages) from None
