"""A matrix that is mostly zeros costs what its other entries do, however it was filled."""

import numpy as np
import pytest
import scipy.linalg

from cyem._ir import nodes as graph
from tests.frontend.arrays.harness import assert_as_numpy, operations, through

N = 40
RNG = np.random.default_rng(0)
LINKS = RNG.random((N, N)) < 0.03


def by_entries(x):
    matrix = np.zeros_like(x, shape=(N, N))
    for i in range(N):
        matrix[i, i] = 0.1 * x[i]
    return matrix


def by_fill_diagonal(x):
    matrix = np.zeros_like(x, shape=(N, N))
    np.fill_diagonal(matrix, np.cos(x))
    return matrix


def with_corners(x):
    matrix = np.diag(x[1:], 1) - 2 * np.diag(x) + np.eye(N, k=-1)
    matrix[0, -1], matrix[-1, 0] = x[3], 2
    return matrix.T / 3


@pytest.mark.parametrize(
    "matrix",
    [
        by_entries,
        by_fill_diagonal,
        with_corners,
        lambda x: np.sqrt(abs(by_entries(x)))[5:] * x,
        lambda x: np.where(LINKS, np.sin(x[:, None]), 0),
        lambda x: through(scipy.linalg.block_diag)(np.zeros((N - 9, N - 9)), np.diag(x[:9])),
    ],
)
def test_a_product_skips_the_zeros(matrix):
    results = assert_as_numpy(lambda x: matrix(x) @ np.exp(x), (N,))
    assert max(node.size for node in graph.ordered(*results.values())) < N * N / 4


@pytest.mark.parametrize(
    "matrix",
    [lambda x: by_entries(x) + x, lambda x: np.cos(by_entries(x)), lambda x: np.tril(x + LINKS)],
)
def test_a_full_matrix_keeps_its_product(matrix):
    assert "matmul" in operations(assert_as_numpy(lambda x: matrix(x) @ x, (N,)))
