"""The reverse pass, through the interpreter, against central differences."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from cyem._ir import nodes as graph
from cyem._ir.autodiff import NoDerivative, pullback
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Node, constant, elementwise

RNG = np.random.default_rng(0)
X = graph.state("x", (3, 4))
SPARSE = scipy.sparse.random_array((5, 3), density=0.6, rng=RNG).tocsr()


def evaluated(node, points):
    with np.errstate(all="ignore"):
        found = Interpreter({"": node})(Inputs(arrays={"x": points}))[""]
    return np.broadcast_to(found, (len(points), *node.shape))


def slope_at(node, point, source=X, weights=1.0):
    (slope,) = pullback([(node, graph.broadcast(constant(weights), node.shape))], [source])
    return evaluated(slope, np.asarray(point, float)[None])[0]


def assert_matches_differences(node, source=X, point=None):
    rng = np.random.default_rng(1)
    point = rng.uniform(0.5, 2, source.shape) if point is None else point
    weights, moves = rng.normal(size=node.shape), np.eye(source.size).reshape(-1, *source.shape)
    change = evaluated(node, point + 1e-6 * moves) - evaluated(node, point - 1e-6 * moves)
    expected = (change * weights).reshape(source.size, -1).sum(1) / 2e-6
    found = slope_at(node, point, source, weights)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-6, atol=1e-7)


def roll(node, shift, axis):
    length = node.shape[axis]
    ends = (length - shift, length), (0, length - shift)
    return graph.concat([graph.stretch(node, axis, *end) for end in ends], axis)


INDICES = elementwise("floor", elementwise("multiply", X, constant(5.0)))
CASES = {
    "transpose": graph.transpose(X, (1, 0)),
    "broadcast": graph.broadcast(graph.stretch(X, 0, 1, 2), (2, 5, 4)),
    "element": graph.view(X, (), [(2, 1, -1), (1, 1, -1)]),
    "reshape": graph.reshape(X, (2, 6)),
    "take": graph.take(X, [[0, 5, 5], [11, 0, 3]]),
    "gather": graph.gather(X, INDICES),
    "concat": graph.concat([X, constant(np.ones((3, 2))), X], 1),
    "stencil": elementwise("multiply", roll(X, 1, 0), roll(roll(X, 2, 0), 3, 1)),
    **{
        f"{kind} {axes}": graph.reduce(kind, X, axes)
        for kind in ("sum", "prod", "max", "min")
        for axes in [(0,), (1,), (0, 1)]
    },
    "cumsum": graph.cumsum(X, 1),
    "matmul": Node("matmul", (3, 3), [X, graph.transpose(X, (1, 0))]),
    "matrix by vector": Node(
        "matmul", (3, 1), [X, graph.stretch(graph.reshape(X, (12, 1)), 0, 2, 6)]
    ),
    "sparse": Node("sparse", (5, 4), [X], data=SPARSE),
}


@pytest.mark.parametrize("name", CASES)
def test_each_operation_on_whole_arrays(name):
    assert_matches_differences(CASES[name])


@settings(max_examples=60)
@given(st.data())
def test_sums_of_slices(data):
    source, terms = graph.state("x", (5, 6)), []
    for _ in range(data.draw(st.integers(1, 4))):
        node = source
        for axis, length in enumerate(source.shape):
            picked = range(length)[data.draw(st.slices(length).filter(range(length).__getitem__))]
            node = graph.stretch(node, axis, picked.start, picked.stop, picked.step)
        terms.append(graph.flat(graph.transpose(node, data.draw(st.permutations([0, 1])))))
    assert_matches_differences(graph.concat(terms, 0), source)


def test_a_roll_goes_back_as_a_roll():
    (slope,) = pullback([(roll(X, 1, 1), graph.state("g", X.shape))], [X])
    assert {node.op for node in graph.ordered(slope)} == {"state", "view", "concat"}


@pytest.mark.parametrize("zeros", [1, 2])
def test_a_product_with_zero_factors(zeros):
    point = RNG.uniform(1, 2, X.shape)
    point[0, :zeros] = 0
    assert_matches_differences(graph.reduce("prod", X, (1,)), point=point)


V, ZERO = graph.state("x", (3,)), constant(0.0)
POSITIVE = elementwise("less", ZERO, V, dtype=graph.BOOL)
CLAMPED = elementwise("maximum", V, ZERO)


@pytest.mark.parametrize(
    ("node", "at_four"),
    [
        (elementwise("sqrt", CLAMPED), 0.25),
        (elementwise("power", CLAMPED, constant(0.5)), 0.25),
        (elementwise("sqrt", elementwise("multiply", V, POSITIVE)), 0.25),
        (elementwise("where", POSITIVE, elementwise("sqrt", V), ZERO), 0.25),
        (
            elementwise("where", POSITIVE, elementwise("multiply", V, elementwise("log", V)), ZERO),
            np.log(4) + 1,
        ),
        (elementwise("where", POSITIVE, elementwise("divide", V, constant([0, 0, 2])), ZERO), 0.5),
    ],
)
def test_what_a_guard_discards_adds_nothing(node, at_four):
    np.testing.assert_allclose(slope_at(node, [-1, 0, 4], V), [0, 0, at_four])


def test_ties_are_shared():
    assert slope_at(CLAMPED, [-1, 0, 4], V).tolist() == [0, 0.5, 1]
    assert slope_at(graph.reduce("max", V, (0,)), [4, 0, 4], V).tolist() == [0.5, 0, 0.5]


def test_python_is_declined_only_where_a_derivative_is_needed():
    call = Node("call", (3,), [V], data=graph.LibraryCall(np.sort, "a sort"))
    with pytest.raises(NoDerivative, match="a sort"):
        slope_at(call, [1, 2, 3], V)
    assert pullback([(call, call)], [X]) == [None]
