"""Interpolants of traced values."""

from typing import Any

import numpy as np

from cyem._frontend import registry
from cyem._frontend.arrays import refuse
from cyem._frontend.python.polyfills.base import Polyfill
from cyem._frontend.registry import Kind

_MOST_KNOTS = 1024


class Interpolant(Polyfill):
    """An interpolant of traced values.

    At fixed knots it is affine in the values. `basis` is SciPy's, of 0 and each unit vector.
    """

    called, advice = "an interpolant", "use np.interp"

    def __init__(self, basis: Any, values: Any) -> None:
        self._basis, self._values = basis, values

    def _combined(self, columns: Any) -> Any:
        return columns[..., 0] + (columns[..., 1:] - columns[..., :1]) @ self._values

    def __call__(self, *args: Any, **options: Any) -> Any:
        return np.asarray(self._combined(self._basis(*args, **options)))

    def integrate(self, a: Any, b: Any) -> Any:
        return self._combined(self._basis.integrate(a, b))

    def derivative(self, nu: int = 1) -> "Interpolant":
        return Interpolant(self._basis.derivative(nu), self._values)


class Polyline(Polyfill):
    """A linear interp1d, whose knots and fill values may be traced too."""

    called, advice = Interpolant.called, Interpolant.advice

    def __init__(self, x: Any, y: Any, bounds_error: Any, fill_value: Any) -> None:
        self.x, self.y, self._fill = x, y, fill_value
        self._goes_on = isinstance(fill_value, str)
        self._raises = not self._goes_on if bounds_error is None else bounds_error

    def __call__(self, points: Any) -> Any:
        x, y, points = self.x, self.y, np.asarray(points, float)
        if self._raises and np.any((points < x[0]) | (points > x[-1])):
            raise ValueError("a point is outside the interpolation range")
        if self._goes_on:
            below = y[0] + (points - x[0]) * (y[1] - y[0]) / (x[1] - x[0])
            above = y[-1] + (points - x[-1]) * (y[-1] - y[-2]) / (x[-1] - x[-2])
        else:
            below, above = self._fill if type(self._fill) is tuple else (self._fill, self._fill)
        inside = np.interp(points, x, y)
        return np.where(points < x[0], below, np.where(points > x[-1], above, inside))


def _interp1d(
    function: Any,
    x: Any,
    y: Any,
    kind: Any = "linear",
    *,
    bounds_error: Any = None,
    fill_value: Any = np.nan,
    assume_sorted: bool = False,
    **options: Any,
) -> Polyfill:
    if kind == "linear" and np.ndim(y) == 1 and not options:
        x, y = np.array(x, float), np.array(y)
        if not assume_sorted:
            order = np.argsort(x, kind="stable")
            x, y = x[order], y[order]
        return Polyline(x, y, bounds_error, fill_value)
    ends = {"bounds_error": bounds_error, "fill_value": fill_value}
    return _interpolant(function, x, y, kind, assume_sorted=assume_sorted, **ends, **options)


def _interpolant(function: Any, x: Any, y: Any, *args: Any, **options: Any) -> Interpolant:
    values = np.array(y)
    if values.ndim != 1 or len(values) > _MOST_KNOTS:
        refuse(f"an interpolant of over {_MOST_KNOTS:,} traced values, or rows (use np.interp)")
    options["axis"] = 0
    try:
        basis = function(x, np.eye(len(values), len(values) + 1, 1), *args, **options)
    except (TypeError, ValueError):
        refuse("an interpolant of the state, with conditions at its ends (use np.interp)")
    return Interpolant(basis, values)


registry.register_all(
    Kind.POLYFILL,
    {"interp1d": _interp1d, "CubicSpline": _interpolant, "make_interp_spline": _interpolant},
    "scipy.interpolate",
)
