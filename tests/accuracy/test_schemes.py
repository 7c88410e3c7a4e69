"""Orders are measured on one step, over every outcome of its draws."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import linalg

import cyem
from tests.reference import assert_close, assert_within, discretised

SMALL, LARGE = math.sqrt(1 - math.sqrt(2 / 3)), math.sqrt(1 + math.sqrt(6))
FOUR_POINT = {SMALL: 3 / 8, -SMALL: 3 / 8, LARGE: 1 / 8, -LARGE: 1 / 8}
SIGNS = {1.0: 0.5, -1.0: 0.5}

# Each model is dY = A Y dt + sum of B_r Y dW_r in other variables, so its moments are known.
Y0, A = np.array([1.0, 1.5]), np.array([[-0.5, 0.4], [0.3, 0.2]])
OWN = np.array([np.diag([0.7, 0]), np.diag([0, -0.5])])
MIXED = np.array([[[0.3, 0.5], [-0.2, 0.1]], [[-0.1, 0.2], [0.6, 0.4]]])
MONOMIALS = [(0,), (1,), (0, 1), (1, 1), (0, 0, 1), (0, 1, 1, 1)]


def moment(matrices, indices, t):
    def acting(matrix):
        factors = lambda k: [matrix if j == k else np.eye(2) for j in range(len(indices))]  # noqa: E731
        return sum(functools.reduce(np.kron, factors(k)) for k in range(len(indices)))

    generator = acting(A) + sum(acting(b) @ acting(b) - acting(b @ b) for b in matrices) / 2
    start = functools.reduce(np.kron, [Y0] * len(indices))
    return (linalg.expm(t * generator) @ start).reshape([2] * len(indices))[indices]


def model(kind, calculus):
    """The SDE, its matrices, and Y as a function of its state."""
    matrices = {"general": MIXED, "one noise": MIXED[:1]}.get(kind, OWN)
    chain = A - sum(b @ b for b in matrices) / 2
    own, ito = np.array([0.7, -0.5]), 0.5 * (calculus == "ito")
    if kind == "diagonal":  # x = Y^2

        def drift(t, x):
            return 2 * np.sqrt(x) * (chain @ np.sqrt(x)) + ito * 4 * own**2 * x

        return (
            cyem.SDE(Y0**2, drift, lambda t, x: 2 * own * x, calculus=calculus),
            matrices,
            np.sqrt,
        )

    def columns(t, x):  # x = log Y
        return np.stack([b @ np.exp(x) for b in matrices], 1) / np.exp(x)[:, None]

    def drift(t, x):
        if calculus == "ito":
            return A @ np.exp(x) / np.exp(x) - (columns(t, x) ** 2).sum(axis=1) / 2
        return chain @ np.exp(x) / np.exp(x)

    diffusion = (lambda t, x: own) if kind == "additive" else columns
    return cyem.SDE(np.log(Y0), drift, diffusion, calculus=calculus), matrices, np.exp


class Outcome:
    rarely = None  # these steps have no rare branch

    def __init__(self, dw, extra):
        self.dw, self.extra = np.array(dw), list(extra)

    def uniform(self, stream, shape=()):
        return np.reshape([self.extra.pop() for _ in range(math.prod(shape))], shape)


def local_order(kind, calculus, scheme, law):
    sde, matrices, to_y = model(kind, calculus)
    errors = []
    for steps in (256, 512):
        step_function, means = discretised(sde, steps=steps, scheme=scheme).step_function, 0
        arrays = {**dict.fromkeys(step_function.shapes, 0.0), "x": sde.x0}
        for units in itertools.product(law, repeat=len(matrices)):
            for extra in itertools.product([0.25, 0.75], repeat=3):
                draws = Outcome(np.array(units) / steps**0.5, extra)
                y = to_y(step_function.advance(0, arrays, draws)["x"])
                chance = math.prod(law[unit] for unit in units) / 8
                means = means + chance * np.array([y[list(m)].prod() for m in MONOMIALS])
        errors.append(np.abs(means - [moment(matrices, m, 1 / steps) for m in MONOMIALS]).max())
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("kind", ["additive", "diagonal", "one noise", "general"])
@pytest.mark.parametrize(
    ("scheme", "law", "order"),
    [("euler", SIGNS, 1), ("sk-rock", SIGNS, 1), ("weak2", FOUR_POINT, 2), ("weak2", SIGNS, 1)],
    ids=["euler", "sk-rock", "weak2", "weak2 on signs"],
)
def test_one_step_errs_at_one_more_than_the_order(kind, calculus, scheme, law, order):
    assert local_order(kind, calculus, scheme, law) == pytest.approx(order + 1, abs=0.06)


def test_weak2_keeps_its_order_when_the_terms_move_with_time():
    sde, errors = cyem.SDE(1.0, lambda t, x: np.cos(3 * t) * x + (t >= 0.5) * x), []
    for steps in (32, 64):
        step_function, arrays = (
            discretised(sde, steps=steps, scheme="weak2").step_function,
            {"x": np.ones(1)},
        )
        for step in range(steps):
            arrays = step_function.advance(step, arrays, Outcome([0.0], []))
        errors.append(arrays["x"][0] - math.exp(math.sin(3) / 3 + 0.5))
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    ("terms", "structure"),
    [
        ({"diffusion": np.ones((3, 2))}, "additive"),
        ({"noise": lambda t, x, dw: t * np.roll(dw, 1)}, "additive"),
        ({"diffusion": lambda t, x: np.sin(x) * [1, 2, 3]}, "diagonal"),
        ({"diffusion": lambda t, x: np.array([x[0] ** 2, 1.0, t * x[2]])}, "diagonal"),
        ({"noise": lambda t, x, dw: x[::-1] * dw[0], "noise_dim": 1}, "diagonal"),
        ({"diffusion": lambda t, x: np.array([x[0] * x[1], x[1], x[2]])}, "general"),
        ({"diffusion": lambda t, x: x - x.mean()}, "general"),
        ({"diffusion": lambda t, x: x[0]}, "general"),
        ({"noise": lambda t, x, dw: x * dw[::-1]}, "general"),
        ({"diffusion": lambda t, x: np.frombuffer(np.sin(x).tobytes())}, "general"),
    ],
)
def test_only_proved_structure_is_used(terms, structure):
    found = discretised(cyem.SDE([1.0, 2.0, 3.0], **terms), steps=4, scheme="weak2")
    assert found.request.decisions.noise_structure == structure


@pytest.mark.parametrize(
    ("kind", "calculus", "scheme"),
    [
        ("general", "ito", "weak2"),
        ("diagonal", "stratonovich", "weak2"),
        ("general", "stratonovich", "sk-rock"),
    ],
)
def test_every_backend_reaches_the_moments(backend, kind, calculus, scheme):
    sde, matrices, to_y = model(kind, calculus)
    options = {"steps": 4, "t_end": 1 / 32, "scheme": scheme, "seed": 0}
    paths = 128 if backend == "python" else 2**15
    found = cyem.expectation(sde, lambda x: to_y(x).prod(), paths=paths, **options)
    assert (found.backend, found.scheme) == (backend, scheme)
    assert_within(found, moment(matrices, (0, 1), 1 / 32), 0.001 * (scheme != "weak2"))


@pytest.mark.usefixtures("in_numpy")
class TestNeverSilentlyOrderOne:
    MANY = cyem.SDE(np.ones(20), lambda t, x: x, lambda t, x: 0.1 * x.mean())

    def test_many_noises_are_extrapolated(self):
        found = cyem.expectation(self.MANY, np.mean, steps=8, paths=4096, scheme="weak2", seed=0)
        assert_within(found, 2 * (1 + 1 / 16) ** 16 - (1 + 1 / 8) ** 8)
        assert found.bias_stderr < found.stderr / 5

    def test_and_refused_for_single_paths(self):
        with pytest.raises(ValueError, match="order 2 with 20 noises"):
            cyem.simulate(self.MANY, steps=8, paths=4, scheme="weak2")

    @pytest.mark.parametrize("noise", [lambda t, x, dw: dw**3, lambda t, x, dw: dw + 0.01])
    def test_nonlinear_noise(self, noise):
        with pytest.raises(ValueError, match="linear in dw"):
            cyem.simulate(cyem.SDE(0.0, noise=noise), steps=8, paths=4, scheme="weak2")

    @pytest.mark.parametrize(
        ("change", "system"), [({}, "rademacher"), ({"reflect": (0, 2)}, "auto")]
    )
    def test_signs_and_walls(self, change, system):
        sde = cyem.SDE(1.0, diffusion=1.0, **change)
        with pytest.warns(cyem.BiasWarning, match="only order 1"):
            cyem.simulate(sde, steps=8, paths=4, scheme="weak2", system=system)


@pytest.mark.usefixtures("in_numpy")
@pytest.mark.parametrize("scheme", ["euler", "weak2"])
def test_four_point_extrapolation_shares_its_noise(scheme):
    sde, order = cyem.SDE(1.0, lambda t, x: -x, 1.0), 1 + (scheme == "weak2")
    options = {"paths": 10**5, "system": "four-point", "scheme": scheme, "seed": 0}
    found = cyem.expectation(sde, np.square, steps=4, extrapolate=True, **options)
    assert found.variance < 1.1 * cyem.expectation(sde, np.square, steps=4, **options).variance

    def exact(steps):
        h = 1 / steps
        decay, noise = (
            ((1 - h) ** 2, h) if order == 1 else ((1 - h + h * h / 2) ** 2, h * (1 - h / 2) ** 2)
        )
        return decay**steps + noise * (1 - decay**steps) / (1 - decay)

    assert abs(found.bias - (exact(4) - exact(8)) / (1 - 0.5**order)) < 4 * found.bias_stderr


@pytest.mark.usefixtures("in_numpy")
class TestSkRock:
    def test_a_stiff_linear_step_is_the_chebyshev_polynomial(self):
        rates, k = np.array([1.0, 300.0, 4000.0]), 16  # the fewest stages for 1.2 times 400
        found = cyem.simulate(
            cyem.SDE(np.ones(3), lambda t, x: -rates * x), steps=10, paths=1, scheme="sk-rock"
        )
        chebyshev, w0 = np.polynomial.Chebyshev.basis(k), 1 + 0.05 / k**2
        w1 = chebyshev(w0) / chebyshev.deriv()(w0)
        assert_close(found[0], (chebyshev(w0 - w1 * rates / 10) / chebyshev(w0)) ** 10, 1e-10)

    @pytest.mark.parametrize("strength", [60, 150])
    def test_stages_follow_a_stiffness_that_few_paths_meet(self, strength):
        def drift(t, x):
            return np.array([0.0, -(1 + strength * (x[0] > 1.9)) * x[1]])

        sde = cyem.SDE(lambda rng: np.array([rng.normal(), 1.0]), drift)
        states = cyem.simulate(sde, steps=4, paths=512, scheme="sk-rock", seed=0, t_end=2)
        assert 0 < np.mean(states[:, 0] > 1.9) < 0.1
        assert np.abs(states[:, 1]).max() < 1

    def test_a_drift_that_jumps_does_not_call_for_ever_more(self):
        sde = cyem.SDE(0.0, lambda t, x: -np.sign(x), 1.0)
        found = cyem.expectation(
            sde, np.abs, steps=64, paths=20_000, t_end=8, scheme="sk-rock", seed=0
        )
        assert_within(found, 0.5, 0.08)

    def test_refusals(self):
        sde = cyem.SDE(1.0, lambda t, x: -1e9 * x, 1.0)
        with pytest.raises(ValueError, match=r"stages.*at least steps=9\d\d\d"):
            cyem.simulate(sde, steps=10, paths=1, scheme="sk-rock")
        with pytest.raises(ValueError, match="extrapolate cannot"):
            cyem.expectation(sde, np.sum, steps=10, paths=2, scheme="sk-rock", extrapolate=True)
