"""Random steps of stencils, reductions and rare events, in each layout, against NumPy."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, stretch
from cyem._kernels import Layout
from tests.codegen.graphs import check, op

SHAPES = [
    (3,),
    (37,),
    (300,),
    (16500,),
    (5, 7),
    (40, 3),
    (2, 130),
    (131, 129),
    (6, 5, 21),
    (2, 90, 97),
]


def shifted(node, axis, by, edge):
    """The neighbours `by` places on, with periodic, fixed or no-flux edges."""
    n = node.shape[axis]
    by = int(math.copysign(min(abs(by), n - 1), by))
    kept, lost = ((by, n), (0, by)) if by > 0 else ((0, n + by), (n + by, n))
    outside = stretch(node, axis, *lost)
    if edge == "fixed":
        outside = graph.broadcast(graph.constant(0.5), outside.shape)
    elif edge == "no-flux":
        last = n - 1 if by > 0 else 0
        outside = graph.broadcast(stretch(node, axis, last, last + 1), outside.shape)
    pieces = [stretch(node, axis, *kept), outside]
    return graph.concat(pieces if by > 0 else pieces[::-1], axis)


def total(kind, node):
    found = graph.reduce(kind, node, tuple(range(len(node.shape))))
    return op("divide", found, node.size) if kind == "sum" else found


def random_step(seed, shape):
    generator, size = np.random.default_rng(seed), math.prod(shape)

    def pick(options):
        return options[generator.integers(len(options))]

    held = pick([shape, (size,)])
    x, scalar = graph.reshape(graph.state("x", held), shape), graph.state("scalar", ())
    dw = graph.reshape(Node("noise", (size,)), shape)
    known, edge = [x, x, x, op("multiply", x, dw)], pick(["periodic", "fixed", "no-flux"])

    def axis():
        return int(generator.integers(len(shape)))

    def stencil(a):
        along = axis()
        return op("subtract", *(shifted(a, along, by, edge) for by in (pick([1, 1, 2]), -1)))

    def profile(a):
        along = axis()
        kept = tuple(1 if number == along else n for number, n in enumerate(shape))
        means = op("divide", graph.reduce("sum", a, (along,)), shape[along])
        return op("subtract", a, graph.reshape(means, kept))

    def inside(a):
        along, n = (along := axis()), shape[along]
        pieces = stretch(x, along, 0, 1), stretch(a, along, 1, n - 1), stretch(x, along, n - 1, n)
        return graph.concat(pieces, along)

    def flipped(a):
        along = axis()
        return stretch(a, along, shape[along] - 1, -1, -1)

    def event(a):
        condition = op("less", graph.uniform(0, pick([(), shape])), 0.3)
        return op("rarely", condition, op("add", pick(known), total("max", op("sin", a))), a)

    rules = [
        *[stencil] * 5,
        *(profile, inside, flipped, event),
        lambda a: op("add", a, pick(known)),
        lambda a: op("multiply", op("tanh", a), pick(known)),
        lambda a: op("multiply", a, generator.uniform(size=pick([(), shape, shape[-1:]]))),
        lambda a: op("subtract", a, total(pick(["sum", "max"]), pick(known))),
        lambda a: op("add", a, stretch(graph.flat(x), 0, size // 2, size // 2 + 1)),
        lambda a: graph.reshape(shifted(graph.flat(a), 0, pick([-1, shape[-1]]), edge), shape),
        lambda a: op("add", a, op("multiply", scalar, 0.1)),
    ]
    for _ in range(generator.integers(1, 6)):
        known.append(pick(rules)(pick(known[-2:])))
    new = op("add", op("add", x, op("multiply", known[-1], 0.1)), op("multiply", dw, 0.5))
    if generator.random() < 0.35:  # as at a barrier
        is_out = op("less", op("sin", op("multiply", total("max", new), 40)), -0.5)
        new = pick([event(new), op("rarely", is_out, pick([x, stencil(new), op("sin", new)]), new)])
    step = {"x": graph.reshape(new, held), "scalar": total("sum", pick([new, x, known[-1]]))}
    if generator.random() < 0.3:
        step["peak"] = op("maximum", graph.state("peak", shape), pick([new, x, stencil(new)]))
    return step


def check_random(seed, shape, layout, system, dtype=np.float64):
    step = random_step(seed, shape)
    paths = 1 if math.prod(shape) > 1000 else 9
    return check(step, layout=layout, system=system, dtype=dtype, paths=paths, steps=3)


@pytest.mark.parametrize("layout", Layout)
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(SHAPES), st.sampled_from(["rademacher", "gaussian"]))
def test_random_steps(layout, seed, shape, system):
    check_random(seed, shape, layout, system)
