"""Antithetic pairs and Richardson extrapolation."""

import numpy as np
import pytest

import cyem
from tests.reference import assert_close, assert_within, euler

OU = cyem.SDE([1.0], lambda t, x: -x, 1.0)


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_antithetic_error_is_taken_over_pairs(system):
    sde, f = cyem.paper.case(2, 5)
    options = {"steps": 6, "system": system, "seed": 0}
    ends = [euler(sde, paths=50, sign=sign, **options)[-1] for sign in (1, -1)]
    pairs = np.cos(np.mean(ends, axis=2)).mean(axis=0)
    found = cyem.expectation(sde, f, paths=100, antithetic=True, **options)
    assert (found.paths, found.samples) == (100, 50)
    assert_close([found.mean, found.stderr], [pairs.mean(), pairs.std(ddof=1) / 50**0.5])


def euler_second_moment(n):
    decay = (1 - 1 / n) ** 2
    return decay**n + (1 - decay**n) / (1 - decay) / n


@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_extrapolation_has_order_two(system):
    true, steps, errors = np.exp(-2) + (1 - np.exp(-2)) / 2, [2, 4, 8], []
    for n in steps:
        found = cyem.expectation(
            OU, np.square, steps=n, paths=4 * 10**6, extrapolate=True, system=system, seed=n
        )
        coarse, fine = euler_second_moment(n), euler_second_moment(2 * n)
        assert_within(found, 2 * fine - coarse)
        assert abs(found.bias - 2 * (coarse - fine)) < 4 * found.bias_stderr
        # The mean of X is exact in a pair, which leaves the order free of sampling noise.
        mean = cyem.expectation(
            OU, np.sum, steps=8 * n, paths=2, extrapolate=True, antithetic=True, system=system
        ).mean
        errors.append(abs(mean - np.exp(-1)))
    assert abs(found.mean - true) < abs(euler_second_moment(8) - true) / 4
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.05)


def test_extrapolation_cancels_the_bias_of_signs():
    # E X^4 is 3 - 2/n. A coarse run made of summed fine increments would leave 3 - 1/n.
    sde = cyem.SDE([0.0], diffusion=1.0)
    found = cyem.expectation(
        sde, lambda x: x[0] ** 4, steps=4, paths=10**6, extrapolate=True, seed=0
    )
    assert found.stderr < 0.02
    assert_within(found, 3)
    assert abs(found.bias + 0.5) < 4 * found.bias_stderr


def test_the_extrapolated_standard_error_is_the_real_scatter():
    model, count = cyem.paper.case(3, 2), 400
    runs = [
        cyem.expectation(*model, steps=4, paths=200, extrapolate=True, seed=s) for s in range(count)
    ]
    for value, error in (("mean", "stderr"), ("bias", "bias_stderr")):
        scatter = np.std([getattr(run, value) for run in runs], ddof=1)
        claimed = np.mean([getattr(run, error) for run in runs])
        assert abs(scatter / claimed - 1) < 4 / np.sqrt(2 * count)
