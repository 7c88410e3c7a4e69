"""Every traced function against NumPy or SciPy itself: values, shape and dtype."""

import itertools

import numpy
import pandas as pd
import pytest
import scipy.fft
import scipy.fftpack
import scipy.integrate
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse.linalg
import scipy.spatial.distance
import scipy.special
import scipy.stats

from cyem._frontend import arrays
from cyem._frontend.arrays import special
from cyem._ir import nodes as graph
from cyem._ir.nodes import Untraceable
from tests.frontend.arrays.harness import Intercepting, assert_as_numpy, operations, through, trace

pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")

RNG = numpy.random.default_rng(0)
W, A, B = RNG.normal(size=12), RNG.normal(size=(12, 12)), RNG.normal(size=(2, 3, 4))
KNOTS, MANY = numpy.linspace(-1.5, 1.5, 7), numpy.sort(RNG.normal(size=100))
S = scipy.sparse.random(7, 12, 0.3, format="csr", random_state=0)
LABELS = list("badcfehgjilk")
UNITS, RATES = pd.Series(W, LABELS), pd.Series(A[0], LABELS[::-1])
FRAME = pd.DataFrame(A, LABELS[::-1], LABELS)
NAMES = {
    **{name: value for name, value in globals().items() if name.isupper()},
    **{"np": Intercepting(numpy), "sp": Intercepting(scipy), "numpy": numpy, "scipy": scipy},
    **{"through": through, "pd": pd, "M": A.view(numpy.matrix)},
    "at": lambda a, key: arrays.getitem(a, key) if arrays.has_tracer(key) else a[key],
    "matmul": lambda a, b: arrays.operate("matmul", a, b) if arrays.has_tracer(b) else a @ b,
}

