"""`linear=` and the exponential scheme, against closed forms and plain loops."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, sparse

import cyem
from cyem._analysis import stability
from cyem._analysis.discretise import discretise
from cyem._analysis.linear_term import with_exponential
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._model.linear import Matrix
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.python_loop import PlainDraws
from cyem._runtime.sampler import unreported
from cyem._step.schemes import propagators
from tests.reference import assert_close, assert_within

RATES = (np.pi * np.arange(1, 9)) ** 2
OSCILLATOR = np.array([[0, 1], [-25, -0.2]])
LINEARS = {
    "scalar": -3.0,
    "diagonal": np.array([-40.0, 0.0, 0.5]),
    "complex": np.array([-40 + 9j, 5j, 0]),
    "symmetric": np.array([[-2.0, 1, 0], [1, -2, 1], [0, 1, -2]]),
    "rotating": np.array([[0, 1, 0], [-25, -0.2, 0], [1, 0, -3]]),
    "defective": np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
    "sparse": sparse.diags_array([[-9.0, -9, -9], [9.0, 9]], offsets=[0, 1]),
    "complex matrix": -1j * np.array([[1, 2j, 0], [-2j, 0, 1], [0, 1, 3]]),
    "complex sparse": sparse.csr_array(np.array([[-1, 2j, 0], [1j, 0, 1], [0, 0, -3]])),
}


def energy(u):
    return (np.abs(u) ** 2).sum()


def as_matrix(linear):
    linear = linear.toarray() if sparse.issparse(linear) else np.asarray(linear)
    return linear if linear.ndim == 2 else linear * np.eye(3)


def start_for(linear):
    return np.array([1.0, -0.5, 0.3]).astype(np.result_type(as_matrix(linear), float))


def variances(rates, t=1.0):
    return -np.expm1(-2 * rates * t) / (2 * rates)


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize("name", LINEARS)
class TestEveryKindOfLinearTerm:
    def test_is_exact_with_a_constant_drift(self, name):
        linear, push = LINEARS[name], np.array([0.5, 2.0, -1.0])
        x0, whole = start_for(linear), np.block([[as_matrix(linear), push[:, None]], [np.zeros(4)]])
        found = cyem.simulate(cyem.SDE(x0, push, linear=linear), steps=2, paths=1, t_end=3)
        assert_close(found[0], (linalg.expm(3 * whole) @ [*x0, 1])[:3])

    def test_is_exact_on_an_uneven_grid(self, name, monkeypatch):
        linear, x0 = LINEARS[name], start_for(LINEARS[name])
        grid = np.array([0, 1e-9, 0.1, 0.2, 1.7, 2])
        true = [linalg.expm(t * as_matrix(linear)) @ x0 for t in grid]
        for few in (2**14, 0):  # from tables, and in the eigenbasis
            monkeypatch.setattr(propagators, "_FEW_ENTRIES", few)
            found = cyem.simulate(cyem.SDE(x0, linear=linear), grid=grid, save_at="steps", paths=1)
            assert_close(found[:, 0], true)

    def test_has_order_one(self, name):
        def rest(t, x):
            return np.cos(3 * t) - x[::-1] ** 2 / 4

        linear, x0 = LINEARS[name], start_for(LINEARS[name])
        true = integrate.solve_ivp(
            lambda t, x: as_matrix(linear) @ x + rest(t, x), (0, 1), x0, rtol=1e-9, atol=1e-11
        ).y[:, -1]
        sde = cyem.SDE(x0, rest, linear=linear)
        coarse, fine = (cyem.simulate(sde, steps=n, paths=1)[0] - true for n in (128, 256))
        assert np.log2(linalg.norm(coarse) / linalg.norm(fine)) == pytest.approx(1, abs=0.05)

    @pytest.mark.parametrize("scheme", ["euler", "weak2", "sk-rock"])
    def test_other_schemes_add_it_to_the_drift(self, name, scheme):
        linear, x0 = LINEARS[name], start_for(LINEARS[name])
        matrix, run = as_matrix(linear), {"steps": 64, "paths": 3, "seed": 1, "t_end": 0.2}
        apart = cyem.SDE(x0, lambda t, x: np.sin(x), 0.3, linear=linear)
        joined = cyem.SDE(x0, lambda t, x: matrix @ x + np.sin(x), 0.3)
        assert_close(*(cyem.simulate(sde, scheme=scheme, **run) for sde in (apart, joined)))


@pytest.mark.parametrize("linear", [-RATES, -RATES + 1j * RATES[::-1]], ids=["real", "complex"])
def test_a_step_is_the_formula_on_normals(linear, backend):
    x0, h = np.ones(8, linear.dtype), 0.25
    sde = cyem.SDE(x0, lambda t, x: t - x[::-1] / 2, lambda t, x: 1 + x / 2, linear=linear)
    x, z = np.tile(x0, (5, 1)), h * linear
    for step, dw in enumerate(cyem.increments("gaussian", 8, steps=4, paths=5, seed=3)):
        spread = np.sqrt(np.expm1(2 * z.real) / (2 * z.real)) * np.exp((z - z.real) / 2)
        drift = step * h - x[:, ::-1] / 2
        x = np.exp(z) * x + h * np.expm1(z) / z * drift + spread * (1 + x / 2) * dw
    assert_close(cyem.simulate(sde, steps=4, paths=5, seed=3), x)


@pytest.mark.parametrize("name", ["complex", "rotating", "defective"])
def test_an_uneven_grid_is_its_steps_one_by_one(name):
    linear, x0, grid = LINEARS[name], start_for(LINEARS[name]), np.array([0, 0.01, 0.3, 0.35])
    sde = cyem.SDE(x0, lambda t, x: t - x**2, lambda t, x: 1 + x / 2, linear=linear)
    x = np.tile(x0, (5, 1))
    normals = 3**0.5 * cyem.increments("gaussian", 3, steps=3, paths=5, seed=3)
    for t, h, normal in zip(grid, np.diff(grid), normals, strict=False):
        state, drift, noise = propagators.of_matrix(Matrix(as_matrix(linear)), h)
        x = x @ state.T + (t - x**2) @ drift.T + ((1 + x / 2) * h**0.5 * normal) @ noise.T
    assert_close(cyem.simulate(sde, grid=grid, paths=5, seed=3), x)


def test_one_step_gives_linear_modes_their_law():
    rates = (np.pi * np.arange(1, 1025)) ** 2
    sde, true = cyem.SDE(np.zeros(1024), None, 1.0, linear=-rates), variances(rates)
    found = cyem.expectation(sde, lambda u: u[::93] ** 4, steps=1, paths=4000, seed=0)
    assert (found.scheme, found.system, found.backend) == ("exponential", "gaussian", "compiled")
    assert_within(found, 3 * true[::93] ** 2)


def test_sobol_points_serve_it_and_walsh_functions_only_if_asked_for_signs():
    sde, run = cyem.SDE(np.zeros(8), None, 1.0, linear=-RATES), {"steps": 2, "paths": 4096}
    found = cyem.expectation(sde, energy, sampling="sobol", extrapolate=True, seed=0, **run)
    assert_within(found, variances(RATES).sum())
    with pytest.raises(ValueError, match="two values each"):
        cyem.expectation(sde, energy, sampling="walsh", **run)
    found = cyem.expectation(sde, energy, sampling="walsh", system="rademacher", seed=0, **run)
    assert_within(found, variances(RATES).sum(), 1e-12)


def stationary_covariance(matrix, sigma, h):
    factors = propagators.of_matrix(Matrix(matrix), h)
    kick = factors.noise @ sigma
    return linalg.solve_discrete_lyapunov(factors.state, h * kick @ kick.T)


def test_a_lightly_damped_oscillator_keeps_its_variance_at_a_long_step():
    sigma = np.array([0, 0.4**0.5])
    covariance = stationary_covariance(OSCILLATOR, np.diag(sigma), 0.1)
    np.testing.assert_allclose(np.diag(covariance), [1 / 25, 1], rtol=1e-3)
    sde = cyem.SDE([0.0, 0.0], None, sigma, linear=OSCILLATOR)
    found = cyem.expectation(sde, lambda x: x[1] ** 2, dt=0.1, t_end=100, paths=40_000, seed=0)
    assert_within(found, 1.0)


@pytest.mark.parametrize(
    "matrix",
    [
        np.array([[-2.0, 1], [0, -2]]),
        np.array([[0.0, 1], [-4, -4]]),
        np.kron(np.eye(2), OSCILLATOR) + np.eye(4, k=2),
    ],
    ids=["Jordan block", "critical damping", "resonance"],
)
def test_a_defective_matrix_has_order_two_under_additive_noise(matrix):
    sigma = np.eye(len(matrix))[:, -1:]
    true = linalg.solve_continuous_lyapunov(matrix, -sigma @ sigma.T)
    errors = [linalg.norm(stationary_covariance(matrix, sigma, h) - true) for h in (0.01, 0.005)]
    assert np.log2(errors[0] / errors[1]) > 1.9


def test_a_fast_mode_beside_a_defective_block_keeps_its_variance():
    matrix = linalg.block_diag([[-1.0, 1], [0, -1]], -1e6)
    assert stationary_covariance(matrix, np.eye(3), 0.1)[2, 2] == pytest.approx(0.5e-6)


@settings(max_examples=40)
@given(st.lists(st.integers(-3, 3), min_size=9, max_size=9), st.sampled_from([1e-9, 0.1, 2.0]))
def test_any_small_matrix_has_the_factors_of_expm(entries, h):
    matrix = np.reshape(entries, (3, 3)) + np.eye(3, k=2) * 7.0
    whole = linalg.expm(h * np.block([[matrix, np.eye(3)], [np.zeros((3, 6))]]))
    factors = propagators.of_matrix(Matrix(matrix), h)
    assert_close(factors.state, whole[:3, :3], 1e-8)
    assert_close(factors.drift, whole[:3, 3:], 1e-8)
    if h < 1e-3:
        assert_close(factors.noise, np.eye(3), 1e-6)


@pytest.mark.parametrize(("calculus", "growth"), [("ito", -3.75), ("stratonovich", -3.5)])
def test_multiplicative_noise_has_weak_order_one(calculus, growth):
    sde = cyem.SDE(1.0, None, lambda t, x: 0.5 * x, linear=-2.0, calculus=calculus)
    points, weights = np.polynomial.hermite_e.hermegauss(8)

    def error(steps):
        request = request_for(sde, steps=steps)
        scheme = discretise(Program(request), request).step_function
        draws = [PlainDraws(np.array([p / steps**0.5]), None, 0) for p in points]
        ends = [scheme.advance(0, {"x": np.ones(1)}, each)["x"][0] for each in draws]
        return np.average(np.square(ends), weights=weights) ** steps - np.exp(growth)

    assert np.log2(error(256) / error(512)) > 0.95


def test_trackers_watch_the_exponential_step():
    sde = cyem.SDE(np.zeros(8), None, 1.0, linear=-RATES)
    track = {"total": cyem.Integral(lambda t, u: energy(u))}
    found = cyem.expectation(sde, lambda u, total: total, track=track, steps=4, paths=9000, seed=0)
    at_steps = [variances(RATES, t).sum() for t in np.linspace(0, 1, 5)]
    assert_within(found, integrate.trapezoid(at_steps, dx=0.25))


@pytest.mark.parametrize("kind", ["diagonal", "matrix", "found"])
def test_gradients_are_central_differences(kind):
    x0, rates = [0.4, 0.3, -0.2], np.array([2.0, 90.0, 900.0])

    def model(a, kind):
        def drift(t, u, a):
            return np.sin(a * u[::-1]) - (kind == "found") * rates * u - a * u

        linear = {"diagonal": -rates, "matrix": np.eye(3, k=1) - np.diag(rates)}.get(kind)
        return cyem.SDE(x0, drift, lambda t, u, a: a + u / 4, linear=linear, args={"a": a})

    run = {"steps": 4, "paths": 64, "seed": 2, "scheme": "exponential"}
    run["extrapolate"] = kind == "found"
    found = cyem.gradient(model(0.5, kind), energy, wrt="a", **run)
    same = "diagonal" if kind == "found" else kind  # with a's term in the remainder
    up, down = (cyem.expectation(model(a, same), energy, **run).mean for a in (0.5001, 0.4999))
    assert found.mean == pytest.approx((up - down) / 2e-4, rel=1e-6)


def request_for(sde, **options):
    return check_request(cyem.expectation, sde, energy, {"steps": 8, "seed": 0, **options})


def split(drift, x0, **options):
    """The rates that are found, and the fastest of the remainder's."""
    request = request_for(cyem.SDE(x0, drift, 1.0, args=options.pop("args", ())))
    request = request.changed(**options)
    program = Program(request)
    if (decided := with_exponential(program, request)) is None:
        return None
    rest = stability.spectrum_at_start(discretise(program, decided)).rates
    return decided.decisions.found_linear.rates, np.abs(rest).max()


