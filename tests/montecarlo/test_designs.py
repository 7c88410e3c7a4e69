"""Estimates under sampling="walsh" and "sobol", through the public calls."""

import math
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import sem, skew

import cyem
from cyem import SDE
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._montecarlo.paths import PathSampler
from cyem._montecarlo.progress import Progress
from cyem._montecarlo.runners import LocalRunner
from cyem._montecarlo.tally import Tally
from cyem._streams.nets import Design
from tests.reference import assert_close, assert_within

SYSTEMS = {"walsh": "rademacher", "sobol": "gaussian"}
STOCK = SDE(1.0, lambda t, x, rate: rate * x, lambda t, x: 0.4 * x, args={"rate": 0.3})
WALK = cyem.paper.case(3, 1)[0]

pytestmark = pytest.mark.usefixtures("few_steps")
each_sampling = pytest.mark.parametrize("sampling", SYSTEMS)


def square(x):
    return x[0] ** 2


def second_moment(steps):
    return ((1 + 0.3 / steps) ** 2 + 0.16 / steps) ** steps


def widened_error(means):
    return sem(means) * (1 + 0.74 * abs(skew(means, bias=False)) / len(means) ** 0.5)


def four_payoffs(x):
    return np.array([np.exp(x[0]), np.maximum(x[0] - 0.3, 0), x[0] > 0.3, x[0] > 2.9])


@given(st.integers(1, 2**36))
def test_paths_are_rounded_up_to_whole_replicates(paths):
    design = Design.fitting(paths)
    assert 16 <= design.replicates <= 32
    assert paths <= design.size == design.at_least(paths) <= max(16, paths * 25 / 16)
    assert Design.fitting(design.size) == design
    fewer = Design.within(paths)
    assert Design.fitting(fewer.size) == fewer
    assert paths * 0.6 <= fewer.size <= max(16, paths)


@each_sampling
def test_the_standard_error_is_that_of_the_replicates(sampling):
    options = {"steps": 40, "seed": 1, "sampling": sampling}
    found = cyem.expectation(STOCK, square, paths=5000, **options)
    assert (found.paths, found.samples, found.sampling) == (25 * 256, 25, sampling)
    assert found.system == SYSTEMS[sampling]
    values = cyem.sample(STOCK, square, paths=found.paths, **options)
    assert np.array_equal(values[:5000], cyem.sample(STOCK, square, paths=5000, **options))
    means = values.reshape(25, 256).mean(axis=1)
    expected = means.mean(), widened_error(means), values.var(ddof=1)
    assert (found.mean, found.stderr, found.variance) == pytest.approx(expected, rel=1e-9)
    assert_within(found, second_moment(40))
    assert found.stderr**2 < found.variance / found.paths / 3


@each_sampling
def test_intervals_cover_smooth_kinked_digital_and_rare_payoffs(sampling):
    if sampling == "walsh":
        ends = (2 * np.arange(25) - 24) / 24**0.5
        true = four_payoffs([ends]) @ [math.comb(24, k) / 2**24 for k in range(25)]
    else:
        call = math.exp(-0.045) / math.sqrt(2 * math.pi) - 0.3 * ndtr(-0.3)
        true = np.array([math.exp(0.5), call, ndtr(-0.3), ndtr(-2.9)])
    options = {"steps": 24, "paths": 2**13, "sampling": sampling, "system": SYSTEMS[sampling]}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        runs = [cyem.expectation(WALK, four_payoffs, seed=seed, **options) for seed in range(200)]
    low, high = np.moveaxis([run.interval() for run in runs], 1, 0)
    assert (((low <= true) & (true <= high)).mean(axis=0) >= 0.92).all()
    assert (high > low).all()