# In each, x has 12 entries; m is x as 3 by 4, z is complex, k holds integers and b booleans.
COMPILED = """
np.polyfit(np.arange(12), x, 3); np.linalg.lstsq(A[:, :4], x, rcond=None)[0]
np.histogram(x, 5, (-1, 1))[0]; np.histogram(x, [-2, -0.3, 0, 1], density=True, weights=x * x)[0]
np.histogram(np.clip(x, -0.5, 0.5), 30, range=(-0.5, 0.5))[0]
sp.signal.savgol_filter(x, 5, 2, deriv=1)
through(scipy.stats.multivariate_normal.pdf)(x[:2], [0, 1], [[2, 1], [1, 3]])
through(scipy.stats.multivariate_normal([0, 1]).logpdf)(x.reshape(6, 2))
through(scipy.stats.multivariate_normal.pdf)(x, mean=1, cov=2)
np.apply_along_axis(lambda v: v[1:] * v[0], 0, m); (np.put(x, [1, 5, 2], W[:2]), x)[1]
b + (x > 1); b * b; b.sum(); ~b & (x < 1) | (x > 2) ^ b; b * 2; b / 2; b.astype(np.int32) * 3
np.sum([v < 0 for v in x]); np.mean([v < 0 for v in x]); sum(v < 0 for v in x); np.cumsum(b)
k // 2; k % -3; k**2; -k; abs(k); k / 2; k & 3; k >> 1; k << 2; ~k; 1 / (0 * -abs(k)); k // (k % 2)
np.divmod(x, 0.7); np.modf(x); np.floor(k); np.sign(k); np.where(b, k, 0.5); np.where(b, 1, 0)
round(x[0]); x.round(2); np.round(30 * x, -1); np.fix(3 * x); x // 0.3; np.fmod(x, 0.3)
x**2 + x**3 + x**4 + x**-1 + x**-2 + x**1 + abs(x) ** 0.5; np.signbit(x); np.radians(x)
np.logaddexp2(x, W); np.float_power(k, 2); np.sinc(x); np.i0(x); np.isclose(x, x[0], atol=0.5)
np.nan_to_num(np.log(x)); np.nan_to_num(1 / (1.0 * k), posinf=7); np.isin(k, [1, -2])
np.select([x > 1, b], [x, 2 * x], -1); np.choose(k % 3, [x, W, 1]); np.clip(k, -1, 1.5)
np.piecewise(x, [x < 0, x > 1], [lambda v: -v, 3, np.sqrt]); np.allclose(x, x); np.array_equal(x, W)
z * z[::-1] / (z + 2); np.exp(z); np.exp(1j * x); abs(z); np.angle(z); z.conj(); z**3; z**-2; z**0
z**0.3; 2**z; np.sqrt(z); np.log(z); np.sin(z) + np.cos(z) + np.sinh(z) + np.cosh(z); 1 / (1j * x)
z.sum(); z.mean(); z.var(); np.linalg.norm(z); np.vdot(z, z[::-1]); (A + 1j * A.T)[:6, :6] @ z
z == z[0]; np.where(x[:6] > 0, z, 1); x.view(complex); z.view(float)
np.cumsum(z); np.concatenate([z, x]); np.array([z[0], 1, x[0]]); z.round(1); S[:, :6] @ z
m.sum(0, keepdims=True); m.prod(1); np.ptp(m, 1); np.std(m, (0, 1), ddof=1); np.count_nonzero(k)
np.sum(x, where=b); np.mean(m, 1, where=m > -9); np.max(x, initial=1.0); np.any(m > 1, 0); np.all(b)
np.nansum(np.log(x)); np.nanmean(np.log(x)); np.nanmax(np.log(x)); np.nanstd(np.log(x))
np.average(m, 1, W[:4]); x.argmax(); m.argmin(1); np.argmax(b); np.argmax(np.log(x)); x[x.argmin()]
m.cumsum(1); np.cumprod(x); np.trace(m, 1); np.trapezoid(x, W); np.trapezoid(m, dx=0.1, axis=0)
numpy.add.reduce(m); numpy.add.accumulate(m, 1); np.cov(m); np.cov(x, W)
x[b].sum(); x[b].mean(); x[x > -0.1].max(); (x[b] * at(W, b)).sum(); x[b].std(); x[b].size
m[m[:, 0] > -1].mean(0); np.exp(m[m[:, 0] > -1][:, 1:]).sum(); x[np.where(b)].sum(); x[b] @ x[b]
at(W, k); at(A, (k, 3)); at(A, (k[0], k[1])); at(A, k[0]); at(A, (slice(2), k[:3])); x[k]
at(B, (k[:2] % 2, slice(None), [0, 3])); at([3, 1, 2], k[0] % 3); np.take(W, 9 * k, mode="wrap")
np.take_along_axis(m, k[:3, None] % 4, 1); at(numpy.r_, (x[1:], 0, x[0])); at(numpy.c_, (x, W))
np.interp(x, KNOTS, W[:7]); np.interp(x, MANY, MANY**2, -5, 5); np.interp(W, KNOTS, x[:7])
np.interp(4 * x, KNOTS, W[:7], period=4); np.interp(x[0], [0, 1], [2, 3]); np.interp(x, [0], [2])
np.searchsorted(KNOTS, k / 2); np.searchsorted(KNOTS, k / 2, "right"); np.searchsorted(MANY, 2 * x)
np.searchsorted(MANY, np.log(x)); np.digitize(k / 2, KNOTS[::-1]); np.digitize(k / 2, KNOTS, True)
np.polyval([1, 2, 3], x); np.polyval(x[:3], W); through(numpy.poly1d(W[:3]))(x)
through(numpy.polynomial.Chebyshev(W[:4], [0, 3]))(x); numpy.polynomial.polynomial.polyval(x, W[:3])
np.bincount([0, 2, 2, 5] * 3, x, 8); through(A.dot)(x); through(S.dot)(x); x @ S.T
m @ B[0].T; B @ m.T; m @ B.mT; B @ x[:4]; x[:3] @ B; (B * x[0]) @ (B * x[1]).mT; k @ k; b @ (A > 1)
np.dot(m, B.mT); np.inner(m, B); np.tensordot(B, m); np.tensordot(m, B, (0, 1)); np.kron(m, W[:2])
np.einsum("ij,j", A, x); np.einsum("ij,ij->i", m, m); np.einsum("i,ij,j", x, A, x); np.vecdot(m, m)
np.einsum("...ij,...j->...i", B, m[:2]); np.einsum("ii", m[:, :3]); np.einsum("ii->i", m[:, :3])
np.einsum(m, [0, 1], B, [2, 0, 1], [2]); np.einsum("i,j->ji", x, W); np.einsum("ij->", m)
np.cross(m.T, m.T[::-1]); np.cross(x[:3], [0, 0, 1]); np.cross(m, B[0], axis=0)
np.linalg.multi_dot([A, A, x]); np.linalg.matrix_power(m[:, :3], 5); np.linalg.norm(m, 1, 0)
np.linalg.det(m[:, :3]); np.linalg.inv(m[:, :3]); np.linalg.inv(x.reshape(3, 2, 2))
x ** (numpy.arange(36).reshape(3, 12) % 5); x[0] ** numpy.array([0, 1, 0]); abs(z) ** 2
np.linalg.cholesky(m.T @ m + numpy.eye(4), upper=True)
np.linalg.inv(m[:1, :1]); np.linalg.solve(A + np.diag(x), x); np.linalg.solve(A * x, A[:, :2])
np.linalg.inv(A[:5, :5] + x[:5]); np.linalg.solve(np.diag(x[:4])[::-1], W[:4])
np.linalg.solve(A[:6, :6] + np.diag(z), z); np.linalg.inv(A[:8, :4].reshape(2, 4, 4) + x[:4])
np.linalg.solve(m[:, :3], m[:, 3]); np.linalg.solve(A, x); np.linalg.cholesky(m @ m.T)
sp.linalg.cholesky(m @ m.T)
sp.linalg.solve_triangular(numpy.tril(A) + 5 * numpy.eye(12), x, lower=True)
sp.linalg.lu_solve(scipy.linalg.lu_factor(A), x)
sp.linalg.solve_banded((1, 1), A[:3] + [[0], [5], [0]], x)
sp.sparse.linalg.spsolve(scipy.sparse.csc_array(A), x)
through(scipy.sparse.linalg.splu(scipy.sparse.csc_array(A)).solve)(x)
sp.linalg.block_diag(m, x[0], A[:2, :2]); sp.linalg.circulant(x); sp.fftpack.diff(x, period=3)
np.diag(x); np.diag(x[:3], -2); np.diag(m, 1); np.diagflat(m[:2, :2]); np.diag(x) @ A
A @ np.diag(x)
np.diag(x) * A + np.sqrt(np.diag(x * x)) - numpy.eye(12) * x; np.triu(m, 1); np.tril(m > 0)
m.diagonal(-1)
np.block([[m, m[:, :1]], [x[:4], x[0]]]); np.block([x, 1]); np.dstack([m, m]); np.tile(m, (2, 1, 2))
np.meshgrid(x, W); np.meshgrid(x[:2], x[2:4], x[4:6], indexing="ij"); np.repeat(m, [1, 0, 2], 0)
np.delete(x, 3); np.insert(x, [1, 4], [x[0], 2]); np.resize(x, 15); np.fft.fftshift(m); np.rot90(m)
np.roll(x, k[0], 0); np.moveaxis(x.reshape(2, 3, 2), 0, -1); m.ravel("F")
x.reshape(3, 4, order="F")
np.full(3, x[0]); np.linspace(x[0], x[1], 5); np.fromiter((v * v for v in x), float); m.tolist()
np.array([[x[0], 1], [b[0], k[0]]]); np.array(x, ndmin=2); np.atleast_3d(x); m.flat[::5]; x.item(3)
np.lib.stride_tricks.sliding_window_view(x, 3); np.ediff1d(x, to_begin=0); np.diff(b)
np.gradient(x); np.gradient(m, 0.5, 2); np.gradient(x, numpy.sort(W), edge_order=2)
np.gradient(m, 0.3, axis=1, edge_order=2); sp.integrate.simpson(x, dx=0.2)
sp.integrate.cumulative_trapezoid(m, W[:4], initial=0); sp.special.logsumexp(m, 1)
sp.special.softmax(x)
sp.special.logsumexp(x, b=abs(W)); sp.special.log_softmax(m, 0); sp.special.erf(k)
sp.special.gammaln(x)
sp.spatial.distance.cdist(m, B[0]); sp.spatial.distance.squareform(sp.spatial.distance.pdist(m.T))
sp.spatial.distance.pdist(m, "cityblock"); sp.spatial.distance_matrix(m, m)
sp.spatial.distance.euclidean(x, W)
through(scipy.stats.norm.cdf)(x); through(scipy.stats.norm(1, 2).pdf)(x)
through(scipy.stats.norm.ppf)(x, scale=2)
sp.ndimage.gaussian_filter(m, 0.7); sp.ndimage.gaussian_filter1d(x, 9, order=1)
sp.ndimage.sobel(m, 0)
sp.ndimage.uniform_filter(m, 3, mode="wrap"); sp.ndimage.maximum_filter(m, 2); sp.ndimage.prewitt(m)
np.convolve(np.tile(x, 30), MANY[:60], "same"); np.convolve(np.tile(x, 5), np.tile(x, 5))
(x * UNITS * RATES).sum(); (UNITS * x + RATES).values; (np.log(x * UNITS)).mean(); (x * UNITS)["c"]
matmul(FRAME, x) * UNITS; matmul(FRAME, RATES * x); matmul(UNITS, x); through(FRAME.dot)(x)
(x * UNITS) @ RATES
np.maximum(x * UNITS, 0).iloc[2]; np.dot(UNITS, x); through(pd.Series)(x, UNITS.index) - RATES
M @ x; x * M; M * x[:, None]; np.dot(M, x).A1; (M * x[0]) ** 2; (M + x).T[:, 0]; (M @ x).sum(1)
through(numpy.matrix)(m) * m.T; np.asarray(M @ x)[0]; np.multiply(M, x)[1]; (M @ x).ravel()
np.fft.fft(x); np.fft.ifft(1j * W * np.fft.fft(x * x)).real
np.fft.irfft(np.fft.rfft(m, axis=0), 3, 0)
np.fft.fft2(m); np.fft.irfftn(np.fft.rfftn(m) * 2); np.fft.fft(z)[1:3] * z[0]
sp.fft.dct(m, norm="ortho"); sp.fft.fftn(m, overwrite_x=True); sp.fftpack.fft(x); np.fft.rfft(k)
np.sort(m); np.sort(m, None); np.sort(m, 0, kind="stable"); np.median(m); np.median(m, 0)
sp.linalg.solve(A * x, +W, False, False, True); sp.linalg.solve(a=A * x, b=W, transposed=True)
sp.linalg.solve(A * x, W, lower=True, assume_a="sym"); sp.linalg.norm(a=x, check_finite=False)
sp.linalg.inv(m[:, :3].copy(), True); sp.linalg.det(m[:, :3], check_finite=False)
sp.integrate.cumulative_trapezoid(1 / (x * (numpy.arange(12) > 0)), initial=0)
sp.ndimage.uniform_filter(m, (1, 2), None, ["wrap", "mirror"]); sp.ndimage.uniform_filter(m)
sp.ndimage.gaussian_filter(m, (0, 1), order=(0, 1), radius=2); sp.ndimage.uniform_filter1d(m, 2, 0)
sp.ndimage.minimum_filter(m, size=(2, 1), mode="constant", cval=x[0], origin=(-1, 0))
(sp.ndimage.laplace(x * x, x), x)[1]; sp.signal.fftconvolve(x, W[:3], "same")
(M * x[0]).I; (M * x[0]).H; (M + x).A; (M + x).max(); np.sum(M + x, axis=0); np.hstack([M + x, M])
(x * UNITS).to_numpy(); np.stack([x * UNITS, UNITS]); np.nanmin(np.log(x)); np.nansum(k)
np.size(x[b]); np.count_nonzero(k[b]); np.clip(x[b], 0, 1).sum(); np.any(x[:0]); np.all(x[:0])
np.einsum(m, [0, 27], m, [0, 1]); np.einsum(m, [..., 0], [...]); np.linalg.matrix_power(m[:, :3], 0)
np.linalg.matrix_power(m[:, :3], -2); np.cov(m, m[:, :2] ** 2, rowvar=False); np.cov(x, W, False)
at(B, (..., k[:2] % 4)); at(B, (None, numpy.array([True, False]), k[:2] % 3)); at(numpy.r_, x)
np.ascontiguousarray(m.T); np.asfortranarray(m); np.fromiter(iter(x), float, 3); np.atleast_2d(x, x)
np.ones_like(k); np.zeros_like(x, shape=3); z[0].item().conjugate(); x.imag; x[0].imag
numpy.add.reduce(m, 1, float); np.argmax(m, keepdims=True); np.cumprod(m, -1); np.repeat(m, 2, -1)
(k % 4) ** 5
np.median(m, (1, 0), keepdims=True); np.median(x[:1]); np.median(np.log(m + 1), axis=-1)
"""
BATCHED = """
np.linalg.lstsq(x.reshape(4, 3), x[:4], rcond=None)[0]; np.linalg.lstsq(x.reshape(3, 4), x[:3])[3]
x.astype(np.float32); x.astype(np.float32) * 0.1 + k[0]; np.exp(b); b.astype(np.uint8) - 1
z.astype(np.complex64) / 3; x.astype(np.float32) > 0.1; sp.signal.lfilter([1, 2], [1, 0.5], m)
np.where(b, x.astype(np.float32), 0.1); sp.linalg.pinv(m); sp.linalg.svd(m)[1]
np.fft.fft(x.astype(np.float32)); sp.signal.hilbert(x); np.tanh(z); z.prod()
np.sort(k); np.sort(z); np.median(k); x[x.argsort()]; np.partition(x, 3)[3]
np.percentile(m, [10, 50], axis=1); np.quantile(x, 0.3); numpy.maximum.accumulate(x)
np.unwrap(4 * x)
numpy.add.reduceat(x, [0, 5, 7]); np.cumprod(np.tile(x, 2)); np.linalg.norm(m, 2); k | 5
np.nextafter(x, 0)
np.linalg.solve(np.diag(np.tile(x, 2)) + 1, np.tile(W, 2)); np.linalg.det(A * x)
np.linalg.inv(np.diag(np.tile(x, 2)) + 1)
np.linalg.cholesky(np.diag(np.tile(x, 2) ** 2)); sp.special.eval_hermite(3, x)
np.linalg.eigh(m @ m.T).eigenvalues; np.linalg.svd(m)[1]
np.linalg.slogdet(A + x); np.linalg.pinv(m); sp.linalg.expm(m[:, :3]); sp.special.jv(2, x)
sp.special.wofz(z)
np.linalg.solve(numpy.eye(300) + 0.01, np.tile(x, 25)); through(scipy.stats.gamma(2).cdf)(x)
"""
DECLINED = {
    "np.histogram(x)[0]": "bins that depend on the state",
    "np.linalg.lstsq(A[:, :4], x)[1] + 1": "residuals",
    "np.sum(np.linalg.lstsq(A[:, :4], x)[1])": "residuals",
    "b.astype(np.int8) * 100 * 2": "overflow int8",
    "x.astype(np.float32).sum()": "float32",
    "k * 2**60": r"2\*\*53",
    "3 ** abs(k)": r"2\*\*53",
    "b.astype(np.uint64) - 1": "uint64",
    "np.unique(x)": "np.unique",
    "np.linalg.eig(m[:, :3])[0]": "np.linalg.eig",
    "x[b]": "length depends on the state",
    "len(x[b])": "length depends on the state",
    "(x[b] + x[x > 1]).sum()": "another selection",
    "x[: k[0]].sum()": "slice that depends on the state",
    "np.searchsorted(W, x)": "not sorted",
    "x * numpy.ma.masked_less(W, 0)": "MaskedArray",
    "x * UNITS * RATES[:5]": "labels that differ",
    "np.where(b, UNITS, RATES)": "labels in two orders",
    "(x * UNITS).std()": "Series",
    "np.std(x * UNITS)": "Series",
    "S * x[0]": "sparse matrix",
    "{x[0]: 1}": "keyed on the state",
    "[1, 2] * k[0]": "a list and a number",
    "np.max(m, 0, np.zeros_like(x[:4]))": "np.max with these arguments",
    "sp.ndimage.maximum_filter(m, 1, footprint=B[0] > 0)": "footprint",
    "sp.ndimage.laplace(k)": "a filter on an array of int64",
    "np.add(x, UNITS, dtype=float)": "options with a Series",
    "x.strides": "strides",
}