def by_coordinate(t, u):
    return np.array([np.sin(u[i]) - RATES[i] * u[i] for i in range(8)])


@pytest.mark.parametrize(
    ("drift", "x0", "rates", "rest"),
    [
        (lambda t, u: -RATES * u + np.sin(u), np.zeros(8), -RATES, 1),
        (lambda t, u: np.sin(u) - 1e14 * RATES * u, np.full(8, 1.0), -1e14 * RATES, np.cos(1)),
        (lambda t, u: RATES * (np.cos(t) - u) + 2 * (u - u**3), np.zeros(8), 2 - RATES, 0),
        (lambda t, u: (1 - u) / 1e-3 + u.mean(), np.zeros((2, 3)), -1e3, 1),
        (lambda t, u: (1j - 1) * RATES * u + u.conj()[::-1], np.zeros(8, complex), None, 1),
        (lambda t, u: np.array([1e3 * (u[1] - u[0]), -u[1]]), np.zeros(2), [-1e3, -1], 0),
        (lambda t, u: (-RATES.reshape(2, 4) * u.reshape(2, 4)).ravel(), np.ones(8), -RATES, 0),
        (by_coordinate, np.zeros(8), -RATES, 1),
    ],
)
def test_a_stiff_diagonal_term_is_found_and_left_out_of_the_rates(drift, x0, rates, rest):
    found, fastest = split(drift, x0)
    np.testing.assert_allclose(found, (1j - 1) * RATES if rates is None else rates)
    assert fastest == pytest.approx(rest, abs=1e-3)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, u: -u + np.sin(u),
        lambda t, u: 1e3 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)),
        lambda t, u: 1e3 * (u.mean() - u),
        lambda t, u: -RATES * u[::-1],
        lambda t, u: -RATES * t * u,
        lambda t, u: 1e3 * (u - u**3),
    ],
)
def test_a_term_that_would_not_help_is_left(drift):
    assert split(drift, np.zeros(8)) is None


