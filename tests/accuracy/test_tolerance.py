"""A tolerance with no steps. benchmarks/tolerance_suite has the long study."""

import math
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, stats

import cyem
from benchmarks import known_values, tolerance_suite
from cyem._analysis import scales
from cyem._montecarlo.multilevel.allocation import Term, Variance, allot
from cyem._montecarlo.multilevel.bias_bound import Expected, bias_bound

OU = cyem.SDE(np.ones(64), lambda t, x: -2 * x, 1.0)
BROWNIAN = cyem.SDE(0.0, diffusion=1.0)


def mean_square(x):
    return (x * x).mean()


def ou_value(t=1.0):
    return 0.25 + 0.75 * np.exp(-4 * np.asarray(t))


def assert_meets(found, true, allowed):
    """The claim is within the tolerance, and the truth within four standard errors of it."""
    assert np.all(np.abs(np.real(found.interval()[1] - found.mean)) <= allowed * (1 + 1e-9)), found
    assert np.all(np.abs(found.mean - true) <= 4 * found.stderr + found.bias_bound), (found, true)


def test_the_bias_is_inside_the_tolerance_and_the_estimate_says_how():
    found = cyem.expectation(OU, mean_square, atol=2e-4, seed=0)
    assert_meets(found, ou_value(), 2e-4)
    assert (found.scheme, found.system, found.dt) == ("weak2", "gaussian", 1 / found.steps)
    assert max(found.levels) == found.steps
    assert found.samples <= sum(found.levels.values()) <= found.paths
    half_width = stats.t.ppf(0.975, found.samples - 1) * found.stderr + found.bias_bound
    assert found.interval() == pytest.approx((found.mean - half_width, found.mean + half_width))
    assert "bias within" in repr(found)


def test_a_seed_gives_the_same_bits_on_any_threads_or_workers():
    first = cyem.expectation(OU, mean_square, atol=1e-3, threads=1)
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for options in ({"threads": 2}, {"executor": threads}, {"executor": pool}):
            again = cyem.expectation(
                OU, lambda x: (x * x).mean(), atol=1e-3, seed=first.seed, **options
            )
            assert (again.mean, again.stderr, again.levels) == (
                first.mean,
                first.stderr,
                first.levels,
            )


def test_it_shows_progress(capsys):
    cyem.expectation(OU, mean_square, atol=1e-3, progress=True)
    assert "path/s" in capsys.readouterr().err


def test_ctrl_c_stops_it():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a runner may ignore it
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            cyem.expectation(OU, mean_square, atol=5e-6, seed=0)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_a_hopeless_tolerance_is_forecast():
    with pytest.warns(RuntimeWarning, match="years"), pytest.raises(ValueError, match="atol=1e-10"):
        cyem.expectation(OU, mean_square, atol=1e-10, seed=0)


def test_a_singular_drift_is_named_rather_than_forecast():
    bessel = cyem.SDE(0.5, lambda t, x: 1 / x, 1.0)
    with pytest.warns(RuntimeWarning, match="drift is singular") as caught:
        cyem.expectation(bessel, mean_square, atol=0.03, seed=0)
    assert len(caught) == 1


def test_a_cap_ends_it_with_a_warning():
    with pytest.warns(RuntimeWarning, match="cap on paths"):
        assert (
            9900 < cyem.expectation(OU, mean_square, atol=1e-6, paths=10**4, seed=0).paths <= 10**4
        )
    with pytest.raises(ValueError, match="too small a cap"):
        cyem.expectation(OU, mean_square, atol=1e-6, paths=10)


@pytest.mark.parametrize(
    "options",
    [
        {"system": "rademacher"},
        {"system": "four-point"},
        {"scheme": "euler", "antithetic": True},
        {"save_at": [0.3, 0, 1 / 3]},
        {"sampling": "sobol"},
        {"sampling": "walsh", "system": "four-point"},
    ],
    ids=str,
)
def test_named_options_are_kept(options):
    found = cyem.expectation(OU, mean_square, rtol=0.005, seed=0, **options)
    assert_meets(found, ou_value(options.get("save_at", 1)), 0.005 * found.mean)
    assert found.system == options.get("system", "gaussian")
    assert found.sampling == options.get("sampling", found.sampling)