def function_of(expression):
    def f(x):
        z, k = x[:6] + 1j * x[6:], (2 * x).astype(int)
        return eval(expression, {**NAMES, "x": x, "m": x.reshape(3, 4), "z": z, "k": k, "b": x > 0})

    return f


def listed(text):
    return [item.strip() for item in text.replace("\n", ";").split(";") if item.strip()]


@pytest.mark.parametrize("expression", listed(COMPILED))
def test_compiles(expression):
    assert "call" not in operations(assert_as_numpy(function_of(expression)))


@pytest.mark.parametrize("expression", listed(BATCHED))
def test_runs_batched(expression):
    assert "call" in operations(assert_as_numpy(function_of(expression)))


@pytest.mark.parametrize("expression", DECLINED)
def test_declines_and_says_what_to_write_even_if_caught(expression):
    def swallowing(x):
        try:
            return arrays.as_tracer(function_of(expression)(x))
        except:  # noqa: E722
            return 0.0

    with pytest.raises(Untraceable, match=DECLINED[expression] + r".*\(.+\)$"):
        trace(swallowing, (12,))


def test_a_solver_may_overwrite_a_matrix_that_is_made_for_each_call():
    def f(x):
        bands = numpy.ones((3, len(x))) + numpy.array([[0], [5], [0]])
        return through(scipy.linalg.solve_banded)((1, 1), bands, x, overwrite_ab=True)

    assert_as_numpy(f, (300,))


