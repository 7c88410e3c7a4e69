import math

import numpy as np
import pytest
from scipy import stats

import cyem
from cyem import theory
from tests.reference import assert_within

FINITE = [system for system in cyem.SYSTEMS if system != "gaussian"]


@pytest.mark.parametrize("dim", [1, 3, 4, 9])
@pytest.mark.parametrize("p", range(5))
def test_moments(dim, p):
    assert theory.moment("gaussian", dim, p, 0.5) == pytest.approx(
        stats.chi2(dim, scale=0.5).moment(p)
    )
    for system in FINITE if dim < 9 else FINITE[:-1]:
        squares = 0.5 * (cyem.atoms(system, dim) ** 2).sum(axis=1)
        assert theory.moment(system, dim, p, 0.5) == pytest.approx(np.mean(squares**p))


def test_theorem_3_3():
    assert theory.minimum_steps("gaussian", 10, t_end=2, r=1) == 260
    assert theory.minimum_steps("haar", 40) == 64
    assert theory.minimum_steps("walsh", 100, t_end=1.1) == 110
    assert theory.dimension_factor("haar", 40) == pytest.approx(math.sqrt(40 * 2**18))
    assert theory.dimension_factor("walsh", 40) == 1600
    for d in (1, 7, 100):
        low = math.sqrt(d * (d + 1) * (d + 2) * (d + 3))
        assert low <= theory.dimension_factor("gaussian", d) <= d**2 * math.sqrt(105)


@pytest.mark.parametrize("system", FINITE)
@pytest.mark.parametrize(("dim", "steps"), [(1, 3), (2, 3), (3, 3), (5, 2)])
def test_fourth_power_error_by_enumeration(system, dim, steps):
    atoms, counts = np.unique(cyem.atoms(system, dim), axis=0, return_counts=True)
    ends, weights = np.zeros((1, dim)), np.ones(1)
    for _ in range(steps):
        ends = (ends[:, None] + atoms * math.sqrt(2 / steps)).reshape(-1, dim)
        weights = np.outer(weights, counts).ravel()
    error = dim * (dim + 2) * 4 - np.average((ends**2).sum(axis=1) ** 2, weights=weights)
    assert theory.fourth_power_error(system, dim, steps, 2.0) == pytest.approx(error, abs=1e-10)


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_the_kernels_have_that_error(system):
    sde, _ = cyem.paper.case(3, 5)
    found = cyem.expectation(
        sde, lambda x: (x @ x) ** 2, steps=4, paths=10**6, system=system, seed=0
    )
    assert found.stderr < 0.1  # the errors are 0, 2.5 and -1.25
    assert_within(found, 35 - theory.fourth_power_error(system, 5, 4))
