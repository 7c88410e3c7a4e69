"""Every form of every transform is traced to the graph's own, and means what its library says."""

import itertools

import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
from hypothesis import given, settings
from hypothesis import strategies as st

from cyem._ir import nodes as graph
from tests.frontend.arrays.harness import assert_as_numpy, operations, through

NORMS = (None, "backward", "ortho", "forward")


def check(function, shape, is_complex=False, /, **options):
    def f(x):
        return through(function)(x[0] + 1j * x[1] if is_complex else x[0], **options)

    results = assert_as_numpy(f, (2, *shape), rtol=1e-10)
    assert "call" not in operations(results)
    return results


def takes_complex(name):
    return not name.startswith(("rfft", "ihfft"))


@pytest.mark.parametrize("library", [np.fft, scipy.fft])
@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft", "hfft", "ihfft"])
def test_one_axis(library, name):
    cases = itertools.product((None, 1, 2, 3, 8, 9), (0, -1), {False, takes_complex(name)})
    for (n, axis, is_complex), norm in zip(cases, itertools.cycle(NORMS[1:])):
        check(getattr(library, name), (5, 6), is_complex, n=n, axis=axis, norm=norm)


@settings(max_examples=80)
@given(
    st.sampled_from([np.fft, scipy.fft]),
    st.sampled_from(["fft", "ifft", "rfft", "irfft"]),
    st.sampled_from(["2", "n"]),
    st.permutations([0, 1, -1]),
    st.none() | st.tuples(*[st.sampled_from([2, 3, 6, 7])] * 2),
    st.sampled_from(NORMS),
    st.booleans(),
)
def test_several_axes(library, name, suffix, axes, lengths, norm, is_complex):
    function, is_complex = getattr(library, name + suffix), is_complex and takes_complex(name)
    check(function, (3, 4, 5), is_complex, s=lengths, axes=axes[:2], norm=norm)
    check(function, (3, 4, 5), is_complex)


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["dct", "idct", "dst", "idst"])
def test_cosine_and_sine_transforms(name, kind):
    modern, old = getattr(scipy.fft, name), getattr(scipy.fftpack, name)
    for n, norm in itertools.product((1, 2, 5, 6), NORMS[1:]):
        if n > 1 or kind > 1 or "dst" in name:
            check(modern, (n,), type=kind, norm=norm)
    check(modern, (4, 3), True, type=kind, n=7, axis=0)
    check(modern, (4, 3), type=kind, axis=0, orthogonalize=True)
    check(modern, (7,), type=kind, n=4, norm="ortho", orthogonalize=False)
    for norm in (None, "ortho"):
        check(old, (5,), type=kind, norm=norm)
        check(getattr(scipy.fft, name + "n"), (3, 4), type=kind, norm=norm)
        check(getattr(scipy.fftpack, name + "n"), (3, 4), type=kind, norm=norm, shape=(4, 3))


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_fftpack(n):
    for name in ("fft", "ifft", "rfft", "irfft"):
        check(getattr(scipy.fftpack, name), (n,))
        check(getattr(scipy.fftpack, name), (5, 2), n=n, axis=0)
    check(scipy.fftpack.ifft2, (3, 4), True, shape=(n, 5))
    for order in range(-2, 5):
        check(scipy.fftpack.diff, (n,), order == 1, order=order, period=None if order % 2 else 3.0)


def test_a_spectral_derivative_holds_no_matrix():
    results = check(scipy.fftpack.diff, (1000,), period=1000)
    assert max(node.size for node in graph.ordered(*results.values())) <= 2000
