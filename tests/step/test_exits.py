import math

import numpy as np
import pytest
from scipy.stats import norm

import cyem
from cyem import Exit, Maximum, Minimum
from tests.reference import assert_close, assert_within, discretised

pytestmark = pytest.mark.usefixtures("few_steps", "in_numpy")

BROWNIAN = cyem.SDE(0.0, diffusion=1.0)


def outcome(x, hit):
    return np.stack([x[0], 1.0 * hit.happened, hit.time])


def exits(sde, level, times=None, **options):
    """Rows for the first coordinate, for whether the exit happened, and for its time."""
    run = {"steps": 8, "paths": 64, "seed": 0, **options}
    return np.moveaxis(
        cyem.sample(sde, outcome, track={"hit": Exit(level, times=times)}, **run), -1, 0
    )


class Untouched:
    """Never lets a touch happen, so that a step leaves its chance in the path's arrays."""

    def __init__(self, dw):
        self.dw = np.array([dw])

    def uniform(self, stream, shape=(), counter=None):
        return 2.0

    def rarely(self, condition, yes, no):
        return np.where(condition, yes() if np.any(condition) else no, no)


def enumerated_mean(x0, drift, steps):
    """E X_T on survival above 0, over every sequence of signs. The tree recombines."""
    given = {"track": {"hit": Exit(lambda t, x: x)}, "steps": steps}
    step_function, a = (
        discretised(cyem.SDE(x0, drift, 1.0), np.sum, **given).step_function,
        steps**-0.5,
    )
    blank, masses = (
        {name: np.zeros(shape) for name, shape in step_function.shapes.items()},
        {0: 1.0},
    )
    for step in range(steps):
        before, masses = masses, {}
        for place, mass in before.items():
            arrays = {**blank, "x": np.array([x0 + drift * step / steps + a * place])}
            for sign in (1, -1):
                new = step_function.advance(step, arrays, Untouched(sign * a))
                if not new[step_function.ended]:
                    kept = mass / 2 * (1 - new["exit.risk"])
                    masses[place + sign] = masses.get(place + sign, 0) + kept
    return sum(mass * (x0 + drift + a * place) for place, mass in masses.items())


@pytest.mark.parametrize(("x0", "drift"), [(0.37, 0.8), (0.61, -0.7)])
def test_the_error_is_of_order_one_by_enumeration(x0, drift):
    def positive_part(mean):
        return mean * norm.cdf(mean) + norm.pdf(mean)

    true = positive_part(x0 + drift) - math.exp(-2 * drift * x0) * positive_part(drift - x0)
    # The constant wanders with the boundary's place on the lattice. At order 1/2 it would grow.
    for steps in (4, 16, 48):
        assert abs(enumerated_mean(x0, drift, steps) - true) * steps < 0.25


@pytest.mark.parametrize("system", ["rademacher", "gaussian"])
@pytest.mark.usefixtures("compiled")
def test_gamblers_ruin_ends_on_the_boundary(system):
    run = {"dt": 1 / 64, "steps": None, "t_end": np.inf, "paths": 8192, "system": system}
    x, happened, time = exits(BROWNIAN, lambda t, x: np.stack([x[0] + 0.3, 0.8 - x[0]]), **run)
    assert happened.all()
    assert ((x <= -0.3) | (x >= 0.8)).all()
    assert_close(x, np.where(x > 0, 0.8, -0.3), 1e-9)
    assert abs(x.mean()) < 4 * x.std() / 90
    assert abs(time.mean() - 0.24) < 4 * time.std() / 90 + (system == "gaussian") * 0.25 / 64


def test_of_several_exits_only_the_first_happens():
    track = {"up": Exit(lambda t, x: 0.8 - x), "down": Exit(lambda t, x: x + 0.3)}

    def f(x, up, down):
        return np.stack([x[0], 1.0 * up.happened, 1.0 * down.happened, up.time, down.time])

    x, up, down, *times = cyem.sample(BROWNIAN, f, track=track, steps=8, paths=64, seed=0).T
    joined = exits(BROWNIAN, lambda t, x: np.stack([0.8 - x[0], x[0] + 0.3]))
    assert_close([x, up + down, np.minimum(*times)], joined)
    assert np.array_equal([up, down], [x >= 0.8, x <= -0.3])
    assert (np.maximum(*times) == 1).all()