def pulse(t, x):
    return 10.0 * ((t > 0.26) & (t < 0.28)) + 0 * x


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize(
    ("sde", "f", "true", "atol"),
    [
        (BROWNIAN, lambda x: x[0] > 0, 0.5, 0.01),
        (BROWNIAN, lambda x: x[0] > 3.5, stats.norm.sf(3.5), 0.01),
        (BROWNIAN, lambda x: x[0] > 3.8, stats.norm.sf(3.8), 5e-5),
        (BROWNIAN, lambda x: 1e200 * x[0] ** 2, 1e200, 5e198),
        (BROWNIAN, lambda x: np.array([2.0, np.exp(1j * x[0])]), [2, math.exp(-0.5)], 0.02),
        (cyem.SDE(0.0, lambda t, x: -50 * x, 1.0), np.cos, math.exp(-1 / 200), 5e-4),
        (cyem.SDE(np.zeros(32), lambda t, x: -300 * x, 1.0), mean_square, 1 / 600, 1e-4),
        (cyem.SDE(0.0, lambda t, x: -900 * t * t * x, 1.0), lambda x: np.cos(x), 0.99972, 0.003),
        (cyem.SDE(10.0, lambda t, x: -(x**3)), np.sum, 10 / math.sqrt(201), 1e-4),
        (cyem.SDE(0.0, pulse), np.sum, 0.2, 0.01),
        (cyem.SDE(0.0, lambda t, x: np.cos(32 * np.pi * t) + 0 * x, 0.1), np.sum, 0, 0.01),
        (cyem.SDE(lambda rng: rng.normal(), lambda t, x: -x), np.square, math.exp(-2), 0.01),
        (cyem.SDE(0.0, -1.0, 1.0, reflect=(0, np.inf)), np.sum, 0.4246602, 0.02),
        (cyem.SDE(0.0, diffusion=0.1, jumps=cyem.Jumps(3.0, 1.0)), np.sum, 3, 0.1),
    ],
    ids=[
        *(
            "digital",
            "rare",
            "rarer",
            "huge",
            "complex",
            "stiff",
            "fast modes",
            "stiff later",
            "cubic",
        ),
        *("pulse", "aliased", "random start", "wall", "jumps"),
    ],
)
def test_awkward_problems(sde, f, true, atol):
    assert_meets(cyem.expectation(sde, f, atol=atol, seed=0), true, atol)


def test_a_barrier_where_the_extrapolated_prices_turn():
    """From 2, 4 and 8 steps they are 0.08, 0.10 and 0.07 too high."""

    def call(s, out):
        return math.exp(-0.04) * np.maximum(s[0] - 100, 0) * ~out.happened

    sde = cyem.SDE(100.0, lambda t, s: 0.04 * s, lambda t, s: 0.25 * s)
    track = {"out": cyem.Exit(lambda t, s: s[0] - 95)}
    found = cyem.expectation(sde, call, track=track, t_end=0.5, atol=0.08, seed=0)
    assert_meets(found, 4.512599, 0.08)
    assert found.steps > 8


def test_the_grid_starts_as_fine_as_the_jumps():
    sde = cyem.SDE(5000.0, jumps=cyem.Jumps(lambda t, x: x[0], -1.0))
    found = cyem.expectation(sde, np.sum, atol=10, seed=0)
    assert_meets(found, 5000 / math.e, 10)
    assert 5000 <= min(found.levels) <= found.steps < 10**5


@pytest.mark.parametrize("sampling", [None, "independent"])
def test_sobol_points_are_chosen_where_they_pay(sampling):
    call = known_values.call()
    found = cyem.expectation(call.sde, call.f, atol=0.01, sampling=sampling, seed=0)
    assert_meets(found, call.value, 0.01)
    assert (found.sampling, found.paths > 4e6) == (sampling or "sobol", bool(sampling))


