import numpy as np
import pytest

from cyem._ir.hoist import hoist
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import ordered
from tests.frontend.interpreted import simplified

PHASES, X = np.linspace(0, 1, 4), np.arange(8.0).reshape(2, 4)


def forced(step, arrays):
    t = step / 10
    return {"x": np.exp(-t) * arrays["x"] + np.sin(t + PHASES) + t * PHASES, "t": t}


def test_what_depends_on_time_alone_becomes_tables():
    results = hoist(simplified(forced, {"x": (4,)}, 10), 10)
    nodes = ordered(*results.values())
    assert not {"exp", "sin", "step"} & {node.op for node in nodes}
    assert sorted(node.size for node in nodes if node.op == "table") == [1, 1, 4]
    for step in range(11):
        found, expected = Interpreter(results)(Inputs(step, {"x": X})), forced(step, {"x": X})
        assert found["t"] == expected["t"]
        assert found["x"] == pytest.approx(expected["x"], rel=1e-14)


def test_a_very_long_run_gets_no_table():
    results = hoist(simplified(forced, {"x": (4,)}, 10**12), 10**12)
    assert "table" not in {node.op for node in ordered(*results.values())}
