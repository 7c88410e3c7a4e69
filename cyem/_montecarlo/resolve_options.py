"""From a request with steps to its paths: settles the scheme's detail, and then the system."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from cyem._analysis import bias_warnings
from cyem._model.request import Request
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.discretisation import Discretisation, analyse
from cyem._step.schemes.sk_rock import SkRock
from cyem._support.errors import BiasWarning, NonFiniteError, Restart, warn_user

# The other modules here are imported when needed: a prebuilt call needs none, nor the tracer.

SAFETY = 1.2  # on a stiffness that was measured
_FEW_NOISES, _MOST_NOISES = 4, 16  # weak2 calls the noise three more times for each
_MOST_BLIND_GROWTH = 4  # of sk-rock's stages, after states that were not finite
SYSTEMS_FOR_WEAK2 = ("four-point", "four-point+gaussian", "gaussian")


def with_system(problem: Discretisation, system: str) -> Discretisation:
    return dataclasses.replace(problem, request=problem.request.changed(system=system))


def under_euler(request: Request) -> Discretisation:
    return analyse(request.changed(scheme="euler", scheme_detail=None))


def weak2_detail(problem: Discretisation, can_extrapolate: bool) -> str:
    from cyem._analysis.noise import NoiseTerm

    term, count = NoiseTerm(problem), problem.step_function.model.noise_dim
    with np.errstate(all="ignore"):
        if not term.is_linear or term.has_offset:
            raise ValueError("scheme 'weak2' needs noise that is linear in dw; use 'euler'")
        structure = term.structure
    if structure != "general" or count <= (_FEW_NOISES if can_extrapolate else _MOST_NOISES):
        return structure
    if not can_extrapolate:
        raise ValueError(
            f"scheme 'weak2' cannot give single paths order 2 with {count} noises, unless the "
            "noise is additive, or each coordinate's reads that coordinate alone and can be traced "
            "to prove it. expectation() can, by extrapolation; or use 'euler'."
        )
    return "extrapolated"


def _with_detail(request: Request, is_averaged: bool) -> Request:
    options = request.options
    if options.scheme == "sk-rock" and options.extrapolate:
        raise ValueError(
            "extrapolate cannot be used with scheme 'sk-rock', whose error is not proportional to "
            "the step. Leave out steps, and give a tolerance."
        )
    if options.scheme == "sk-rock" and options.scheme_detail is None:
        from cyem._analysis.stability import spectrum_at_start

        rate = spectrum_at_start(under_euler(request)).fastest_decay
        return request.changed(scheme_detail=SAFETY * rate)
    if options.scheme == "weak2":
        detail = weak2_detail(under_euler(request), is_averaged)
        extrapolate = options.extrapolate or detail == "extrapolated"
        return request.changed(scheme_detail=detail, extrapolate=extrapolate)
    return request


def has_nonlinear_noise(problem: Discretisation) -> bool:
    if problem.request.sde.noise is None or problem.step.kernel is not None:
        return False
    from cyem._analysis.noise import NoiseTerm

    with np.errstate(all="ignore"):
        is_linear = NoiseTerm(problem).is_linear
    if not is_linear and problem.request.sde.calculus == "stratonovich":
        raise ValueError("calculus='stratonovich' needs noise that is linear in dw")
    return not is_linear


def has_discontinuous_result(source: PathSampler) -> bool:
    problem = source.analysis
    is_known = problem.payoff is None or problem.payoff.kernel is not None
    if is_known or problem.step_function.model.diffusion_term is None:
        return False
    from cyem._analysis import regularity

    with np.errstate(all="ignore"):
        suspects = regularity.suspects(problem)
        return bool(suspects) and regularity.is_discontinuous(source.choice.executable, suspects)


def _paths(problem: Discretisation, system: str) -> PathSampler:
    problem = with_system(problem, system)
    return PathSampler(problem.request, problem)


def _with_sound_system(problem: Discretisation) -> PathSampler:
    options = problem.request.options
    if has_nonlinear_noise(problem):
        return _paths(problem, "gaussian")
    source = _paths(problem, "four-point" if options.scheme == "weak2" else "rademacher")
    if not has_discontinuous_result(source):
        return source
    needs_moments = options.scheme == "weak2" or options.extrapolate
    return _paths(problem, "four-point+gaussian" if needs_moments else "rademacher+gaussian")


def warn_of_system(source: PathSampler) -> None:
    """For one that the caller named."""
    options, problem = source.options, source.analysis
    system, fault = options.system, None
    if has_nonlinear_noise(problem) and system != "gaussian":
        fault = "the noise is not linear in dw, so the result depends on the increments' whole law"
    elif (
        options.order == 2
        and system not in SYSTEMS_FOR_WEAK2
        and problem.step_function.model.diffusion_term
    ):
        fault = "its fourth moments are not a Gaussian's, so scheme 'weak2' has only order 1"
    elif "gaussian" not in system and not problem.is_huge and has_discontinuous_result(source):
        fault = (
            "the result is discontinuous in the state, which stays near a lattice, so the bias "
            "falls only as the root of the step"
        )
    if fault:
        warn_user(
            f"system {system!r} does not suit this problem: {fault}. Use 'auto'.", BiasWarning
        )
    bias_warnings.warn_of_few_steps(options, problem.step_function.model.noise_dim)


def prepare(request: Request, is_averaged: bool) -> PathSampler:
    """Its request holds all that was decided. It may raise Restart."""
    problem = analyse(_with_detail(request, is_averaged))
    is_open = request.options.system == "auto"
    source = _with_sound_system(problem) if is_open else PathSampler(problem.request, problem)
    if request.options.scheme == "sk-rock" and request.options.scheme_detail is None:
        _check_stages(source)
    if not is_open:
        warn_of_system(source)
    if request.options.scheme == "weak2" and problem.step_function.order_limit:
        warn_user(
            f"with {problem.step_function.order_limit}, scheme 'weak2' has only order 1. Leave "
            "out steps and give a tolerance, to have the bias measured.",
            BiasWarning,
        )
    bias_warnings.warn_of_rounding(source.choice.executable)
    return source


def _sk_rock(source: PathSampler) -> SkRock:
    scheme = source.analysis.step_function.scheme
    assert isinstance(scheme, SkRock)
    return scheme


def _check_stages(source: PathSampler) -> None:
    """On visited states. It spares most runs the restart that the step's own alarm would cause."""
    from cyem._analysis import stability

    with np.errstate(all="ignore"):
        rate = stability.usual_decay(source.choice.executable)
    most = _sk_rock(source).most_rate
    if rate > most:  # a state that has begun to blow up overstates it
        raise Restart({"scheme_detail": min(SAFETY * rate, 16 * most)})


