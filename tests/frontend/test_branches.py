"""Branches and loops on the state, traced and compared with real calls."""

import math

import numpy as np
import pytest

import cyem
from cyem._ir import nodes as graph
from tests.frontend.interpreted import assert_traces, traced

W = np.linspace(-1, 2, 6)


EXPRESSIONS = [
    lambda t, x: x if x[0] > 0 else -2 * x,
    lambda t, x: 0 if x[0] > 0 else x,
    lambda t, x: [x[0] > 0 and x[1], x[2] < 0 or x[3], not x[4] > 0, -1 < x[5] <= x[0] < 1],
    lambda t, x: np.sqrt(x[0]) if x[0] > 0 else math.log(-x[0]),
    lambda t, x: (x[1], 2.0) if x[0] > 0 or (x[1] > 0 and not x[2] > 0) else (1, x[3]),
    lambda t, x: x[: 2 if x[0] > 0 else 4].sum() + (np.sin if x[1] > 0 else np.cos)(x),
    lambda t, x: [3.0, x[1], 5.0][int(x[0] > 0) + int(x[0] > 1)] + {0: 1, 1: x[2]}[int(x[1] > 0)],
    lambda t, x: {True: x, False: W}[bool(x[0] > 0)] * (int(2 * x[1]) in (0, 2)),
    lambda t, x: sum(v for v in x if v > 0) + len([v for v in x if v < 0.3]),
    lambda t, x: max((v for v in x if v < 0), default=7) + next((v for v in x if v > 1), -1),
    lambda t, x: (
        np.mean([v for v in x if v > -1] or [0]) + np.std([1, *(v for v in x[:3] if v > 0)])
    ),
]


def chain_of_elifs(t, x):
    if x[0] < -1:
        rate, label = 0, "low"
    elif x[0] < 0:
        rate, label = x[1], "middle"
    elif x[0] >= 0:
        rate, label = 2.5, "high"
    return rate * x + (label == "middle") + {"low": 1, "middle": 2, "high": 3}[label]


def returns_from_a_loop(t, x):
    for i, value in enumerate(x):
        if value > 1:
            return i * x
        if value < -1 and i % 2:
            return W
    else:
        return -x


def breaks_and_continues(t, x):
    out, total = np.zeros(6), 0
    for i in range(6):
        for j in range(i):
            if x[j] < -0.5:
                continue
            total += x[j]
            if total > 1.5:
                break
            out[j] += x[i]
        else:
            out[i] -= 1
        if x[i] > 1.2:
            break
    return out + total + i


def while_with_continue(t, x):
    i, out = 0, [0.0] * 6
    while i < 6:
        i += 1
        if x[i - 1] < 0:
            continue
        out[i - 1] = x[i - 2]
        if x[i - 1] > 1.5:
            break
    return out


def appends_in_branches(t, x):
    out, kept = [], []
    for value in x:
        if value > 0:
            out.append(value)
            kept += [value]
        else:
            out.append(0)
    return np.array(out) + (sum(kept) / len(kept) if kept else 0)


def a_number_that_grows_into_an_array(t, x):
    force = 0
    for value in x:
        if value > 0.5:
            force = force + value * W
    return force + x


def optional_values(t, x):
    extra = None
    if x[0] > 0:
        extra = {"scale": x[1]}
    return x if extra is None else extra["scale"] * x


def loops_over_a_selection(t, x):
    out = np.zeros(6)
    for i in np.where(x > 0)[0]:
        out[i] = W[i] * x[i]
    return out + sum(math.log(v) for v in x[x > 0]) + list(x).index(max(x))


def lists_of_neighbours(t, x):
    points, out = np.concatenate([x, 0.3 * x]), np.linspace(0, 1, 12)
    for i, own in enumerate(points):
        near = [j for j in range(12) if abs(points[j] - own) < 1]
        out[i] += points[near].mean() + np.array([v for v in points if v >= own]).sum()
    rows = np.eye(2).tolist()
    rows[0][1] += x[0]
    return out + rows[0][1]