@pytest.mark.usefixtures("compiled")
def test_a_corner():
    """The mean exit time from the centre of a square of side 2, by its Fourier series."""
    odd = np.arange(1, 40, 2)
    true = 1 - 32 / np.pi**3 * np.sum((-1.0) ** (odd // 2) / (odd**3 * np.cosh(odd * np.pi / 2)))
    track = {"hit": Exit(lambda t, x: 1 - np.abs(x))}
    run = {"dt": 1 / 50, "t_end": np.inf, "paths": 16384, "seed": 0}
    found = cyem.expectation(
        cyem.SDE([0.0, 0.0], None, 1.0), lambda x, hit: hit.time, track=track, **run
    )
    assert_within(found, true, allowance=0.25 / 50)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("x0", [-1.0, 0.0])
def test_a_path_that_starts_outside_exits_at_once(x0):
    sde = cyem.SDE(x0, 1.0, lambda t, x: np.sqrt(x))
    found = exits(sde, lambda t, x: x, t_start=2.0, t_end=3.0, save_at=[2, 2.5, 3])
    assert ([x0, 1, 2] == found.T).all()


@pytest.mark.usefixtures("uncompiled")
def test_without_noise_the_exit_is_exact_and_nothing_is_touched():
    sde = cyem.SDE([1e-3, 0.0], [1.0, 0.0], [0.0, 1.0])
    assert not exits(sde, lambda t, x: x[0])[1].any()
    assert_close(exits(sde, lambda t, x: 0.301 - x[0]).T, [[0.301, 1, 0.3]] * 64, 1e-9)


@pytest.mark.parametrize("far", [1e3, np.inf])
def test_a_barrier_that_is_lifted_ends_no_path(far):
    lifted = exits(BROWNIAN, lambda t, x: np.where(t <= 0.5, x + 0.5, far), system="rademacher")
    early = exits(BROWNIAN, lambda t, x: x + 0.5, t_end=0.5, steps=4, system="rademacher")
    assert np.array_equal(lifted[1], early[1])
    assert 0 < early[1].mean() < 1


@pytest.mark.usefixtures("uncompiled")
def test_given_times_are_the_only_ones_looked_at():
    times = [0.25, 0.75, 1.0]
    states = cyem.simulate(BROWNIAN, steps=8, paths=64, seed=0, save_at=times, system="gaussian")[
        ..., 0
    ]
    first = np.where((states > 0.1).any(axis=0), (states > 0.1).argmax(axis=0), 2)
    x = states[first, range(64)]
    expected = [x, x > 0.1, np.take(times, first)]
    assert_close(exits(BROWNIAN, lambda t, x: 0.1 - x, times, system="gaussian"), expected)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "change", [{"jumps": cyem.Jumps(2.0, -5.0)}, {"after_step": lambda t, x: x - 5.0 * (t == 0.5)}]
)
def test_a_leap_across_the_boundary_ends_where_it_lands(change):
    x, happened, _ = exits(cyem.SDE(1.0, **change), lambda t, x: x)
    assert happened.any()
    assert np.array_equal(x, np.where(happened, -4, 1))


def test_a_leap_away_from_the_boundary_touches_nothing():
    sde = cyem.SDE(1.0, diffusion=0.01, jumps=cyem.Jumps(2.0, 100.0))
    assert not exits(sde, lambda t, x: x)[1].any()


def test_a_save_gives_what_a_run_to_that_time_does():
    saved = exits(BROWNIAN, lambda t, x: x + 0.5, save_at=[0.5, 1])
    assert_close(saved[:, 0], exits(BROWNIAN, lambda t, x: x + 0.5, t_end=0.5, steps=4))


@pytest.mark.usefixtures("compiled")
def test_a_wall_can_be_the_boundary_or_face_it():
    walled = cyem.SDE(0.3, diffusion=1.0, reflect=(0, np.inf))
    free = cyem.SDE(0.3, diffusion=1.0)
    assert_close(exits(walled, lambda t, x: x)[1], exits(free, lambda t, x: x)[1])
    run = {"dt": 1 / 64, "steps": None, "t_end": np.inf, "paths": 4096}
    time = exits(walled, lambda t, x: 1 - x, **run)[2]
    assert abs(time.mean() - 0.91) < 4 * time.std() / 64


def test_extremes_agree_with_the_exit():
    track = {
        "hit": Exit(lambda t, x: 0.6 - x),
        "top": Maximum(lambda t, x: x[0]),
        "low": Minimum(lambda t, x: -2 * x[0]),
    }

    def f(x, hit, top, low):
        return np.stack([1.0 * hit.happened, top, low])

    happened, top, low = cyem.sample(BROWNIAN, f, track=track, steps=16, paths=4096, seed=0).T
    assert np.array_equal(happened, top >= 0.6)
    assert top.max() < 0.6 + 1e-9
    assert_close(low, -2 * top)


@pytest.mark.usefixtures("uncompiled")
def test_happened_is_a_boolean():
    def f(x, hit):
        ways = ~hit.happened, 1 - hit.happened, np.where(hit.happened, 0, 1)
        return np.stack([1.0 * way for way in ways])

    track = {"hit": Exit(lambda t, x: x + 0.5)}
    found = cyem.sample(BROWNIAN, f, track=track, steps=8, paths=64, seed=0)
    assert (1 - exits(BROWNIAN, lambda t, x: x + 0.5)[1] == found.T).all()
    with pytest.raises(TypeError, match=r"use its \.happened"):
        cyem.sample(BROWNIAN, lambda x, hit: 1.0 if hit else 0.0, track=track, steps=8, paths=1)


@pytest.mark.parametrize("backend", ["compiled", "numpy", "python"])
def test_errors_name_their_cause(backend, use):
    use(backend)
    with pytest.raises(RuntimeError, match="had not exited by t=10, at the limit of 100 steps"):
        exits(BROWNIAN, lambda t, x: np.sqrt(x + 100) - 0.1, t_end=np.inf, dt=0.1, steps=100)
    with pytest.raises(cyem.NonFiniteError, match=r"level of track\['hit'\] became NaN"):
        exits(BROWNIAN, lambda t, x: np.sqrt(x + 0.2) - 0.1)


def test_a_run_without_an_end_needs_an_exit_that_can_end_it():
    with pytest.raises(ValueError, match="needs an Exit in track"):
        cyem.simulate(BROWNIAN, t_end=np.inf, dt=0.1, paths=1)
    with pytest.raises(ValueError, match="needs an Exit without times"):
        exits(BROWNIAN, lambda t, x: 1 - x, [1.0], t_end=np.inf, dt=0.1, steps=None)


@pytest.mark.parametrize("level", [lambda t, x: x > 1, lambda t, x: np.all(x < 1)])
def test_a_boolean_level_is_refused(level):
    with pytest.raises(TypeError, match="gave a boolean"):
        exits(BROWNIAN, level)


def test_a_library_function_is_not_handed_the_outcome():
    run = {"track": {"hit": Exit(lambda t, x: 1 - x)}, "steps": 8, "paths": 16, "seed": 0}
    assert_close(cyem.sample(BROWNIAN, np.sum, **run), cyem.sample(BROWNIAN, lambda x: x[0], **run))
