"""Every form of SDE, on every backend, against its own functions stepped in plain NumPy."""

import numpy as np
import pytest
import scipy.sparse

import cyem
from tests.reference import assert_close, assert_within, euler

D = 6
X0 = np.linspace(0.5, 1.5, D)
MATRIX = np.random.default_rng(0).normal(size=(D, D)) / 3
BAND = scipy.sparse.diags([1.0, -0.5], [0, 1], shape=(D, 4))
SIZES = {"steps": 8, "paths": 11, "seed": 1}

FORMS = {
    "time": (cyem.SDE(X0, lambda t, x: np.sin(3 * t) - t * x, lambda t, x: 1 + t), D),
    "diagonal": (cyem.SDE(X0, 0.25, lambda t, x: 0.3 * x), D),
    "constant diagonal": (cyem.SDE(X0, -X0, X0), D),
    "dense": (cyem.SDE(X0, lambda t, x: MATRIX @ x, MATRIX), D),
    "non-square": (cyem.SDE(X0, None, lambda t, x: x[:, None] * MATRIX[:, :2]), 2),
    "shared noise": (cyem.SDE(X0, None, X0[:, None]), 1),
    "sparse": (cyem.SDE(X0, lambda t, x: BAND @ x[:4], BAND), 4),
    "sparse function": (cyem.SDE(X0, None, lambda t, x: BAND.tocsc()), 4),
    "matrix-free": (
        cyem.SDE(X0, noise=lambda t, x, dw: x * dw[1:] + dw[0], noise_dim=D + 1),
        D + 1,
    ),
    "no noise": (cyem.SDE(2, lambda t, x: -x, dim=D), D),
}


def check_form(name, system):
    sde, noise_dim = FORMS[name]
    expected = euler(sde, system=system, noise_dim=noise_dim, t_end=2.0, **SIZES)[[0, 2, 8]]
    found = cyem.simulate(sde, system=system, t_end=2.0, save_at=[0, 0.5, 2], **SIZES)
    assert_close(found, expected)


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("name", FORMS)
def test_compiled(name):
    for system in cyem.SYSTEMS:
        check_form(name, system)


@pytest.mark.usefixtures("few_steps", "no_compiler")
@pytest.mark.parametrize("name", FORMS)
def test_without_a_compiler(name):
    for system in cyem.SYSTEMS:
        with pytest.warns(cyem.PerformanceWarning, match="no C compiler.*batched in NumPy"):
            check_form(name, system)


def test_array_payoffs():
    sde = FORMS["dense"][0]
    states = euler(sde, **SIZES)[[4, 8]]
    products = states[..., :2, None] * states[..., None, :3]
    found = cyem.expectation(sde, lambda x: np.outer(x[:2], x[:3]), save_at=[0.5, 1], **SIZES)
    assert found.backend == "compiled"
    assert_close(found.mean, products.mean(axis=1))
    assert_close(found.variance, products.var(axis=1, ddof=1))


@pytest.mark.parametrize("dim", [3, 2100])
def test_random_initial_states(dim):
    sde = cyem.SDE(lambda rng: rng.normal(1, 2, dim), diffusion=1.0)
    options = {"steps": 2, "seed": 0, "save_at": [0, 1]}
    start, end = cyem.simulate(sde, paths=700, **options)
    assert_close(
        end - start, cyem.increments("rademacher", dim, steps=2, paths=700, seed=0).sum(axis=0)
    )
    np.testing.assert_array_equal(cyem.simulate(sde, paths=5, **options)[0], start[:5])
    assert len(np.unique(start[:, 0])) == 700
    assert_within(cyem.expectation(sde, cyem.paper.case(3, dim)[1], paths=700, **options), [5, 6])


def test_untidy_arrays_give_the_same_result():
    frozen = np.array([1.0, 2.0, 3.0])
    frozen.flags.writeable = False
    clean = cyem.simulate(cyem.SDE(frozen.copy(), frozen.copy(), frozen.copy()), **SIZES)
    strided = np.array([3.0, 0, 2, 0, 1])[::-2]
    for array in (
        [1, 2, 3],
        (1, 2, 3),
        np.array([1, 2, 3], "i1"),
        frozen,
        strided,
        frozen.astype(">f8"),
    ):
        np.testing.assert_array_equal(cyem.simulate(cyem.SDE(array, array, array), **SIZES), clean)
        captured = cyem.SDE(array, lambda t, x, a=array: a, lambda t, x, a=array: a)
        np.testing.assert_array_equal(cyem.simulate(captured, **SIZES), clean)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("shape", [(D + 1,), (2, D), (1,), (D, 2, 2), (D, 0)])
def test_a_wrong_diffusion_shape_is_shown_beside_the_right_one(shape, as_function):
    diffusion = (lambda t, x: np.ones(shape)) if as_function else np.ones(shape)
    with pytest.raises(ValueError, match="diffusion has shape") as caught:
        cyem.simulate(cyem.SDE(X0, None, diffusion), **SIZES)
    assert str(shape) in str(caught.value)
    assert f"({D},)" in str(caught.value)


def broken_sparse():
    matrix = scipy.sparse.csr_array(np.eye(D))
    matrix.indices[0] = 10**6
    return matrix


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cyem.SDE([1, np.nan]), r"x0 must be finite; got nan at index \[1\]"),
        (lambda: cyem.SDE([]), "x0 must"),
        (lambda: cyem.SDE(X0, lambda t, x: 1j * x), "must be a real.*since x0 is real"),
        (lambda: cyem.SDE("1"), "x0 must be a real"),
        (lambda: cyem.SDE([[1], [1, 2]]), "x0 must be a regular"),
        (lambda: cyem.SDE(np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (lambda: cyem.SDE(X0, dim=3), "but dim is 3"),
        (lambda: cyem.SDE(X0, lambda x: x), r"drift is called as drift\(t, x\)"),
        (lambda: cyem.SDE(X0, lambda t, x: x[1:]), r"drift has shape \(5,\).*\(6,\)"),
        (lambda: cyem.SDE(X0, lambda t, x: x[:, None]), r"drift has shape \(6, 1\)"),
        (lambda: cyem.SDE(X0, None, 1.0, noise=lambda t, x, dw: dw), "not both"),
        (lambda: cyem.SDE(X0, None, MATRIX, noise_dim=2), "noise_dim is 2"),
        (lambda: cyem.SDE(X0, None, lambda t, x: x, noise_dim=2), "noise_dim is 2"),
        (lambda: cyem.SDE(X0, None, broken_sparse()), "not a valid sparse matrix"),
        (lambda: cyem.SDE(lambda rng: np.ones(rng.integers(1, 9))), "result of x0 has shape"),
    ],
)
def test_bad_models_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cyem.simulate(make(), **SIZES)
