"""Grids, matrices, rare events and very large graphs, against plain NumPy or the interpreter."""

import re

import numpy as np
import pytest

import cyem
from cyem._codegen.kernels import Translation
from cyem._codegen.scope import Target
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Untraceable, stretch
from cyem._kernels import Layout
from cyem._runtime.generated import Generated
from cyem._streams.systems import make_noise
from tests.codegen.graphs import check, compiled, layout_of, op, plan_for
from tests.codegen.test_random_graphs import shifted, total
from tests.reference import assert_close
from tests.reference import plan_for as plan_of_call

pytestmark = pytest.mark.usefixtures("few_steps")


def periodic(u):
    return sum(np.roll(u, by, axis) - u for axis in range(u.ndim) for by in (1, -1))


def nine_point(u):
    p = np.pad(u, 1, "edge")
    return sum((1 + i + 3 * j) / 9 * p[i:, j:][: len(u), : u.shape[1]] for i, j in np.ndindex(3, 3))


def fixed_edges(u):
    out = np.zeros_like(u)
    out[1:-1, 1:-1] = u[2:, 1:-1] + u[:-2, 1:-1] - 2 * u[1:-1, 2:] + u[1:-1, :-2]
    return out


def two_fields(x):
    u, v = x.reshape(2, 90, 101)
    return np.concatenate([(periodic(u) - u * v).ravel(), (periodic(v) + u - v.mean()).ravel()])


BY_ROW = np.linspace(0, 1, 150)[:, None]
GRIDS = {
    "periodic": ((130, 128), periodic),
    "three axes": ((17, 25, 48), periodic),
    "nine points": ((131, 127), nine_point),
    "fixed edges": ((15, 1203), fixed_edges),
    "short rows": ((1500, 13), lambda u: periodic(u) / 1.5),
    "rates by row and column": (
        (150, 131),
        lambda u: BY_ROW * periodic(u) / (2 + BY_ROW.T[:, :131]),
    ),
    "two fields, flattened": ((2 * 90 * 101,), two_fields),
}


@pytest.mark.parametrize("name", GRIDS)
def test_grids_run_across_coordinates(name):
    shape, drift = GRIDS[name]
    x = np.random.default_rng(0).uniform(-1, 1, (2, *shape))[[0, 0]]
    sde = cyem.SDE(x[0], lambda t, u: drift(u), lambda t, u: 0.1 * u)
    options = {"steps": 8, "paths": 2, "seed": 0}
    found = cyem.simulate(sde, system="rademacher", **options)
    for dw in cyem.increments("rademacher", x[0].size, **options):
        x = x + np.array([drift(u) for u in x]) / 8 + 0.1 * x * dw.reshape(x.shape)
    assert_close(found, x)
    plan = plan_of_call(sde, system="rademacher", **options)
    assert layout_of(plan) is Layout.FLAT
    assert plan.step.work_rows < x[0].size / 100  # so a path takes two buffers, and no more


def test_a_quotient_that_is_rounded_down_is_exact():
    x0 = 49.0 * np.arange(1, 33)
    assert (np.floor(x0 * (1 / 49)) != x0 / 49).any()
    found = cyem.simulate(cyem.SDE(x0, lambda t, x: np.floor(x / 49)), steps=1, paths=1)
    assert np.array_equal(found[0], x0 + x0 / 49)


def laplacian(u):
    pairs = [shifted(u, axis, by, "periodic") for axis in range(len(u.shape)) for by in (1, -1)]
    found = op("multiply", u, -len(pairs))
    for neighbour in pairs:
        found = op("add", found, neighbour)
    return found


def heat(shape):
    x, dw = graph.state("x", shape), graph.reshape(Node("noise", (int(np.prod(shape)),)), shape)
    change = op("subtract", laplacian(x), total("sum", x))
    return x, op("add", op("add", x, op("multiply", change, 0.1)), dw)


def test_a_team_shares_a_grid_with_the_same_bits():
    _, new = heat((301, 299))
    plan = plan_for({"x": new, "mean": total("sum", new)}, None, new.size)
    x0 = np.random.default_rng(0).uniform(-1, 1, (1, plan.dim))
    first, *others = (compiled(plan, x0, 0, 20, team) for team in (1, 2, 3))
    assert all(np.array_equal(first, other) for other in others)


