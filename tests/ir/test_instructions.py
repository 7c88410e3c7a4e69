"""The interpreter's shortcuts give what plain NumPy does, and leave its inputs alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cyem._frontend.arrays import tracer
from cyem._ir import instructions
from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Node

SHAPE = (3, 5)
OPERATIONS = [
    np.add,
    np.subtract,
    np.multiply,
    lambda a, b: 0.3 * a,
    lambda a, b: np.tanh(a),
    lambda a, b: a[::-1] * -2.0,
    lambda a, b: a[:, :1] + b[1],
    lambda a, b: a + 0.1 * b - b * 0.7,
    lambda a, b: np.sort(a, axis=0),
]


def interpreted(function):
    x, dw = tracer.wrap(graph.state("x", SHAPE)), tracer.wrap(Node("noise", SHAPE))
    return Interpreter({str(n): tracer.lift(value) for n, value in enumerate(function(x, dw))})


def check(function, starts=4):
    rng = np.random.default_rng(0)
    x, dw = rng.normal(size=(starts, *SHAPE)), rng.normal(size=(4, *SHAPE))
    x.flags.writeable = dw.flags.writeable = False
    found = interpreted(function)(Inputs(0, {"x": x}, dw)).values()
    expected = zip(*(function(x[path % starts], dw[path]) for path in range(4)), strict=True)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.broadcast_to(one, dw.shape), other, 1e-12, 1e-12)


@pytest.mark.parametrize("starts", [1, 4])
def test_an_update_takes_one_pass(starts):
    def step(x, dw):
        return [x - 0.1 * np.sin(x) + dw * 0.2]

    interpreter = interpreted(step)
    program = instructions.quickest(interpreter.nodes, list(interpreter.results.values()))
    assert [each.node.op for each in program.instructions] == ["state", "sin", "noise", "add"]
    check(step, starts)


def test_a_term_of_an_update_is_not_written_over():
    def step(x, dw):
        y = np.tanh(x)
        return [x + 0.1 * y + (y + 1) * dw]

    check(step)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 9), st.integers(0, 9)), max_size=8
    ),
    st.lists(st.integers(0, 9), min_size=4, max_size=4),
    st.sampled_from([1, 4]),
)
def test_any_program_matches_numpy(program, picks, starts):
    def step(x, dw):
        values = [dw, x]
        for operation, a, b in program:
            values.insert(0, operation(values[a % len(values)], values[b % len(values)]))
        a, b, c, other = (values[pick % len(values)] for pick in picks)
        return [a + 0.5 * b - c * 0.25, other]

    check(step, starts)
