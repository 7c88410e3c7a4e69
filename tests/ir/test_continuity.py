import numpy as np
import pytest

from cyem._frontend.arrays.tracer import wrap
from cyem._ir import nodes as graph
from cyem._ir.discontinuities import find_discontinuity
from cyem._ir.interpret import Inputs

SAMPLES = Inputs(arrays={"x": np.random.default_rng(0).normal(1, 2, (200, 3))})

JUMPS = {
    "digital": lambda x: x[0] > 2,
    "small beside a slope": lambda x: 100 * x + 1e-3 * (x > 0),
    "gap option": lambda x: np.where(x.mean() > 1, x.mean() - 0.99, 0),
    "corner": lambda x: x.sum() + ((x[0] > 3) & (x[1] > 3)),
    "one entry of several": lambda x: np.where(x > 0, x, np.array([0, 0, 1.0])),
    "sign": lambda x: -np.sign(x),
    "floor": np.floor,
    "remainder": lambda x: x % 2,
    "angle": lambda x: np.arctan2(x[0], x[1]),
    "logarithm": lambda x: np.where(x > 0, np.log(x), 0),
    "pole": lambda x: np.where(x > 0, 1 / x, 0),
}
KINKS = {
    "call": lambda x: np.where(x > 2, x - 2, 0),
    "mask": lambda x: (x > 2) * (x - 2) + 1e6,
    "root": lambda x: np.where(x > 0, np.sqrt(x), 0),
    "cusp": lambda x: np.sign(x) * abs(x) ** 0.25,
    "Huber": lambda x: np.where(abs(x) < 1, x * x / 2, abs(x) - 0.5),
    "periodic": lambda x: np.sin(x % (2 * np.pi)),
    "triangle": lambda x: abs(x - np.rint(x)),
    "entropy": lambda x: np.where(x > 0, x * np.log(x), 0),
    "logaddexp": lambda x: np.logaddexp(x[0], x[1]),
    "out of reach": lambda x: x > 100,
}


@pytest.mark.parametrize("name", [*JUMPS, *KINKS])
def test_jumps_are_told_from_kinks(name):
    result = (JUMPS | KINKS)[name](wrap(graph.state("x", (3,)))).node
    assert (find_discontinuity({"y": result}, SAMPLES) is not None) == (name in JUMPS)
