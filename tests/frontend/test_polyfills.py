"""SciPy's objects, made from the state, give what SciPy's own do."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.interpolate import CubicSpline, interp1d, make_interp_spline
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

import cyem
from cyem._ir.nodes import Untraceable
from tests.frontend.interpreted import assert_traces, traced
from tests.reference import assert_close, euler

SECOND = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (6, 6)).tocsr()
ROWS, COLUMNS = np.array([0, 3, 3, 5, 1, 3]), np.array([1, 2, 2, 0, 1, 5])
KNOTS, POINTS = np.array([0, 0.5, 1.5, 2, 3, 4.0]), np.linspace(0.1, 3.9, 5)
TILT = Rotation.from_euler("zy", [0.3, 1.1])


def sparse_in_a_branch(t, x):
    matrix = sparse.diags(x) if x[0] > 0 else SECOND
    if x[1] > 0:
        matrix = matrix + sparse.diags(x[1:], 1)
    return matrix @ x


SPARSE = [
    sparse_in_a_branch,
    lambda t, x: (sparse.diags(x) @ SECOND) @ x,
    lambda t, x: SECOND.dot(sparse.diags(1 + x**2)).dot(SECOND.T).dot(x),
    lambda t, x: SECOND * sparse.diags(x) * x,
    lambda t, x: sparse.diags([x[1:], -2 * x, x[:-1]], [-1, 0, 1], format="csc") * x,
    lambda t, x: sparse.diags([x[0], t, 1], [-1, 0, 2], shape=(6, 6)).T @ x,
    lambda t, x: sparse.diags([x[0], t, 1.0]).toarray(),
    lambda t, x: sparse.diags_array([x[2:], x[:5]], offsets=[-2, 1]).toarray(),
    lambda t, x: sparse.spdiags(np.array([x, x**2]), [-1, 2], 6, 6) @ np.outer(x, x[:2]),
    lambda t, x: sparse.dia_matrix((np.array([x, -x]), [1, -2]), shape=(6, 6)).tocsr() @ x,
    lambda t, x: sparse.csr_matrix((x, (ROWS, COLUMNS)), shape=(6, 6)) @ x,
    lambda t, x: sparse.csc_array((x, COLUMNS, [0, 1, 3, 3, 4, 6, 6]), shape=(6, 6)) @ x,
    lambda t, x: sparse.csr_array(np.outer(x, x)) @ x,
    lambda t, x: (SECOND - x[0] * sparse.coo_array((x, (ROWS, COLUMNS))) / 3 + SECOND) @ x,
    lambda t, x: (-sparse.csr_array(sparse.diags(x)) * 2 - SECOND) @ x,
    lambda t, x: abs(sparse.diags(1j * x) @ SECOND @ x),
]
ROTATIONS = [
    lambda t, x: Rotation.from_quat(x[:4]).as_matrix(),
    lambda t, x: Rotation.from_quat(x[:4]).inv().apply(x.reshape(2, 3)),
    lambda t, x: Rotation(x[:4]).apply(x[3:], inverse=True),
    lambda t, x: (TILT * Rotation.from_rotvec(3 * x[:3]) * TILT).as_rotvec(degrees=True),
    lambda t, x: Rotation.from_rotvec(0 * x[:3]).as_quat(),
    lambda t, x: Rotation.from_euler("y", 40 * x[0], degrees=True).as_quat(),
    lambda t, x: Rotation.from_euler("z", t).apply(x[:3]),
    lambda t, x: TILT.apply([x[0], 1, t]),
]
INTERPOLANTS = [
    lambda t, x: interp1d(x, x**2)(x.mean()),
    lambda t, x: interp1d(KNOTS[::-1], x, fill_value="extrapolate")(3 * x + t),
    lambda t, x: interp1d(KNOTS, x, bounds_error=False, fill_value=(x[0], x[-1]))(2 + 3 * x),
    lambda t, x: interp1d(KNOTS, x)(POINTS),
    lambda t, x: interp1d(KNOTS, x, "cubic", fill_value="extrapolate")(POINTS + t),
    lambda t, x: interp1d(KNOTS, x, bounds_error=False, fill_value=(1, 2))(3 * x),
    lambda t, x: interp1d(KNOTS, x, bounds_error=False)(POINTS - 1),
    lambda t, x: interp1d(KNOTS, list(x), kind="nearest")(0.9),
    lambda t, x: CubicSpline(KNOTS, x, bc_type="natural")(KNOTS, 2),
    lambda t, x: CubicSpline(KNOTS, x).derivative()(x) + CubicSpline(KNOTS, x).integrate(0, 1),
    lambda t, x: make_interp_spline(KNOTS, x**2, k=2)(POINTS),
]


@pytest.mark.parametrize("function", SPARSE + ROTATIONS + INTERPOLANTS)
def test_as_scipy(function):
    assert_traces(function, at=[0, 7], count=8)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.permutations("xyz"), st.booleans(), st.booleans(), st.integers(2, 3))
def test_euler_angles(axes, is_intrinsic, repeats, count):
    axes = "".join([axes[0], axes[1], axes[0 if repeats else 2]][:count])
    axes = axes.upper() if is_intrinsic else axes
    assert_traces(lambda t, x: Rotation.from_euler(axes, x[:count]).as_quat(), at=[0], count=4)


def test_a_point_outside_the_knots_gives_nan():
    assert_traces(lambda t, x: interp1d(KNOTS, x)(x[0]), at=[0], errors=ValueError)


def scaled_in_place(t, x):
    matrix = same = sparse.diags(x).tocsr()
    matrix *= 2
    return same @ x


def forgives(t, x):
    try:
        return sparse.diags(x).diagonal()
    except AttributeError:
        return -x


@pytest.mark.parametrize(
    "function",
    [
        scaled_in_place,
        forgives,
        lambda t, x: spsolve(SECOND + sparse.diags(x), x) if x[0] > 100 else x,
        lambda t, x: x if isinstance(sparse.diags(x), sparse.spmatrix) else -x,
        lambda t, x: (sparse.diags_array(x) * SECOND) @ x,
        lambda t, x: sparse.diags(x, dtype=int) @ x,
        lambda t, x: Rotation.from_rotvec(x.reshape(2, 3)).as_quat(),
        lambda t, x: Rotation.from_quat(x[:4]).as_euler("xyz"),
        lambda t, x: interp1d(x, x**2, "cubic")(x.mean()),
        lambda t, x: interp1d(KNOTS, x, "cubic", bounds_error=False, fill_value=x[0])(5.0),
        lambda t, x: CubicSpline(KNOTS, x, bc_type=((1, 2.0), (1, 0.0)))(POINTS),
    ],
)
def test_what_has_no_polyfill_is_declined_at_its_line(function):
    with pytest.raises(Untraceable, match=r"test_polyfills.py, line \d+"):
        traced(function)


def test_a_model_with_a_sparse_diffusion_compiles():
    def drift(t, u):
        return SECOND @ sparse.diags(1 + u**2) @ u

    sizes = {"steps": 32, "paths": 5, "seed": 0}
    sde = cyem.SDE(np.linspace(-0.5, 0.5, 6), drift, lambda t, u: sparse.diags(0.3 * np.cos(u)))
    found = cyem.expectation(sde, lambda u: u, **sizes)
    assert found.backend == "compiled"
    plain = cyem.SDE(sde.x0, drift, lambda t, u: 0.3 * np.cos(u))
    assert_close(found.mean, euler(plain, **sizes)[-1].mean(axis=0))