def test_an_event_that_no_path_met_leaves_an_interval_but_a_constant_does_not():
    options = {"steps": 4, "paths": 1024, "seed": 0, "sampling": "sobol"}
    with pytest.warns(RuntimeWarning, match="has not in any"):
        found = cyem.expectation(WALK, lambda x: np.array([x[0] > 4.5, 7.0]), **options)
    assert found.mean.tolist() == [0, 7]
    assert found.stderr.tolist() == [2 / 1024, 0]


def test_replicates_that_agree_by_chance_leave_an_interval():
    # One point of each 64 lies in each 64th of the law, and the level is just past such a cut.
    options = {"steps": 1, "paths": 32 * 64, "seed": 0, "sampling": "sobol"}
    hits = cyem.sample(WALK, lambda x: 1.0 * (x[0] > 1e-5), **options).reshape(32, 64).sum(axis=1)
    assert set(hits) == {32}
    low, high = cyem.expectation(WALK, lambda x: 1.0 * (x[0] > 1e-5), **options).interval()
    assert low < ndtr(-1e-5) < high


@each_sampling
def test_a_tally_doubles_without_changing_its_earlier_paths(sampling):
    options = {"steps": 60, "seed": 0, "sampling": sampling, "system": SYSTEMS[sampling]}
    request = check_request(cyem.expectation, STOCK, square, options).changed(design=Design(5, 2))
    source = PathSampler(Program(request), request)
    tally = Tally(LocalRunner(source, Progress(False)))
    for wanted, count in [(1, 20), (21, 40), (100, 160)]:
        tally.extend(wanted)
        assert (tally.count, tally.samples) == (count, 5)
    source.fill(0, values := source.empty(160), lambda share: None)
    means = values.reshape(8, 5, 4).mean(axis=(0, 2))
    assert tally.part(0).mean == pytest.approx(means.mean())
    assert tally.stderr(0) == pytest.approx(widened_error(means))


@each_sampling
def test_a_tolerance_on_a_fixed_grid_doubles(sampling):
    options = {"steps": 40, "seed": 0, "atol": 2e-3, "sampling": sampling}
    found = cyem.expectation(STOCK, square, **options)
    assert found.paths.bit_count() == 1
    assert found.interval()[1] - found.mean <= 2e-3
    assert found.paths < found.variance * (2 / 2e-3) ** 2 / 5
    assert_within(found, second_moment(40))
    with pytest.warns(RuntimeWarning, match="cap on paths"):
        assert cyem.expectation(STOCK, square, paths=3000, **options).paths == 2048


@pytest.mark.parametrize(
    ("sampling", "system"), [*SYSTEMS.items(), ("walsh", "four-point+gaussian")]
)
def test_extrapolation_and_antithetic_pairs(sampling, system):
    options = {"steps": 3, "paths": 2**15, "seed": 0, "sampling": sampling, "system": system}
    found = cyem.expectation(STOCK, square, extrapolate=True, antithetic=True, **options)
    assert_within(found, 2 * second_moment(6) - second_moment(3))
    assert abs(found.bias - 2 * (second_moment(3) - second_moment(6))) < 4 * found.bias_stderr


@each_sampling
def test_every_backend_takes_the_same_increments_on_an_uneven_grid(sampling, backend):
    grid = np.linspace(0, 1, 12) ** 2
    options = {"grid": grid, "paths": 300, "seed": 2, "sampling": sampling}
    dw = cyem.increments(SYSTEMS[sampling], 1, **options)
    expected = np.prod(1 + 0.3 * np.diff(grid)[:, None, None] + 0.4 * dw, axis=0)
    assert_close(cyem.simulate(STOCK, **options), expected)


@each_sampling
def test_an_own_step(sampling):
    implicit = SDE(1.0, step=lambda t, x, h, dw: (x + dw) / (1 + h))
    found = cyem.expectation(implicit, square, steps=4, paths=2**12, seed=0, sampling=sampling)
    assert_within(found, 0.64**4 + sum(0.25 * 0.64**k for k in range(1, 5)), 1e-14)


