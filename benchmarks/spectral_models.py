"""Models with transforms or sorts, for any library. A drift takes one state or a batch of them.

The equations are in units of the grid's spacing, and scaled so that Euler's steps are stable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

NOISE = 0.1


class Model(NamedTuple):
    """`drift(u, library)` takes its transforms, or its sort, from that module."""

    x0: Any
    drift: Callable[[Any, Any], Any]


def _wave(points: int) -> Any:
    return 0.5 * np.sin(2 * np.pi * 5 * np.arange(points) / points)


def burgers(points: int) -> Model:
    k = 2 * np.pi * np.fft.rfftfreq(points)
    viscosity, advection = -(k**2), -0.5j * k

    def drift(u: Any, fft: Any) -> Any:
        return fft.irfft(viscosity * fft.rfft(u) + advection * fft.rfft(u * u))

    return Model(_wave(points), drift)


def kuramoto_sivashinsky(points: int) -> Model:
    k = 2 * np.pi * np.fft.rfftfreq(points)
    growth, slope, is_kept = (k**2 - k**4) / 4, 1j * k, 1.0 * (k < 2 * np.pi / 3)

    def drift(u: Any, fft: Any) -> Any:
        modes = fft.rfft(u)
        return fft.irfft(growth * modes - is_kept * fft.rfft(u * fft.irfft(slope * modes)))

    return Model(_wave(points), drift)


def ginzburg_landau(points: int) -> Model:
    k = 2 * np.pi * np.fft.fftfreq(round(points**0.5))
    linear = 1 - (0.5 + 0.25j) * np.add.outer(k**2, k**2)

    def drift(u: Any, fft: Any) -> Any:
        return fft.ifft2(linear * fft.fft2(u)) - (1 - 1.2j) * (u.real**2 + u.imag**2) * u

    return Model((1 + 1j) * _wave(points).reshape(linear.shape), drift)


def allen_cahn(points: int) -> Model:
    growth = 1 - (np.pi * np.arange(1, points + 1) / (points + 1)) ** 2

    def drift(modes: Any, fft: Any) -> Any:
        u = fft.dst(modes, 1, norm="ortho")
        return growth * modes - fft.dst(u * u * u, 1, norm="ortho")

    return Model(scipy.fft.dst(_wave(points), 1, norm="ortho"), drift)


def sorted_particles(points: int) -> Model:
    quantiles = np.linspace(-1, 1, points)
    return Model(_wave(points), lambda x, library: quantiles - library.sort(x))