def library_call_in_a_branch(t, x):
    matrix = x[0] * np.eye(6) + 0.01 * np.outer(W, W)
    return np.linalg.cholesky(matrix) @ x if x[0] > 0 else x


def recursion(t, x):
    def legendre(n, z):
        return z**n if n < 2 else ((2 * n - 1) * z * legendre(n - 1, z) - legendre(n - 2, z)) / n

    return legendre(5, x)


def catches_what_python_raises(t, x):
    def root(value):
        if value > 1:
            raise KeyError(value)
        return math.sqrt(value)

    out = []
    for value in x:
        try:
            out.append(root(value))
        except ValueError:
            out.append(-1)
        except KeyError:
            out.append(-2)
        finally:
            out[-1] += 10
    try:
        out.append(1 / int(x[0]))
    except ZeroDivisionError:
        out.append(math.exp(x[1]))
    with_edge = 0
    for i in (5, 6):
        try:  # noqa: SIM105
            with_edge += x[i]
        except IndexError:
            pass
    return [*out, with_edge]


def matches(t, x):
    match (bool(x[0] > 0), int(x[1])):
        case (True, 0):
            return x
        case (False, _):
            return -x
    return W


def ends_of_a_selection(t, x):
    try:
        first = np.flatnonzero(x > 1)[0]
    except IndexError:
        first = 2
    return W[first] + W[np.where(x >= x[0])[0][-1]] * x


@pytest.mark.parametrize(
    "function",
    [
        *EXPRESSIONS,
        chain_of_elifs,
        returns_from_a_loop,
        breaks_and_continues,
        while_with_continue,
        appends_in_branches,
        a_number_that_grows_into_an_array,
        optional_values,
        loops_over_a_selection,
        lists_of_neighbours,
        library_call_in_a_branch,
        recursion,
        catches_what_python_raises,
        matches,
        ends_of_a_selection,
    ],
)
def test_branches_are_traced_exactly(function):
    assert_traces(function, at=[3], count=80)


def raises(t, x):
    for value in x:
        assert value < 1.5, f"{value} is too large"
    if x[0] < -1:
        raise ValueError("too small")
    if x[1] > 0:
        late = x[2]
    return x * (late if x[3] > 1 else 1)


def test_a_path_that_would_raise_gives_nan():
    assert_traces(raises, at=[0], errors=(AssertionError, ValueError, NameError), count=200)


def with_branches(t, x):
    out, total = np.zeros(len(x)), 0.0
    for i in range(len(x)):
        if x[i] < -1:
            continue
        out[i] = x[i] if x[i] > 0 and x[i - 1] > 0 else 2 * x[i - 1]
        total += out[i]
        if x[i] > 3:
            break
    return out + total


def test_branches_in_a_long_loop_make_a_graph_in_proportion():
    sizes = [len(graph.ordered(traced(with_branches, (n,))[""])) for n in (40, 400)]
    assert sizes[1] < 11 * sizes[0]
    assert_traces(with_branches, (400,), at=[0], count=8)


def test_a_write_beyond_an_array_stops_the_run_unless_it_is_guarded():
    def counts(x, is_guarded):
        bins, place = np.zeros(8), int(x[0] + 4)
        if not is_guarded or place < 8:
            bins[place] += 1
        return bins

    walk = cyem.SDE(0.0, diffusion=1.0)
    run = {"steps": 4, "paths": 10**6, "system": "gaussian", "seed": 0}
    with pytest.raises((cyem.NonFiniteError, IndexError)):
        cyem.expectation(walk, lambda x: counts(x, False), **run)
    inside = cyem.sample(walk, lambda x: counts(x, True).sum(), **run)
    assert np.array_equal(inside, cyem.simulate(walk, **run)[:, 0] < 4)
