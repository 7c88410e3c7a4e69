"""SciPy's interpolators on tracers, against the interpolators themselves."""

import numpy as np
import pytest
from scipy import interpolate as si

from tests.frontend.arrays.harness import assert_as_numpy, evaluated, operations, through, trace

RNG = np.random.default_rng(0)
# States fall on both sides of NARROW, and always within WIDE.
NARROW, WIDE = np.sort(RNG.uniform(-1, 1, 9)), np.linspace(-6, 6, 9)
MANY, SURFACE, CLOUD = np.linspace(-1, 1, 60), RNG.normal(size=(9, 9)), RNG.normal(size=(12, 2))
Y, CYCLE = SURFACE[0], np.append(SURFACE[1, :8], SURFACE[1, 0])

CURVES = [
    si.CubicSpline(NARROW, Y),
    si.CubicSpline(NARROW, SURFACE, extrapolate=False),
    si.CubicSpline(NARROW, CYCLE, bc_type="periodic"),
    si.CubicSpline(MANY, np.sin(3 * MANY)).antiderivative(),
    si.PchipInterpolator(NARROW, Y),
    si.Akima1DInterpolator(NARROW, Y),
    si.make_interp_spline(WIDE, SURFACE, k=5),
    si.BSpline(NARROW, Y[:6], 2),
    *(si.UnivariateSpline(NARROW, Y, k=2, s=1, ext=ext) for ext in (0, 1, 3)),
    si.InterpolatedUnivariateSpline(WIDE, Y).derivative(),
    si.interp1d(WIDE[::-1], Y),
    si.interp1d([-1, 0, 2], [3, 1, 4], fill_value="extrapolate"),
    si.interp1d(NARROW, SURFACE, axis=0, bounds_error=False, fill_value=(Y, 2)),
    si.interp1d(NARROW, Y, "quadratic", bounds_error=False),
    si.interp1d(NARROW, Y, "cubic", bounds_error=False, fill_value=(-1, 1)),
    si.interp1d(WIDE, SURFACE, "slinear", axis=0),
]
GRIDS = [
    si.RegularGridInterpolator((WIDE, WIDE[::-1]), SURFACE),
    si.RegularGridInterpolator((NARROW, WIDE), SURFACE, bounds_error=False, fill_value=None),
    si.RegularGridInterpolator((WIDE, NARROW[::4]), SURFACE.reshape(9, 3, 3), bounds_error=False),
]


def assert_compiles(f):
    assert "call" not in operations(assert_as_numpy(f, rtol=1e-9))


@pytest.mark.parametrize("curve", CURVES)
def test_curves_compile(curve):
    assert_compiles(lambda x: through(curve)(x.reshape(3, 4)))
    assert_compiles(lambda x: through(curve)(x[0]))


def test_derivatives_compile():
    tck = si.splrep(NARROW, Y)
    assert_compiles(lambda x: through(CURVES[0])(x, 2) + through(CURVES[7])(x, nu=1))
    assert_compiles(lambda x: through(si.splev)(x, tck, 1) + through(si.splev)(x, tck, ext=3))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("points", [lambda x: x[:2], lambda x: (0.3, x), lambda x: (x[0], x[1])])
def test_linear_grids_compile(grid, points):
    assert_compiles(lambda x: through(grid)(points(x)))
    assert_compiles(lambda x: through(grid)(x.reshape(2, 3, 2)))


@pytest.mark.parametrize(
    "surface",
    [
        si.RectBivariateSpline(NARROW, WIDE, SURFACE),
        si.RectBivariateSpline(WIDE[:7], NARROW, SURFACE[:7], kx=1, ky=4, s=2),
        si.RectBivariateSpline(MANY, WIDE, np.sin(np.outer(MANY, WIDE)), kx=5, ky=2),
        si.SmoothBivariateSpline(*CLOUD.T, CLOUD[:, 0] ** 2, kx=2, ky=1),
    ],
)
def test_surfaces_compile(surface):
    assert_compiles(lambda x: through(surface.ev)(x, x[::-1]))
    assert_compiles(lambda x: through(surface.ev)(0.5, x.reshape(3, 4)))
    assert_compiles(lambda x: through(surface.ev)(x[0], x[1]))
    assert_compiles(lambda x: through(surface)(x[0], x[1]))
    assert_compiles(lambda x: through(surface)(x[0], [-0.5, 0.1, 9]))
    assert_compiles(lambda x: through(surface)(x[:3, None], x[3:5], grid=False))


def test_a_point_that_scipy_refuses_gives_nan():
    results, _ = trace(through(si.interp1d([0, 1], [2, 4])), (4,))
    found = evaluated(results, np.array([[-0.1, 0, 1, 1.1]]))
    np.testing.assert_array_equal(found, [[np.nan, 2, 4, np.nan]])


@pytest.mark.parametrize(
    ("interpolator", "arguments"),
    [
        (si.interp1d(WIDE, SURFACE), lambda x: [x]),
        (si.interp1d(WIDE + 7, Y, "previous"), lambda x: [x[0] + 7]),
        (si.interp1d(WIDE, np.where(WIDE == 0, np.nan, Y)), lambda x: [x]),
        (si.CubicSpline(WIDE, SURFACE), lambda x: [x[0], 3]),
        (si.CubicSpline(WIDE, 1j * Y), lambda x: [x]),
        (si.RegularGridInterpolator((WIDE, WIDE), SURFACE, "nearest"), lambda x: [(0.3, x)]),
        (si.RegularGridInterpolator((WIDE, WIDE), SURFACE, "cubic"), lambda x: [x.reshape(6, 2)]),
        (si.RectBivariateSpline(WIDE, WIDE, SURFACE), lambda x: [x[0], x[1], 1]),
        (si.RectBivariateSpline(WIDE, WIDE, SURFACE).ev, lambda x: [0.5, x, 0, 2]),
        (si.RBFInterpolator(CLOUD, CLOUD[:, 0] ** 2), lambda x: [x.reshape(6, 2)]),
        (si.LinearNDInterpolator(4 * CLOUD, CLOUD[:, 0] ** 2, 0), lambda x: [x[0], x[1]]),
    ],
)
def test_the_rest_run_batched(interpolator, arguments):
    assert "call" in operations(assert_as_numpy(lambda x: through(interpolator)(*arguments(x))))
