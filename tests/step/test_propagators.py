"""The exponential scheme's factors for a large matrix that cannot be diagonalised."""

import numpy as np
from scipy import linalg

from cyem._model.linear import Matrix
from cyem._step.schemes import propagators
from tests.reference import assert_close


def test_a_banded_defective_matrix_has_the_factors_of_expm():
    dim, h = 160, 0.05
    one = np.eye(dim)
    upwind = 30 * (np.eye(dim, k=-1) - one)
    factors = propagators.of_matrix(Matrix(upwind), h)
    exponential = linalg.expm(h * upwind)
    assert_close(factors.state, exponential)
    assert_close(upwind @ factors.drift, exponential - one)
    assert_close(2 * h * upwind @ factors.noise @ factors.noise, exponential @ exponential - one)
    for factor in factors:  # a subnormal entry would slow every step
        assert np.abs(factor[factor != 0]).min() > np.finfo(float).tiny
