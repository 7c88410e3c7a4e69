"""Integrals, averages and looks at given times, against NumPy on the stored paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cyem
from cyem import At, Average, Exit, Integral, Maximum, Minimum
from cyem._runtime.python_loop import PlainDraws
from cyem._streams.draws import path_keys
from tests.reference import assert_close, discretised

pytestmark = pytest.mark.usefixtures("few_steps", "in_numpy")

SDE = cyem.SDE([1.0, 0.5], lambda t, x: t - x, 0.7)
RUN = {"steps": 8, "t_start": 1.0, "t_end": 3.0, "paths": 5, "seed": 0, "system": "gaussian"}
TIMES = np.linspace(1, 3, 9)


def g(t, x):
    return np.sin(x) * t


def values():
    return g(TIMES[:, None, None], cyem.simulate(SDE, save_at=TIMES, **RUN))


def tracked(tracker, sde=SDE, **options):
    return cyem.sample(sde, lambda x, v: v, track={"v": tracker}, **{**RUN, **options})


def area(curve, start, end):
    """Of the broken line through the grid values."""
    knots = np.unique(np.clip([start, *TIMES], start, max(start, end)))
    heights = np.apply_along_axis(lambda column: np.interp(knots, TIMES, column), 0, curve)
    return np.trapezoid(heights, knots, axis=0)


@settings(max_examples=12)
@given(st.none() | st.sampled_from([0.0, 1.0, 1.1, 1.75, 2.9]) | st.floats(1.01, 2.99))
def test_integrals_and_averages_follow_the_trapezoid_rule_at_every_save(start):
    curve, first = values(), max(start or 1, 1)
    areas = np.array([area(curve, first, end) for end in TIMES])
    assert_close(tracked(Integral(g, start=start), save_at=TIMES), areas, 1e-8)
    lengths = (TIMES - first)[:, None, None]
    means = np.where(lengths > 1e-9, areas / np.maximum(lengths, 1e-9), curve)
    assert_close(tracked(Average(g, start=start), save_at=TIMES), means, 1e-8)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("kind", "gather"), [(Average, np.mean), (Maximum, np.max), (Minimum, np.min)]
)
@pytest.mark.parametrize("steps", [[8, 2, 5], [0, 3, 3]])
def test_given_times_are_the_only_ones_looked_at(kind, gather, steps):
    curve = values()
    expected = [gather(curve[[k for k in steps if k <= n] or [n]], axis=0) for n in range(9)]
    assert_close(tracked(kind(g, times=TIMES[steps]), save_at=TIMES), expected)


@pytest.mark.parametrize("step", [0, 3, 8])
def test_at_follows_the_path_until_its_time(step):
    assert_close(tracked(At(TIMES[step], g), save_at=TIMES), values()[np.minimum(range(9), step)])


def test_shaped_complex_states_and_named_args():
    sde = cyem.SDE(np.full((2, 3), 1j), lambda t, z, w: 1j * w * z, 0.2, args={"w": 2.0, "p": 2})
    squares = cyem.simulate(sde, save_at=TIMES, **RUN) ** 2
    found = tracked(Integral(lambda t, z, p: z**p), sde)
    assert_close(found, np.trapezoid(squares, TIMES, axis=0))
    found = tracked(Maximum(lambda t, z: (z * z).imag, times=TIMES), sde)
    assert_close(found, squares.imag.max(axis=0))


@pytest.mark.usefixtures("uncompiled")
def test_a_burn_in_may_hide_a_singularity():
    found = tracked(Integral(lambda t, x: 1 / (t - 1), start=2), steps=64)
    assert found == pytest.approx(np.log(2), abs=1e-4)


@pytest.mark.usefixtures("uncompiled")
def test_the_average_of_a_condition_is_a_share_of_the_time():
    found = tracked(Average(lambda t, x: x[0] > 1))
    above = cyem.simulate(SDE, save_at=TIMES, **RUN)[..., 0] > 1
    assert_close(found, np.trapezoid(1.0 * above, axis=0) / 8)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("tracker", "expected"),
    [
        (Integral(lambda t, x: 2.0), 1.2),
        (Integral(lambda t, x: 2.0, start=1.55), 0.1),
        (Integral(lambda t, x: 2.0, start=2), 0),
        (Average(lambda t, x: 2.0, start=1.1), 2),
        (Average(lambda t, x: x[0], start=2), 0.6),
        (Average(lambda t, x: x[0], times=[1.25, 1.5, 1.75]), 0.375),
        (At(1.25, lambda t, x: x[0]), 0.25),
        (At(2.5, lambda t, x: x[0]), 0.6),
        (Maximum(lambda t, x: x[0]), 0.6),
        (Minimum(lambda t, x: x[0], times=[2, 3]), 0.6),
    ],
)
def test_an_exit_stops_the_other_trackers_in_mid_step(tracker, expected):
    track = {"v": tracker, "stop": Exit(lambda t, x: 0.6 - x)}
    found = cyem.sample(cyem.SDE(0.0, 1.0), lambda x, v: v, track=track, **RUN)
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_long_sum_in_float32_keeps_its_terms(use):
    use("compiled")
    found = tracked(Average(lambda t, x: x[0]), cyem.SDE(0.1), steps=2**21, dtype=np.float32)
    assert found == pytest.approx(0.1, rel=5e-5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: g, TypeError, "must be an Integral, Average"),
        (lambda: Average(3.0), TypeError, "needs a function"),
        (lambda: At(g, 2.0), TypeError, "time of At"),
        (lambda: Average(lambda x: x), TypeError, r"called as track\['v'\]\(t, x\)"),
        (lambda: Average(g, start=1.5, times=[2]), ValueError, "either start or times"),
        (lambda: Average(g, start=3), ValueError, "leaves no time"),
        (lambda: Integral(g, start=np.nan), ValueError, "start of Integral"),
        (lambda: Maximum(g, times=[]), ValueError, "one or more times"),
        (lambda: Maximum(g, times=[4]), ValueError, "must lie from 1 to t_end=3"),
        (lambda: At(1 + 2 / 3, g), ValueError, "not on the grid.*steps=6 or steps=9"),
        (lambda: Minimum(lambda t, x: 1j * x), TypeError, "no order"),
        (lambda: Integral(lambda t, x: x[:0]), ValueError, "at least one number"),
        (
            lambda: Integral(lambda t, x: np.log(x - 0.4)),
            cyem.NonFiniteError,
            r"track\['v'\] became NaN",
        ),
    ],
)
def test_bad_trackers_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        tracked(make(), paths=200)


def test_f_must_take_each_tracker_but_an_exit():
    with pytest.raises(TypeError, match="track has 'mean', but f does not take it"):
        cyem.sample(SDE, lambda x: x, track={"mean": Average(g)}, **RUN)
    found = cyem.sample(SDE, lambda x, **seen: seen["a b"], track={"a b": At(1, g)}, **RUN)
    assert_close(found, values()[0])


def test_an_integral_keeps_order_two_under_weak2():
    """E (integral of X)^2 for dX = -X dt + dW from 1. It is linear in the increments."""
    key = path_keys(0, 0, 1)

    def error(steps):
        given = {"track": {"v": Integral(lambda t, x: x[0])}, "steps": steps, "scheme": "weak2"}
        sde = cyem.SDE(1.0, lambda t, x: -x, 1.0)
        step_function = discretised(sde, lambda x, v: v, **given).step_function

        def integral(increments):
            arrays = {name: np.zeros(shape) for name, shape in step_function.shapes.items()} | {
                "x": np.ones(1)
            }
            for step, dw in enumerate(increments):
                arrays = step_function.advance(step, arrays, PlainDraws(np.array([dw]), key, step))
            return step_function.read(steps, arrays)

        mean = integral(np.zeros(steps))
        variance = sum((integral(one) - mean) ** 2 for one in np.eye(steps)) / steps
        return mean**2 + variance - (0.5 + np.exp(-2) / 2)

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)
