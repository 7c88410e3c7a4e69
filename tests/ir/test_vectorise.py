"""Python loops, rolled back into array operations, against the loops themselves."""

import collections
import random

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

from cyem._frontend import arrays
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.simplify import simplify

RNG = np.random.default_rng(0)
W, A = RNG.uniform(0.5, 1.5, 400), RNG.normal(size=(400, 400))


def choose(condition, yes, no):
    return (
        arrays.select(condition, yes, no)
        if arrays.has_tracer(condition)
        else (no, yes)[bool(condition)]
    )


def only_if(condition, action):
    """What an `if` on the state does when it is traced."""
    if not arrays.has_tracer(condition):
        return condition and action()
    with arrays.logged_writes() as yes:
        action()
    yes.undo()
    return arrays.merge_writes(condition, yes, arrays.WriteLog())


def lorenz96(x):
    n, out = len(x), np.zeros_like(x)
    for i in range(n):
        out[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8
    return out


def fixed_ends(x):
    out = np.zeros_like(x)
    for i in range(1, len(x) - 1):
        out[i] = 0.3 * x[i - 1] + 0.4 * x[i + 1] - W[i] * x[i] ** 3
    out[-1] = np.sin(x[-2])
    return out


def fluxes(x):
    flux = [np.tanh(x[i + 1] - x[i]) for i in range(len(x) - 1)]
    out = np.zeros_like(x)
    for i, value in enumerate(flux):
        out[i] += value
        out[i + 1] -= value
    return out


def interleaved(x):
    out = np.empty_like(x)
    for i in range(len(x) // 2):
        v, w = x[2 * i], x[2 * i + 1]
        out[2 * i], out[2 * i + 1] = v - v**3 / 3 - w, 0.08 * (v + 0.7 - 0.8 * w)
    return out


def torus(x):
    u = x.reshape(-1, 10)
    (n, m), out = u.shape, np.empty_like(u)
    for i in range(n):
        for j in range(m):
            out[i, j] = (
                u[i - 1, j] + u[(i + 1) % n, j] + u[i, j - 1] + u[i, (j + 1) % m] - 4 * u[i, j]
            )
    return out


def plate(x):
    u = x.reshape(-1, 10)
    out = np.zeros_like(u)
    for i in range(1, len(u) - 1):
        for j in range(1, 9):
            out[i, j] = u[i - 1, j] + u[i + 1, j] + u[i, j - 1] + u[i, j + 1] - 4 * u[i, j]
    return out


def rows(x):
    return np.stack([np.sum(A[i, : len(x)] * np.sin(x - x[i])) for i in range(len(x))])


def mean_field(x):
    total, top, product = 0.0, x[0], 1.0
    for value in x:
        total, top, product = total + value**2, np.maximum(top, value), product * np.cos(value / 9)
    return np.stack([total * value - top + product for value in x])


def running_sum(x):
    out, total = np.empty_like(x), 0.0
    for i in range(len(x)):
        total += W[i] * x[i] / (1 + x[i] ** 2)
        out[i] = x[i] * total
    return out


def lookups(x):
    table = W[:5]
    return np.stack([arrays.getitem(table, (v > 0) * 2 + 1) * choose(v > 1, v, -v) for v in x])


def matrices(x):
    return np.concatenate([np.tanh(A[:2, :2] @ part) for part in x.reshape(-1, 2)])


def all_pairs(x):
    out = np.zeros_like(x)
    for i in range(len(x)):
        for j in range(len(x)):
            out[i] += A[i, j] * np.sin(x[j] - x[i])
    return out


def forward_rates(x):
    out = np.zeros_like(x)
    for i in range(len(x)):
        total = 0.0
        for j in range(i + 1):
            total += A[i, j] * W[j] * 0.5 * x[j] / (9 + 0.5 * x[j])
        out[i] = W[i] * x[i] * total
    return out


def network(x):
    out = -x
    for i in range(len(x)):
        for j in np.flatnonzero(A[i, : len(x)] > 0.8):
            out[i] += np.tanh(x[j] - x[i])
    return out


def particles(x, cutoff=None):
    positions = x.reshape(-1, 2)
    forces = np.zeros_like(positions)

    def push(i, j, gap, distance):
        force = gap / (distance**3 + 0.1)
        forces[i] += force
        forces[j] -= force

    for i in range(len(positions)):
        for j in range(i + 1, len(positions)):
            gap = positions[i] - positions[j]
            pair = i, j, gap, np.linalg.norm(gap)
            only_if(cutoff is None or pair[3] < cutoff, lambda pair=pair: push(*pair))
    return forces


def near_particles(x):
    return particles(x, 1.5)


def near_neighbours(x):
    out = []
    for a in x:
        total, count = 0.0, 0
        for b in x:
            is_near = abs(a - b) < 0.7
            total, count = choose(is_near, total + b, total), choose(is_near, count + 1, count)
        out.append(total / count - a)
    return np.stack(out)


def recurrence(x):
    out, value = np.empty_like(x), 0.0
    for i in range(len(x)):
        value = value + 0.1 * np.sin(value + x[i])
        out[i] = value
    return out


def rolled(f, dim):
    """The simplified graph's operations, once it is shown to compute `f`."""
    result = simplify({"f": arrays.lift(f(arrays.wrap(graph.state("x", (dim,)))))})
    states = np.random.default_rng(1).normal(size=(3, dim))
    found = Interpreter(result)(Inputs(0, {"x": states}))["f"]
    np.testing.assert_allclose(found, [f(x.copy()) for x in states], rtol=1e-10, atol=1e-12)
    return collections.Counter(node.op for node in graph.ordered(result["f"]))


@pytest.mark.parametrize(
    "f",
    [
        lorenz96,
        fixed_ends,
        fluxes,
        interleaved,
        torus,
        plate,
        rows,
        mean_field,
        running_sum,
        lookups,
        matrices,
    ],
)
def test_regular_loops_become_views_whatever_their_length(f):
    short, long = rolled(f, 200), rolled(f, 300)
    assert short == long
    assert long.total() < 80
    assert not long["take"]


@pytest.mark.parametrize(
    "f", [all_pairs, forward_rates, network, particles, near_particles, near_neighbours]
)
def test_double_loops_become_reductions_and_sparse_products(f):
    operations = rolled(f, 40)
    assert operations.total() < 300
    assert operations["reduce"] + operations["sparse"]


def test_a_true_recurrence_keeps_its_order():
    assert rolled(recurrence, 200)["sin"] == 200


def test_a_sweep_over_a_loops_parameter_keeps_one_structure():
    def structure(rate):
        x = arrays.wrap(graph.state("x", (200,)))
        result = np.stack([rate * x[i - 1] - 0.5 * x[i] for i in range(200)])
        return graph.structure(graph.ordered(simplify({"f": arrays.lift(result)})["f"]))

    assert len({structure(rate) for rate in (0.0, float("0.5"), 1.0, 3.7)}) == 1


TERMS = """x[i]; x[i - 1]; x[(i + 2) % n]; x[n - 1 - i]; x[7 * i % n]; x[0]; W[i]; 0.5; i; out[i]
out[i - 1]; total; grid[i % 20].sum(); x[i // 2 : i // 2 + 6].max(); (grid[i % 20] @ grid[3])
sum(x[j] * W[j] for j in range(i % 11)); sum(np.sin(x[j] - x[i]) for j in range(12))
x[: i % 9].sum(); (W[:i] @ np.cos(x[:i] - x[i]))"""
FORMS = "{} + {}; {} - {}; {} * {}; np.sin({}) * {}; choose(x[i] > 0, {}, {}); np.maximum({}, {})"
STATEMENTS = """out[i] = {}; out[i] += {}; out[3 * i % n] -= {}; total = total + {}
total = {} - total; total = choose(x[i] > 0, total - {}, total); total = {} + total
if i % 3: out[i] *= {}; rates[i % 20] += grid[i % 7] * {}
only_if(x[i] < 0, lambda: rates[i % 20].__isub__(grid[1] * {}))"""


def random_loops(rng):
    def pick(text):
        return rng.choice(text.replace("\n", "; ").split("; "))

    def formula(depth):
        parts = [formula(depth - 1) for _ in range(2 * bool(depth))]
        return f"({pick(FORMS).format(*parts)})" if depth else pick(TERMS)

    lines = ["n, out, total, grid = len(x), 0 * x, 0.0, x.reshape(20, -1)", "rates = 0 * grid"]
    for _ in range(rng.randint(1, 2)):
        lines.append(f"for i in {pick('range(n); range(1, n - 1); range(n - 1, 0, -2)')}:")
        for _ in range(rng.randint(1, 3)):
            lines.append("    " + pick(STATEMENTS).format(f"np.tanh({formula(rng.randint(0, 2))})"))
    names = dict(globals())
    exec("\n    ".join(["def f(x):", *lines, "return out + total + rates.ravel()"]), names)
    return names["f"]


@hypothesis.settings(max_examples=25, derandomize=True, deadline=None, database=None)
@hypothesis.given(st.integers(0, 2**32))
def test_random_loops(seed):
    assert rolled(random_loops(random.Random(seed)), 60)