def test_many_noises_take_sobol_points_too():
    found = cyem.expectation(OU, mean_square, atol=5e-5, seed=0)
    assert_meets(found, ou_value(), 5e-5)
    assert found.sampling == "sobol"
    assert found.paths < (1.96 / 5e-5) ** 2 * found.variance / 5  # of what one plain run takes


def test_stiff_linear_modes_take_a_few_exponential_steps():
    rates = (np.pi * np.arange(1, 257)) ** 2
    sde = cyem.SDE(np.zeros(256), lambda t, u: -rates * u, 1.0)
    found = cyem.expectation(sde, lambda u: u @ u, rtol=0.03, seed=0)
    assert_meets(found, 0.083136, 0.03 * found.mean)
    assert (found.scheme, found.steps <= 128) == ("exponential", True)


def test_the_heat_equation_on_a_grid_needs_no_warning():
    heat = known_values.heat(63)
    found = cyem.expectation(heat.sde, heat.f, t_end=heat.t_end, atol=1.5e-3, seed=0)
    assert_meets(found, heat.value, 1.5e-3)
    assert (found.scheme, found.bias) == ("sk-rock", 0)


def test_coarse_paths_that_are_huge_but_finite_call_for_finer_levels():
    """Allen-Cahn's cubic can overshoot at 10 steps. The value is from 1,024 steps in NumPy."""
    rates = (np.pi * np.arange(1, 256)) ** 2

    def drift(t, a):
        u = fft.dst(a, 1) / 2**0.5
        return -rates * a + fft.dst(u - u**3, 1) * (20 / 256 / 2**0.5)

    found = cyem.expectation(cyem.SDE(np.zeros(255), drift, 1.0), lambda a: a @ a, rtol=0.1, seed=0)
    assert_meets(found, 0.273, 0.1 * found.mean)


def test_an_own_step_is_refined_like_any_other():
    sde = cyem.SDE(1.0, step=lambda t, x, h, dw: (x + dw) / (1 + 2 * h))
    assert_meets(cyem.expectation(sde, np.square, atol=2e-3, seed=0), ou_value(), 2e-3)


QUICK = [
    *("daily-knock-out", "near-knock-out", "cir-root", "periodic-current", "pulse"),
    *("ramping-spikes", "spike-count", "box", "periodic-medium", "target-in-square"),
]


@pytest.mark.parametrize("name", QUICK)
def test_a_quick_part_of_the_suite(name):
    problem = tolerance_suite.DEVELOPMENT[name]()
    found = problem.estimate(atol=problem.atol, rtol=problem.rtol, seed=29)
    allowed = (problem.atol or 0) + (problem.rtol or 0) * np.abs(found.mean)
    assert_meets(found, problem.value, allowed)


@pytest.mark.usefixtures("in_numpy")
def test_the_finer_run_exposes_levels_that_agree_by_aliasing(monkeypatch):
    monkeypatch.setattr(scales, "in_time", lambda problem, span: scales.TimeScales())
    monkeypatch.setattr(scales, "along_paths", lambda *_: scales.PathScales())
    sde = cyem.SDE(0.0, lambda t, x: np.cos(256 * np.pi * t) + 0 * x, 0.1)
    assert_meets(cyem.expectation(sde, np.sum, atol=0.02, seed=0), 0, 0.02)


@pytest.mark.usefixtures("in_numpy")
def test_an_event_that_never_happens_is_not_known_to_be_impossible():
    with pytest.warns(RuntimeWarning, match="cap on paths"):
        cyem.expectation(BROWNIAN, lambda x: x[0] > 6, rtol=0.1, paths=10**4, seed=0)


def square_root_process(volatility):
    return cyem.SDE(
        0.04, lambda t, x: 0.5 * (0.04 - x), lambda t, x: volatility * np.sqrt(np.maximum(x, 0))
    )


