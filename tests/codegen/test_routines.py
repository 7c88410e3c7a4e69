"""Compiled transforms and sorts against NumPy, at awkward lengths."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given, settings
from hypothesis import strategies as st

from cyem._ir import nodes as graph
from cyem._ir import transforms
from tests.codegen.graphs import check, compiled, op, plan_for

# Each radix, in each place; primes on both sides of the largest radix; several large primes.
LENGTHS = [*range(1, 19), 30, 32, 49, 61, 64, 67, 122, 134, 243, 257, 360, 1009, 1024, 67 * 71]


def run(step, x0, dtype=np.float64):
    """One step of each path, as a dict of arrays."""
    flat = np.hstack([x0[name].reshape(len(x0[name]), -1) for name in step])
    out = compiled(plan_for(step, dtype=dtype, layout=None), flat, 0, 1)
    pieces = np.split(out, np.cumsum([node.size for node in step.values()])[:-1], axis=1)
    return {name: piece.reshape(x0[name].shape) for name, piece in zip(step, pieces, strict=True)}


def cases(n, shape):
    """Named nodes, each with its meaning. The transforms are along the second last axis."""
    a, b, half = graph.state(f"a{n}", shape), graph.state(f"b{n}", shape), n // 2 + 1
    axis = len(shape) - 2
    short = tuple(graph.stretch(part, axis, 0, half) for part in (a, b))
    return {
        "fft": (transforms.fft((a, b), axis)[0].args[0], lambda z: np.fft.fft(z, axis=-2)),
        "rfft": (transforms.rfft(a, axis)[0].args[0], lambda z: np.fft.rfft(z.real, axis=-2)),
        "irfft": (transforms.irfft(short, axis, n), lambda z: n * np.fft.irfft(z, n, axis=-2)),
    }, (a, b)


def check_lengths(lengths, outer, inner, dtype):
    rng, step, x0, expected = np.random.default_rng(0), {}, {}, {}
    for n in lengths:
        nodes, (a, b) = cases(n, (outer, n, inner))
        z = rng.normal(size=(3, *a.shape, 2)).astype(dtype).astype(float).view(complex)[..., 0]
        step |= {a.detail: a, b.detail: b}
        x0 |= {a.detail: z.real, b.detail: z.imag}
        for name, (node, meaning) in nodes.items():
            value = meaning(z)
            value = np.stack([value.real, value.imag], 1) if np.iscomplexobj(value) else value
            step[name, n], x0[name, n], expected[name, n] = node, 0 * value, value
    found = run({str(k): v for k, v in step.items()}, {str(k): v for k, v in x0.items()}, dtype)
    for key, value in expected.items():
        error = np.linalg.norm(found[str(key)] - value) / np.linalg.norm(value)
        assert error < 4 * np.finfo(dtype).eps, key


def test_transforms_at_awkward_lengths():
    check_lengths(LENGTHS, 1, 1, np.float64)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_transforms_of_a_middle_axis_at_every_level(level, dtype):
    check_lengths([120, 7 * 67], 2, 3, dtype)


def check_sines(lengths, dtype):
    rng = np.random.default_rng(0)
    x0 = {str(n): rng.normal(size=(3, 2, n)).astype(dtype).astype(float) for n in lengths}
    step = {name: transforms.dst(graph.state(name, x.shape[1:])) for name, x in x0.items()}
    for name, found in run(step, x0, dtype).items():
        expected = scipy.fft.dst(x0[name], 1)
        error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        assert error < 4 * np.finfo(dtype).eps, name


def test_sine_transforms_that_split_never_once_and_often():
    halves = [2, 3, 4, 8, 12, 15, 16, 17, 18, 20, 28, 32, 67, 4 * 67, 8 * 67, 256, 1000, 4096]
    check_sines([half - 1 for half in halves], np.float64)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sine_transforms_at_every_level(level, dtype):
    check_sines([119, 255], dtype)


def test_transforms_of_columns_that_are_copied_out_together():
    check_lengths([4, 24, 67], 2, 32, np.float64)


@pytest.mark.parametrize("shape", [(67, 3), (24, 16), (8, 5)])
def test_a_transform_may_overwrite_an_earlier_one(shape):
    x = graph.state("x", shape)
    rows = transforms.fft((x, op("sin", x)), 1)
    real, imag = transforms.fft(transforms.fft(rows, 0, is_inverse=True), 0)
    again = transforms.fft(transforms.fft((real, imag), 1), 0)[0]  # here `real` is still needed
    check({"x": op("multiply", op("add", real, op("multiply", again, 0.01)), 1e-3)}, steps=2)


def check_sorts(lengths, dtype):
    rng = np.random.default_rng(0)
    x0 = {str(n): rng.integers(-n, n, (19, 2, n)) / 4 for n in lengths}
    step = {name: transforms.sort(graph.state(name, x.shape[1:])) for name, x in x0.items()}
    for name, found in run(step, x0, dtype).items():
        np.testing.assert_array_equal(found, np.sort(x0[name]))


def test_sorts_at_awkward_lengths():
    powers = [2**bits + extra for bits in (3, 4, 5, 6, 8, 9, 10, 13) for extra in (-1, 0, 1)]
    check_sorts([1, 2, 3, 48, 49, 100, 300, 5000, *powers], np.float64)


def awkward_keys(rng, paths, length):
    """Rows in order, in reverse and at random, with ties, zeros of both signs, and marks.

    A kernel's state must be finite, so 1e30 stands for infinity and 0.5 for NaN.
    """
    keys = rng.integers(-length // 4, length // 4 + 1, (paths, length)).astype(float)
    keys[0].sort()
    keys[1, ::-1].sort()
    keys[:, rng.integers(0, length, 4)] = [-0.0, 0.0, 1e30, -1e30]
    keys[-1, rng.integers(0, length, 3)] = 0.5
    return keys


def check_keys_and_order(lengths, dtype, paths, seed=0):
    """Sort awkward keys, and sort their negated places by them."""
    rng, step, x0 = np.random.default_rng(seed), {}, {}
    for n in lengths:
        x = graph.state(f"x{n}", (n,))
        keys = op("where", op("less", 1e20, op("absolute", x)), op("multiply", x, np.inf), x)
        ordered = transforms.sort(op("where", op("equal", x, 0.5), np.nan, keys))
        bounded = op("minimum", op("maximum", ordered, -1e30), 1e30)
        step[f"x{n}"] = op("where", op("equal", ordered, ordered), bounded, 0.5)
        step[f"order{n}"] = transforms.sort(x, graph.constant(-np.arange(float(n))))
        x0[f"x{n}"] = x0[f"order{n}"] = awkward_keys(rng, paths, n)
    found = run(step, x0, dtype)
    for n in lengths:
        keys = x0[f"x{n}"].astype(dtype)
        expected = np.nan_to_num(np.sort(np.where(keys == 0.5, np.nan, keys)), nan=0.5)
        np.testing.assert_array_equal(found[f"x{n}"], expected)
        assert (np.signbit(found[f"x{n}"]).sum(1) == np.signbit(keys).sum(1)).all()
        last_first = n - 1 - np.argsort(keys[:, ::-1], kind="stable")
        np.testing.assert_array_equal(-found[f"order{n}"], last_first)


def test_rows_on_either_side_of_a_block_and_of_three():
    check_keys_and_order([2**16 - 1, 2**16, 2**16 + 1, 2**17 + 999], np.float64, 3)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(3, 20))
def test_a_sort_keeps_any_keys_and_their_order(seed, paths):
    check_keys_and_order([1234], np.float64, paths, seed)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sort_keeps_nan_infinity_and_ties_at_every_level(level, dtype):
    check_keys_and_order([1234], dtype, 19)


def test_routines_on_noise_constants_and_the_state_in_a_step_and_a_payoff():
    x, dw = graph.state("x", (12,)), graph.Node("noise", (12,))
    real, imag = transforms.fft((dw, graph.constant(np.arange(12.0) / 50)), 0)
    new = op("add", op("multiply", transforms.sort(x), 0.5), op("multiply", real, imag))
    payoff = {"sorted": transforms.sort(x), "spectrum": transforms.rfft(x, 0)[1]}
    check({"x": new}, payoff, paths=40, dtype=np.float32)


def test_other_kernels_include_none_of_the_routines():
    from cyem._codegen.kernels import Translation
    from cyem._codegen.scope import Target
    from cyem._kernels import Layout

    step = {"x": op("sin", graph.state("x", (12,)))}
    program = Translation(step, {"x": (12,)}, {}).program(
        Target(False, Layout.PATHS, True, 4, True)
    )
    assert program.source.count("#include") == 1