def test_a_rate_that_a_gradient_is_taken_in_is_left():
    options = {"args": {"a": 2.0}, "wrt": ("a",)}
    assert split(lambda t, u, a: -a * RATES * u, np.zeros(8), **options) is None


def test_a_rate_for_each_path_is_left():
    rates = {"a": cyem.PerPath([100.0, 900.0])}
    assert split(lambda t, u, a: -a * u, np.zeros(8), args=rates) is None


def test_an_impulse_acts_once_on_each_level():
    kick = cyem.Impulse([0, 0.5], lambda t, u: u + 1)
    sde = cyem.SDE(0.0, lambda t, u: -9 * u, 1e-9, impulses=kick)
    found = cyem.expectation(sde, np.sum, steps=2, paths=8, scheme="exponential", extrapolate=True)
    assert found.mean == pytest.approx(np.exp(-9) + np.exp(-4.5), abs=1e-7)


def stiff_drift(t, u):
    return np.sin(u) - RATES * u


def test_a_found_term_gives_the_numbers_of_a_given_one(backend):
    run = {"steps": 4, "paths": 5, "seed": 0, "scheme": "exponential"}
    found = cyem.simulate(cyem.SDE(np.ones(8), stiff_drift, 1.0), **run)
    given = cyem.SDE(np.ones(8), lambda t, u: np.sin(u), 1.0, linear=-RATES)
    assert_close(found, cyem.simulate(given, **run))