@pytest.mark.filterwarnings("ignore:the variance of f rests")
@pytest.mark.parametrize("options", [{"atol": 0.03}, {"steps": 128, "paths": 10**4}], ids=str)
def test_a_gradient_is_refused_only_if_its_variance_grows_as_the_steps_shrink(options):
    with pytest.raises(ValueError, match="variance grows as the steps shrink"):
        cyem.gradient(square_root_process(0.5), np.sum, t_end=2, seed=0, **options)
    found = cyem.gradient(square_root_process(0.2), np.sum, t_end=2, seed=0, **options)
    assert abs(found.mean - 1 / math.e) < 4 * found.stderr + (found.bias_bound or 0.002)


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize(("rates", "scheme"), [([1, 1], "weak2"), ([1, 0.01], "sk-rock")])
def test_a_long_run_is_stiff_only_with_a_slow_mode(rates, scheme):
    turn = np.array([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2)  # so that no term is diagonal
    matrix = turn @ np.diag(rates) @ turn
    sde = cyem.SDE(turn.sum(axis=1), lambda t, x: -matrix @ x)
    found = cyem.expectation(sde, lambda x: (turn @ x).sum(), t_end=60, atol=0.01)
    assert_meets(found, np.exp(-60 * np.array(rates)).sum(), 0.01)
    assert found.scheme == scheme


@pytest.mark.parametrize("radius", [1e-3, 30.0])
def test_without_an_end_it_finds_the_scale_of_time(radius):
    track = {"out": cyem.Exit(lambda t, x: radius - np.abs(x))}
    found = cyem.expectation(
        BROWNIAN, lambda x, out: out.time, track=track, t_end=np.inf, rtol=0.02, seed=0
    )
    assert_meets(found, radius**2, 0.02 * found.mean)


def test_it_cannot_vouch_for_a_limit_that_does_not_exist():
    sde = cyem.SDE(0.0, lambda t, x: 1 / (1 - t) + 0 * x)
    with pytest.warns(cyem.BiasWarning, match="cannot vouch for atol=0.1"):
        assert cyem.expectation(sde, np.sum, atol=0.1).interval() == (-np.inf, np.inf)


@given(
    st.floats(0.3, 3), st.sampled_from([1, 2]), st.booleans(), st.integers(3, 8), st.floats(-9, 9)
)
def test_the_bound_holds_whatever_the_true_order(true_order, order, extrapolates, used, size):
    biases = size * 2.0 ** (-true_order * np.arange(used + 1))[:, None]
    corrections, gain = np.diff(biases, axis=0), extrapolates / (2**order - 1)
    left = biases[-1] + gain * corrections[-1]
    found = bias_bound(corrections, 0 * corrections, gain, Expected(2.0**order, 2.0**order))
    assert found.bound >= abs(left) * (1 - 1e-9) - 1e-12


@given(st.lists(st.tuples(st.floats(0.1, 100), st.floats(1, 100)), min_size=1, max_size=5))
def test_samples_go_where_they_buy_most(pairs):
    cost, counts = allot([Term(Variance(v), cost, 0, 1, 1.0) for v, cost in pairs], 0.01)
    assert sum(v / n for (v, _), n in zip(pairs, counts, strict=True)) <= 1e-4 * (1 + 1e-9)
    least = sum(math.sqrt(variance * cost) for variance, cost in pairs) ** 2 / 1e-4
    assert least * (1 - 1e-9) <= cost <= 1.1 * least


def test_a_bias_that_turns_is_not_taken_to_have_died_out():
    """The mean time to a Wright-Fisher allele's loss, in tolerances: 0.85 of bias is left."""
    corrections, errors = np.array([[-0.7], [-0.15], [0.15]]), np.full((3, 1), 0.1)
    assert bias_bound(corrections, errors, 0.0, Expected(2**0.5, 2.0, 2**0.5)).bound > 0.85


def test_an_occupation_time_is_judged_on_fine_grids():
    track = {"above": cyem.Average(lambda t, x: np.where(x[0] > 0, 1.0, 0.0))}
    found = cyem.expectation(
        cyem.SDE(0.0, 0.0, 1.0), lambda x, above: above < 0.3, track=track, atol=0.01, seed=0
    )
    assert found.steps >= 64
    assert abs(found.mean - 2 / np.pi * np.arcsin(np.sqrt(0.3))) < 0.02  # Levy's arcsine law