def test_grids_at_every_level(level):
    check({"x": heat((150, 120))[1]}, dtype=np.float32, system="four-point", paths=1)


def test_a_stencil_with_a_tracker_stays_in_place():
    _, new = heat((2 * 16384,))
    step = {"x": new, "sum": op("add", graph.state("sum", ()), total("sum", new))}
    plan = check(step, steps=140, paths=1)
    assert layout_of(plan) is Layout.TILES
    assert plan.step.folded


@pytest.mark.parametrize("shape", [(100,), (70, 64)])
def test_many_stages_share_one_function_and_a_few_buffers(shape):
    before, now = heat(shape)
    for stage in range(200):
        mixed = op("add", op("multiply", now, 0.9 + stage / 1e4), op("multiply", before, 0.05))
        before, now = now, op("add", mixed, op("multiply", laplacian(now), 0.1))
    plan = check({"x": now}, steps=2, paths=1)
    part, noise = Generated({"x": now}, {"x": shape}, False), make_noise("rademacher", now.size)
    (source,) = part.sources(layout_of(plan), noise, plan.dtype)
    assert source.count("PASS ") < 12
    assert plan.step.work_rows < 5 * now.size


def test_a_long_chain_of_scalars():
    x = graph.state("x", (100,))
    entries = [stretch(x, 0, k, k + 1) for k in range(100)]
    for k in range(1500):
        entries[k % 100] = op(
            "add", op("multiply", entries[k % 100 - 1], 0.5), entries[k * 7 % 100]
        )
    check({"x": op("multiply", graph.concat(entries, 0), 1e-3)}, steps=2)


def test_too_large_a_graph_is_declined():
    node = graph.state("x", ())
    for _ in range(51_000):
        node = Node("sin", (), [node])
    with pytest.raises(Untraceable, match="too many operations"):
        plan_for({"x": node})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dense_products_whatever_the_number_of_paths(dtype):
    generator, x = np.random.default_rng(0), graph.state("x", (301, 17))
    left, right = (graph.constant(generator.normal(size=(n, n)) / n) for n in x.shape)
    products = Node("matmul", x.shape, [left, x]), Node("matmul", x.shape, [op("tanh", x), right])
    plan = check({"x": op("add", x, op("add", *products))}, paths=19, dtype=dtype)
    x0 = generator.normal(size=(19, x.size))
    assert np.array_equal(compiled(plan, x0, 0, 3)[:3], compiled(plan, x0[:3], 0, 3))


@pytest.mark.parametrize("layout", [Layout.PATHS, Layout.FLAT])
def test_a_rare_change_of_a_move_leaves_other_paths_their_bits(layout):
    x, move = heat((33, 30))
    is_near = op("less", total("sum", move), 0.0)
    ends = op("not_equal", op("rarely", is_near, op("less", total("max", x), 1.5), 0.0), 0.0)
    back = op("add", op("multiply", move, total("max", op("exp", x))), x)
    step = {"x": op("rarely", ends, op("sin", back), move)}
    plan = check(step, layout=layout, paths=23)
    assert plan.step.work_rows < 1.1 * x.size
    x0 = np.random.default_rng(1).uniform(-1, 1, (8, x.size))
    others = np.vstack([x0[:1], x0[1:] + 5])
    assert np.array_equal(compiled(plan, x0, 0, 9)[0], compiled(plan, others, 0, 9)[0])


@pytest.mark.parametrize("least", [-9.0, 0.97, 9.0])  # all, few and none of the groups need it
def test_a_dense_product_that_is_rarely_needed_is_skipped_unless_some_group_needs_it(least):
    x, matrix = graph.state("x", (20, 1)), np.random.default_rng(0).normal(size=(20, 20)) / 5
    product = graph.Node("matmul", x.shape, [graph.constant(matrix), op("sin", x)])
    is_needed = op("less", least, graph.reshape(graph.stretch(x, 0, 3, 4), ()))
    step = {"x": op("rarely", is_needed, op("cos", product), op("multiply", x, 0.999))}
    check(step, paths=200)
    source = Translation(step, {"x": x.shape}, {}).program(
        Target(False, Layout.PATHS, True, 4, True)
    )
    assert re.search(r"if \(needed\d+\) dense_product", source.source)
