"""Code whose meaning hangs on types, views or labels, through the public calls with no audit."""

import numpy as np
import pandas as pd
import pytest

import cyem

pytestmark = pytest.mark.usefixtures("no_audit")

X0 = np.array([0.5, 1.5, -1.0, 3.6])
RUN = {"steps": 2, "paths": 32, "seed": 0, "system": "gaussian"}
UNITS = pd.Series({"A": 10.0, "B": 1.0, "C": 2.0, "D": 5.0})
FX = pd.Series({"B": 0.1, "A": 1.0, "D": 3.0, "C": 0.5})
LOADINGS = pd.DataFrame(np.arange(16.0).reshape(4, 4), FX.index, UNITS.index)


def through_a_split(x):
    _, b = np.array_split(x, 2)
    b[b > 1] = 1
    return x.sum()


def through_a_flipped_transpose(x):
    np.flipud(x.reshape(2, 2).T)[0] *= 3
    return x @ [1, 2, 4, 8]


def not_through_a_ravelled_transpose(x):
    x.reshape(2, 2).T.ravel()[0] = 9
    x[::2].reshape(2, 1)[1] = 5
    return x @ [1, 2, 4, 8]


def seen_by_asarray(x):
    y = np.asarray(x)
    x[x > 1] = 1
    return y.sum()


def unseen_by_array(x):
    y, z = np.array(x), x.astype(float, copy=False)
    x[x > 1] = 1
    return y.sum() + 10 * z.sum()


def seen_by_real(x):
    y, first = x.real, x[0]
    x += 1
    return y.sum() + first


def out_without_axes(x):
    s = np.zeros_like(x[0])
    np.maximum(x[3] - 3.5, 0, out=s)
    return s


def out_into_a_slice(x):
    np.multiply(x[:2], x[2:], out=x[1:3])
    return x @ [1, 2, 4, 8]


def out_with_a_mask(x):
    y = np.ones(4)
    np.divide(1, x, out=y, where=x > 1)
    return y.sum()


KINDS = {
    "counts": [
        lambda x: np.sum([s < 1 for s in x]),
        lambda x: np.mean([x[0] > 0, x[1] > 0, x[2] > 0]) + ((x > 0) + (x > 1)).sum(),
        lambda x: np.array([x[0] > 0, 2])[0] + sum(s > 0 for s in x) + np.dot(x > 0, x > 1),
    ],
    "views": [through_a_split, through_a_flipped_transpose, not_through_a_ravelled_transpose],
    "aliases": [seen_by_asarray, unseen_by_array, seen_by_real],
    "out": [out_without_axes, out_into_a_slice, out_with_a_mask],
    "labels": [
        lambda x: np.maximum((x * UNITS * FX).sum() - 50, 0),
        lambda x: ((LOADINGS @ x) * UNITS).mean() + (UNITS * x + FX)["C"],
        lambda x: (LOADINGS @ (FX * x)).iloc[0] + UNITS @ x + (np.log(x) * FX).sum(),
    ],
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("kind", KINDS)
def test_a_payoff_means_what_it_does_in_numpy(kind):
    def f(x):
        return np.array([g(x.copy()) for g in KINDS[kind]])

    sde = cyem.SDE(X0, diffusion=1.0)
    expected = [f(x) for x in cyem.simulate(sde, **RUN)]
    np.testing.assert_allclose(cyem.sample(sde, f, **RUN), expected, rtol=1e-12)


def test_time_is_a_python_float():
    def drift(t, x):
        counted, negated = (t >= 0.5) + (t >= 0.75), ~(t >= 0.5)
        return np.array([counted, negated, (t > 0.2) * (t < 0.7) - (t > 0.4), round(5 * t) // 2])

    found = cyem.expectation(cyem.SDE(np.zeros(4), drift), lambda x: x, steps=8, paths=2)
    assert found.backend == "compiled"
    assert found.mean[0] == 0.75
    np.testing.assert_allclose(found.mean, np.mean([drift(k / 8, X0) for k in range(8)], axis=0))


@pytest.mark.parametrize(
    "risky", [np.unique, lambda x: x[: int(x[3])], lambda x: x[x > 1].tolist()]
)
def test_a_refusal_is_not_swallowed(risky):
    def f(x):
        try:
            return float(len(risky(x)))
        except:  # noqa: E722
            return -1.0

    sde = cyem.SDE(X0, diffusion=0.3)
    with pytest.warns(cyem.PerformanceWarning):
        found = cyem.sample(sde, f, **RUN)
    np.testing.assert_array_equal(found, [f(x) for x in cyem.simulate(sde, **RUN)])
