"""Every row of the table of operations: its vector code, and its slopes."""

import ctypes
import itertools

import numpy as np
import pytest

from cyem._codegen import compiler
from cyem._ir import nodes as graph
from cyem._ir.autodiff import pullback
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.operations import OPERATIONS

CASES = "".join(
    f"case {number}: y = {row.code.format('a', 'b', 'c')}; break;\n"
    for number, row in enumerate(OPERATIONS.values())
)
SOURCE = f"""
#include "ufuncs.h"
void kernel(int64_t row, int64_t n, const real *in, real *out) {{
    for (int64_t i = 0; i < n; i += LANES) {{
        vec a = load(in + i), b = load(in + n + i), c = load(in + 2 * n + i), y = a;
        switch (row) {{ {CASES} }}
        store(out + i, y);
    }}
}}
"""
# Near a zero of these, the error is in ulps of 1.
ABSOLUTE = ("gammaln", "psi", "j0", "j1")
# SciPy's own error in these is that of rounding the argument.
SCIPY_ROUNDS = ("erfc", "psi", "j0", "j1")
# Between these sizes of argument SciPy underflows, overflows or loses the phase.
SCIPY_FAILS = {"erfc": (26.5, 28), "gammaln": (0, 1e-308), "j0": (1e9, np.inf), "j1": (1e9, np.inf)}
EITHER_ZERO = ("gamma", "i1", "maximum", "minimum", "fmax", "fmin", "sign")


def compiled(name, arguments, prelude=""):
    address = compiler.load(prelude + SOURCE, arguments.dtype.name)
    kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 2)(address)
    arguments, result = np.ascontiguousarray(arguments), np.empty_like(arguments[0])
    kernel(list(OPERATIONS).index(name), len(result), arguments.ctypes.data, result.ctypes.data)
    return result


def samples(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    edges = [0, limits.smallest_subnormal, limits.tiny / 3, limits.tiny, 0.1, 0.5, 1, 1.5, 2, 2.5]
    edges += [1 - limits.epsneg, 1 + limits.eps, 3, 1000, 1 / limits.eps + 1, limits.max, np.inf]
    edges = [np.nan, *edges, *np.negative(edges)]
    pairs = np.array([(a, b, 7) for a, b in itertools.product(edges, edges)]).T
    size = (3, 3000)
    spread = rng.choice([-1, 1], size) * limits.max ** rng.uniform(-1, 1, size)
    usual = [scale * rng.standard_normal(size) for scale in (1e-4, 0.5, 3, 30)]
    tenths = rng.integers(-50, 50, size) * 0.1
    together = np.hstack([pairs, spread, *usual, tenths, rng.random(size)]).astype(dtype)
    return together[:, : together.shape[1] // 16 * 16]


def assert_within_ulps(name, arguments, found):
    row = OPERATIONS[name]
    exact = arguments[: row.arity].astype(float if row.ulps else arguments.dtype)
    with np.errstate(all="ignore"):
        expected = row.numpy(*exact).astype(found.dtype)
        size = np.maximum(abs(expected), 1) if name in ABSOLUTE else abs(expected)
        allowed = row.ulps * np.spacing(size)
        if name in SCIPY_ROUNDS:
            allowed = allowed + np.nan_to_num(
                abs(row.numpy(exact[0] * (1 + 2.0**-51)) - row.numpy(exact[0]))
            )
        is_close = abs(found - expected) <= allowed
    is_right = is_close | (found == expected) | (np.isnan(found) & np.isnan(expected))
    if name not in EITHER_ZERO:
        is_right &= (expected != 0) | (np.signbit(found) == np.signbit(expected))
    low, high = SCIPY_FAILS.get(name, (0, 0))
    is_right |= (low < abs(exact[0])) & (abs(exact[0]) < high) & np.isfinite(found)
    wrong = ~is_right
    assert not wrong.any(), (
        wrong.sum(),
        exact[:, wrong][:, :6],
        found[wrong][:6],
        expected[wrong][:6],
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_vector_code_is_within_its_ulps_whatever_its_neighbours(name, dtype, level):
    arguments = samples(dtype)
    found = compiled(name, arguments)
    assert_within_ulps(name, arguments, found)
    order = np.random.default_rng(1).permutation(len(found))
    np.testing.assert_array_equal(compiled(name, arguments[:, order]), found[order])


def test_the_c_library_stands_in_for_libmvec():
    arguments = samples("float64")
    for name in OPERATIONS:
        assert_within_ulps(name, arguments, compiled(name, arguments, "#define CYEM_NO_LIBMVEC"))


@pytest.mark.parametrize("name", [name for name, row in OPERATIONS.items() if row.partials])
def test_slopes_match_central_differences(name):
    row, rng, shift = OPERATIONS[name], np.random.default_rng(2), 1e-6
    points = rng.uniform(-3, 3, (row.arity, 400))
    if row.arity == 3:
        points[0] = points[0] > 0
    inputs = [graph.state(str(number), ()) for number in range(row.arity)]
    partials = pullback([(graph.elementwise(name, *inputs), graph.constant(1.0))], inputs)
    partials = [slope or graph.constant(0.0) for slope in partials]
    with np.errstate(all="ignore"):
        found = Interpreter(dict(enumerate(partials)))(
            Inputs(arrays={str(number): values for number, values in enumerate(points)})
        )
        for number in range(row.arity == 3, row.arity):
            move = shift * np.eye(row.arity)[number][:, None]
            above, below = (row.numpy(*points + way * move).astype(float) for way in (1, -1))
            expected = (above - below) / (2 * shift)
            inside = np.isfinite(expected)
            assert inside.sum() > 50
            slope = np.broadcast_to(found[number], expected.shape)
            np.testing.assert_allclose(slope[inside], expected[inside], rtol=1e-5, atol=1e-7)