@contextlib.contextmanager
def watching_stability(source: PathSampler) -> Iterator[None]:
    """Warns of an unstable step; or, if that ends in an error, explains the error by it."""
    problem, executable = source.analysis, source.choice.executable
    if problem.step.kernel is not None or not callable(problem.request.sde.drift):
        yield
        return
    from cyem._analysis import stability

    instability, is_open = None, stability.can_be_unstable(problem)
    if is_open:
        with np.errstate(all="ignore"):
            instability = stability.find_instability(executable)
    if instability and not instability.is_fatal:
        warn_user(instability.message, BiasWarning)
    try:
        yield
    except NonFiniteError as error:
        if is_open and error.coordinate is not None:
            with np.errstate(all="ignore"):
                cause = stability.explain_blow_up(executable) or (
                    instability and instability.message
                )
            error.advice = f"It probably blew up instead, since {cause}" if cause else error.advice
        raise
    if instability and instability.is_fatal:
        warn_user(instability.message, BiasWarning)


def after_blow_up(
    source: PathSampler, first: PathSampler, error: NonFiniteError
) -> dict[str, object]:
    """The changes to try. A loop may have been cut, or sk-rock may overflow before its alarm."""
    if source.analysis.has_cut_loop:
        return source.options.with_longer_loops
    if source.options.scheme != "sk-rock" or error.coordinate is None:
        raise error
    scheme = _sk_rock(source)
    if scheme.stages >= min(_MOST_BLIND_GROWTH * max(4, _sk_rock(first).stages), 200):
        raise error
    return scheme.more_stages