def level(sde, paths, **options):
    """The fine run and its difference from the coarse one, at each save."""
    request = request_for(sde, system="gaussian", extrapolate=True, **options)
    request = request._replace(f=None).decided(is_level=True)
    sampler = PathSampler(Program(request), request)
    sampler.fill(0, out := sampler.empty(paths), unreported)
    return np.split(out, 2)


@pytest.mark.parametrize("times", [{"steps": 4}, {"steps": None, "grid": [0, 0.25, 0.3, 1]}])
def test_levels_of_linear_modes_are_the_same_path(times, backend):
    sde = cyem.SDE(np.ones(8), 2.0, 1.0, linear=-RATES)
    fine, difference = level(sde, 9, save_at=[0.25, 1.0], **times)
    assert np.abs(difference).max() < 1e-14 < 1e-3 < fine.std(axis=1).min()


@pytest.mark.parametrize("kind", ["own", "shared", "tracked by a wall"])
def test_the_coarse_run_of_a_level_has_the_law_of_a_plain_run(kind):
    def diffusion(t, u):
        own = 1 + np.cos(3 * u) / 2
        return own[:, None] if kind == "shared" else own

    walls = (-5, 0.3) if "wall" in kind else None
    sde = cyem.SDE(
        np.zeros(2), lambda t, u: 3 * t - u**2, diffusion, linear=[-1.0, -20.0], reflect=walls
    )
    fine, difference = level(sde, 100_000, steps=2)
    runs = (fine - difference)[0], cyem.simulate(sde, steps=2, paths=100_000, seed=1)
    a, b = (np.c_[x, x**2, x.prod(axis=1)] for x in runs)
    assert np.all(np.abs(a.mean(0) - b.mean(0)) < 4 * np.sqrt((a.var(0) + b.var(0)) / len(a)))