@pytest.mark.parametrize("name", special._FORMULAS)
def test_special_functions_at_their_edges_too(name):
    ufunc = getattr(scipy.special, name)
    points = numpy.array([-800, -3, -1, -0.4, -1e-9, 0, 1e-9, 0.3, 0.5, 0.9, 1, 2, 30])
    if name == "betaln":
        points = points[points > 0]
    grids = numpy.meshgrid(*[points] * ufunc.nin)
    results = assert_as_numpy(lambda x: ufunc(*(grid + 0 * x[0] for grid in grids)))
    assert "call" not in operations(results)


@pytest.mark.parametrize("mode", ["reflect", "constant", "nearest", "mirror", "wrap", "grid-wrap"])
def test_stencils_in_every_mode_are_views(mode):
    filters = Intercepting(scipy.ndimage)
    for f in (
        lambda u: filters.laplace(u, mode=mode, cval=2),
        lambda u: filters.convolve(u, B[0], mode=mode, cval=2),
        lambda u: filters.correlate(u, B[0], mode=mode, origin=(1, -1)),
        lambda u: filters.convolve1d(u, W[:4], 0, mode=mode, origin=1),
        lambda u: filters.correlate1d(u, [1, -2, 1], mode=mode),
        lambda u: filters.minimum_filter1d(u, 4, mode=mode),
    ):
        assert not {"take", "call"} & operations(assert_as_numpy(f, (6, 7)))


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_convolutions_of_every_parity(mode):
    signal = Intercepting(scipy.signal)
    for n, length in itertools.product((4, 5), (2, 3, 4, 5, 6, 7)):
        for function in (numpy.convolve, numpy.correlate, signal.convolve, signal.correlate):
            assert_as_numpy(lambda x, f=function, n=length: f(x, W[:n], mode), (n,))
            assert_as_numpy(lambda x, f=function, n=length: f(W[:n], x, mode), (n,))
    for boundary in ("fill", "wrap", "symm"):
        for function in (signal.convolve2d, signal.correlate2d):
            assert_as_numpy(lambda u, f=function, b=boundary: f(u, B[0], mode, b), (6, 7))


@pytest.mark.parametrize(
    "matrix",
    [
        numpy.diag,
        lambda v: 0.2 * numpy.diag(v).T / v[0],
        lambda v: numpy.eye(len(v)) * v,
        lambda v: v[0] * numpy.eye(len(v)) + numpy.diag(v),
        lambda v: numpy.diag(numpy.arange(len(v))),
        lambda v: numpy.diag(v) @ numpy.diag(v),
    ],
)
def test_a_diagonal_matrix_times_a_vector_costs_what_a_vector_does(matrix):
    results = assert_as_numpy(lambda x: matrix(x) @ numpy.sin(x), (50,))
    assert max(node.size for node in graph.ordered(*results.values())) == 50