@each_sampling
@pytest.mark.parametrize("span", [{"steps": 50}, {"dt": 1 / 50, "t_end": np.inf}])
def test_paths_keep_their_noise_when_others_exit(monkeypatch, sampling, span):
    monkeypatch.setattr("cyem._streams.nets.STEPS_WITHOUT_END", 25)
    sde = SDE(np.zeros(2), None, 1.0, jumps=cyem.Jumps(1.0, 0.1))
    options = {"paths": 600, "seed": 0, "sampling": sampling, "system": SYSTEMS[sampling], **span}
    options["track"] = {"out": cyem.Exit(lambda t, x: 0.8 - x @ x)}
    compiled = cyem.sample(sde, lambda x, out: np.append(x, out.time), **options)
    assert np.ptp(compiled[:, 2]) > 0.8
    monkeypatch.setattr("cyem._analysis.backends._fastest", lambda half, reasons: "numpy")
    assert_close(cyem.sample(sde, lambda x, out: np.append(x, out.time), **options), compiled, 1e-9)


@each_sampling
def test_gradients_run_back_over_the_same_increments(monkeypatch, sampling):
    monkeypatch.setattr("cyem._runtime.backward.TAPE_BYTES", 1)  # so that checkpoints are used
    options = {"steps": 37, "paths": 512, "seed": 3, "sampling": sampling}
    factors = 1 + 0.3 / 37 + 0.4 * cyem.increments(SYSTEMS[sampling], 1, **options)
    expected = np.mean(2 * factors.prod(axis=0) ** 2 * (1 / factors).mean(axis=0))
    found = cyem.gradient(STOCK, square, wrt="rate", **options)
    assert (found.mean, found.sampling) == (pytest.approx(expected, rel=1e-11), sampling)


def test_threads_and_workers_change_no_bits():
    with ProcessPoolExecutor(2) as processes, ThreadPoolExecutor(2) as threads:
        ways = [{"threads": 1}, {"threads": 2}, {"executor": threads}, {"executor": processes}]
        for sampling in SYSTEMS:
            options = {"steps": 50, "paths": 20_000, "seed": 0, "sampling": sampling}
            runs = [cyem.expectation(*cyem.paper.case(2, 5), **options, **way) for way in ways]
            assert len({(run.mean, run.stderr) for run in runs}) == 1


@each_sampling
def test_memory_does_not_grow_with_paths(sampling):
    peaks = []
    for paths in (2**21, 2**23):
        tracemalloc.start()
        cyem.expectation(*cyem.paper.case(1, 1), steps=1, paths=paths, seed=0, sampling=sampling)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@each_sampling
def test_a_million_dimensions(sampling):
    model = cyem.paper.case(3, 2**20)
    assert_within(cyem.expectation(*model, steps=2, paths=16, seed=0, sampling=sampling), 1)


def test_convergence_compares_the_systems_that_the_sampling_serves():
    study = cyem.convergence(STOCK, square, steps=[2, 4], paths=256, seed=0, sampling="walsh")
    assert study.systems == ("rademacher", "four-point")
    assert {estimate.sampling for estimate in study.estimates.values()} == {"walsh"}


@pytest.mark.parametrize(
    ("sde", "options", "message"),
    [
        (WALK, {"sampling": "walsh", "system": "gaussian"}, "use sampling='sobol'"),
        (WALK, {"sampling": "sobol", "system": "rademacher"}, "use sampling='walsh'"),
        (WALK, {"sampling": "walsh", "system": "haar"}, "use sampling='independent'"),
        (WALK, {"sampling": "sobel"}, "sampling must be"),
        (SDE(0.0, noise=lambda t, x, dw: abs(dw)), {"sampling": "walsh"}, "not linear in dw"),
    ],
)
def test_what_cannot_be_right_is_refused(sde, options, message):
    with pytest.raises(ValueError, match=message):
        cyem.expectation(sde, square, steps=4, paths=40, **options)