def test_workers_give_the_same_bits():
    sde = cyem.SDE(np.ones(8), stiff_drift, 1.0)
    run = {"steps": 4, "paths": 3000, "seed": 0, "scheme": "exponential", "extrapolate": True}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = cyem.expectation(sde, energy, executor=pool, **run)
    assert there.mean == cyem.expectation(sde, energy, **run).mean


def test_a_tolerance_meets_the_energy_of_linear_modes():
    sde = cyem.SDE(np.zeros(8), None, 1.0, linear=-RATES)
    found = cyem.expectation(sde, energy, rtol=0.03, seed=0)
    assert found.scheme == "exponential"
    assert_within(found, variances(RATES).sum())


@pytest.mark.usefixtures("in_numpy")
def test_a_diagonal_matrix_may_have_any_size_and_is_read_at_each_run():
    linear = sparse.diags_array(np.linspace(-9, 0, 5000)).tocsr()
    sde = cyem.SDE(np.ones(5000), linear=linear)
    linear.data *= 2
    assert_close(cyem.simulate(sde, steps=1, paths=1)[0], np.exp(np.linspace(-18, 0, 5000)))


def test_a_large_matrix_is_refused_and_its_advice_works():
    laplacian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(2049, 2049))
    sde = cyem.SDE(np.ones(2049), linear=laplacian)
    with pytest.raises(ValueError, match=r"up to dim=2048; got 2049\. Use scheme='sk-rock'"):
        cyem.simulate(sde, steps=4, paths=1)
    assert cyem.simulate(sde, steps=4, paths=1, scheme="sk-rock")[0, 1000] == pytest.approx(1)


@pytest.mark.parametrize(
    ("linear", "error", "message"),
    [
        (np.ones(2), ValueError, r"linear has shape \(2,\), but .* \(3, 3\)"),
        (np.ones((3, 2)), ValueError, "linear has shape"),
        (1j, TypeError, "linear is complex, but x0 is real"),
        (np.nan, ValueError, "linear must be finite"),
        (lambda t, x: x, TypeError, "linear must be a constant"),
        ("fast", TypeError, "linear must be"),
    ],
)
def test_a_bad_linear_term_is_named(linear, error, message):
    with pytest.raises(error, match=message):
        cyem.SDE(np.zeros(3), linear=linear)
