"""Each traced operation, interpreted and compiled, against NumPy itself."""

import numpy as np
import pytest
import scipy.sparse

import cyem
from cyem._frontend import record, tracing
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter

D = 24
RNG = np.random.default_rng(0)
W, A = RNG.normal(size=D), RNG.normal(size=(5, D))
S = scipy.sparse.random(7, D, 0.3, format="csr", random_state=0)


def assigned(x):
    out = np.empty_like(x)
    out[1:-1] = x[2:] - x[:-2]
    out[0], out[-1] = x[1], 3
    out[2:5] += 1
    out[::5] *= 2
    out[[3, 7]] = x[:2]
    out[x > 1] = 0.5
    return out


def through_views(x):
    out = np.zeros_like(x)
    head, grid = out[:6], out.reshape(4, 6)
    head += x[6:12]
    grid[1:3, 2:4] = x[0]
    out[0] = 7
    return np.concatenate([out, head, grid[1]])


def unpacked(x):
    a, b, *_ = x
    q, p = np.split(x, 2)
    total = a
    total += b
    return np.concatenate([np.array([total, a * b, 2.0]), np.array([p, -q]).ravel()])


def laplacian(x):
    u = x.reshape(4, 6)
    padded = np.pad(u, 1, mode="edge")
    return np.roll(u, 1, 0) + np.roll(u, (1, -2), (0, 1)) + padded[2:, 1:-1] - padded[1:-1, :-2]


GROUPS = {
    "arithmetic": [
        lambda x: (1 - x) / (2 + abs(x)) * -x + np.square(x) - np.reciprocal(x),
        lambda x: (
            x**2 + x**3 + x**7 + x**-1 + x**0 + abs(x) ** 0.5 + abs(x) ** 1.3 + 2**x + abs(x) ** W
        ),
        lambda x: x % 0.7 + np.sign(x) + np.heaviside(x, 0.5) + np.logaddexp(x, W) + np.hypot(x, 2),
    ],
    "ufuncs": [
        lambda x: [f(x) for f in (np.exp, np.expm1, np.sin, np.cos, np.tanh, np.tan, np.arctan)],
        lambda x: [f(abs(x)) for f in (np.log, np.log1p, np.sqrt, np.log2, np.cbrt, np.floor)],
    ],
    "choices": [
        lambda x: np.where((x > 0) & ~(x >= 1) | (x < -1), x, W),
        lambda x: np.maximum(x, W) + np.minimum(x, 0) + np.clip(x, -0.5, 0.5) + x.clip(min=0),
        lambda x: ((x > 0) + (x > 1)) * 1.0 + (x > 0).astype(float) + (x > 0).sum() + np.any(x > 2),
    ],
    "reductions": [
        lambda x: [
            x.sum(),
            np.mean(x),
            x.var(),
            np.std(x, ddof=1),
            x.min(),
            np.max(x),
            x[:4].prod(),
        ],
        lambda x: [x @ x, np.dot(W, x), x.dot(W), np.average(x, weights=abs(W)), np.add.reduce(x)],
        lambda x: [np.linalg.norm(x, order) for order in (None, 1, 3, np.inf)],
        lambda x: (
            x.reshape(4, 6) - x.reshape(4, -1).mean(axis=1, keepdims=True) + x.reshape(4, 6).max(0)
        ),
    ],
    "indexing": [
        lambda x: x[::-1] + x[3] + x[np.argsort(W)] + np.flip(x)[..., -2],
        lambda x: x[W > 0],
        lambda x: x[20:3:-4],
        lambda x: x.reshape(2, 3, 4).transpose(1, 2, 0)[1:, ::2].ravel(),
        unpacked,
    ],
    "assignment": [assigned, through_views],
    "stencils": [
        lambda x: (
            np.roll(x, 5) + np.roll(x, -49) + np.diff(x, prepend=0) + np.diff(np.pad(x, 1), 2)
        ),
        lambda x: [np.pad(x, (2, 3), mode) for mode in ("edge", "wrap", "reflect", "symmetric")],
        lambda x: np.pad(x[:3], 7, "wrap") + np.pad(x[:3], 7, constant_values=(x[5], 2)),
        laplacian,
    ],
    "joining": [
        lambda x: np.stack([x, W, x * x], axis=1),
        lambda x: np.hstack([x[0], np.append(x[:3], 1.0), np.tile(x[:2], 2), np.repeat(x[:2], 3)]),
        lambda x: np.vstack([x[:3], np.ones_like(x[:3])]).T + np.column_stack([x[:3], x[3:6]]),
        lambda x: np.exp(np.array([x[0], x[1]])) * np.array([[x[2], 0], [1, x[3]]]),
    ],
    "products": [
        lambda x: A @ x + x @ A.T + A.dot(x),
        lambda x: S @ x + x @ S.T + S.tocoo().dot(np.tanh(x)) + S * x,
        lambda x: x.reshape(4, 6) @ x.reshape(6, 4) + np.diag(x[:4]) + np.outer(x[:4], x[4:8]),
        lambda x: (
            np.sin(x[:, None] - x[None, :]).mean(axis=1) + np.subtract.outer(x, W).max(axis=0)
        ),
    ],
}


def traced(f, dim):
    def read(step, arrays):
        return {"f": tracing.call(f, [arrays["x"]], {})}

    return record.record(read, {"x": (dim,)}, 1)["f"]


@pytest.mark.parametrize("f", [f for group in GROUPS.values() for f in group])
def test_interpreted(f):
    states = np.random.default_rng(1).normal(size=(3, D))
    found = Interpreter({"f": traced(f, D)})(Inputs(0, {"x": states}))["f"]
    np.testing.assert_allclose(found, [f(x.copy()) for x in states], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("group", GROUPS)
def test_compiled(group):
    def f(x):
        parts = [g(x.copy()) for g in GROUPS[group]]
        return np.concatenate([np.ravel(np.stack(p) if isinstance(p, list) else p) for p in parts])

    sde, options = (
        cyem.SDE(W, diffusion=1.0),
        {"steps": 1, "paths": 9, "system": "gaussian", "seed": 0},
    )
    expected = [f(x) for x in cyem.simulate(sde, **options)]
    np.testing.assert_allclose(cyem.sample(sde, f, **options), expected, rtol=1e-12, atol=1e-13)


def test_graph_size_does_not_grow_with_the_dimension():
    def f(x):
        q, p = x.reshape(2, -1)
        return np.array([p, np.roll(q, 1) - q.mean()]).ravel() + (x[:, None] - x[None, :]).sum(1)

    assert len({len(graph.ordered(traced(f, dim))) for dim in (8, 100, 5000)}) == 1
