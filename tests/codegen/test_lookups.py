"""Draws, gathers, running sums and tables, against the NumPy interpreter."""

import numpy as np
import pytest

from cyem._ir import nodes as graph
from cyem._ir.nodes import Node
from cyem._runtime import native
from tests.codegen.graphs import check, op, plan_for


@pytest.mark.parametrize("dim", [3, 20000])
def test_uniform_draws_have_the_interpreters_bits(dim):
    step = {"x": graph.uniform(3, (dim,))}
    check(step, tolerance=0, paths=11)
    check(step, tolerance=2**-24, paths=11, dtype=np.float32)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counted_draws_and_draws_in_a_payoff(dtype):
    count = op("floor", op("absolute", op("multiply", graph.state("x", (3,)), 64)))
    step = {"x": graph.state("x", (3,)), "draw": graph.uniform(7, (3,), count)}
    payoff = {"": op("add", graph.state("draw", (3,)), graph.uniform(1, ()))}
    check(step, payoff, paths=37, dtype=dtype)


@pytest.mark.parametrize("dim", [5, 20000])
def test_a_payoff_reads_tables_at_the_step_of_the_save(dim):
    x, table = graph.state("x", (dim,)), graph.table(np.arange(9.0) ** 2)
    check({"x": op("add", x, table)}, {"": op("add", op("multiply", x, table), Node("step", ()))})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gather_gives_nan_out_of_range(dtype):
    x = graph.state("x", (40,))
    odd = graph.constant([np.nan, np.inf, -np.inf, 1e30, -0.5, 39.5, 40])
    at = graph.concat([op("multiply", x, 64), odd], 0)
    sources = x, op("exp", x), graph.constant(np.arange(40.0)), graph.table(np.eye(9, 40))
    payoff = {str(n): graph.gather(source, at) for n, source in enumerate(sources)}
    check({"x": x}, payoff, dtype=dtype)
    check({"x": graph.gather(x, op("absolute", op("multiply", x, 32)))}, dtype=dtype)


@pytest.mark.parametrize("axis", [0, 1])
def test_cumsum(axis):
    check({"x": op("multiply", graph.cumsum(graph.state("x", (7, 30)), axis), 0.1)})


@pytest.mark.parametrize("dim", [5, 20000])
def test_the_arrays_after_x_start_as_zeros(dim):
    x, total = graph.state("x", (dim,)), graph.state("total", ())
    plan = plan_for({"x": x, "total": op("add", total, graph.reduce("sum", x, (0,)))})
    for x0 in (np.array(2.0), np.full(dim, 2.0), np.full((70, dim), 2.0)):
        out = np.empty((1, 70, dim + 1))
        batch = native.Batch(0, 1.0, 1.0, np.array([3]), 0, 0, 70, x0, x0_size=dim)
        native.execute(plan, batch, out, 1, None)
        assert (out == [*[2] * dim, 6 * dim]).all()
