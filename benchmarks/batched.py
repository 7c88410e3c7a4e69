"""Models that call FFTs, sorts, solves or splines, beside NumPy loops batched by hand."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

import cyem
from benchmarks import report, timing

_STEPS, _NOISE = 128, 0.1
_POINTS, _POINTS_IF_COSTLY = 2**16, 2**14  # of all the paths; a solve or a spline is costly
_WAVES = np.fft.rfftfreq(256, 1 / 256) / 128
_FULL = np.fft.fftfreq(128, 1 / 128) / 64
_PLANE = np.add.outer(np.fft.fftfreq(32) ** 2, np.fft.rfftfreq(32) ** 2)
_BASE = 20 * np.eye(16) + np.cos(np.arange(256.0)).reshape(16, 16)
_KNOTS = np.linspace(-4, 4, 33)
_SHEET = RectBivariateSpline(_KNOTS, _KNOTS, -np.tanh(np.add.outer(_KNOTS, _KNOTS / 2)))


# Each drift takes one state or a batch of them, so that both sides run the very same code.
def _burgers(t: float, u: Any) -> Any:
    return np.fft.irfft(-(_WAVES**2) * np.fft.rfft(u) - 0.5j * _WAVES * np.fft.rfft(u * u))


def _advection(t: float, u: Any) -> Any:
    return -u * np.fft.ifft(1j * _FULL * np.fft.fft(u)).real


def _phase_field(t: float, u: Any) -> Any:
    return np.fft.irfft2(-_PLANE * np.fft.rfft2(u)) + u - u * u * u


def _ranks(t: float, x: Any) -> Any:
    return np.median(x, axis=-1, keepdims=True) - np.sort(x, axis=-1)


def _mass_matrix(t: float, x: Any) -> Any:
    return -np.linalg.solve(_BASE + x[..., None] * x[..., None, :], x[..., None])[..., 0]


MODELS: dict[str, tuple[tuple[int, ...], Callable[[float, Any], Any]]] = {
    "Burgers, by real FFTs": ((256,), _burgers),
    "advection, by complex FFTs": ((128,), _advection),
    "phase field, by 2-D FFTs": ((32, 32), _phase_field),
    "sort and median": ((50,), _ranks),
    "16 x 16 solve": ((16,), _mass_matrix),
    "spline of two variables": ((4,), lambda t, x: _SHEET.ev(x, x[..., ::-1])),
}


def _normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    return rng.standard_normal(shape)


def _signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    return 2 * rng.integers(0, 2, shape, np.int8) - 1


def _row(name: str, rounds: int) -> list[object]:
    shape, drift = MODELS[name]
    x0 = 0.3 * np.sin(np.arange(np.prod(shape))).reshape(shape)
    points = _POINTS if x0.size > 16 else _POINTS_IF_COSTLY
    paths, sde = points // x0.size // 4 * 4, cyem.SDE(x0, drift, _NOISE)

    def by_hand(steps: int, draw: Callable[[Any, Any], Any], batch: int) -> None:
        rng, h = np.random.default_rng(0), 1 / steps
        for _ in range(paths // batch):
            x = np.tile(x0, (batch, *[1] * x0.ndim))
            for k in range(steps):
                x += h * drift(k * h, x) + _NOISE * h**0.5 * draw(rng, x.shape)

    def by_cyem(steps: int) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options: dict[str, Any] = {"seed": 0, "threads": 1, "progress": False}
            estimate = cyem.expectation(sde, np.mean, steps=steps, paths=paths, **options)
        assert estimate.backend != "python"

    def timed(function: Callable[..., None], steps: int, *args: Any) -> timing.Contender:
        return timing.Contender(functools.partial(function, steps, *args), x0.size * paths * steps)

    time = timing.race({name: timed(by_cyem, _STEPS)}, rounds)[name]
    sizes = {n: timed(by_hand, _STEPS // 8, _signs, n) for n in (paths // 4, paths // 2, paths)}
    _, batch = min((cost, n) for n, cost in timing.race(sizes, 3).items())
    ratios = [
        timing.ratio(timed(by_cyem, _STEPS), timed(by_hand, _STEPS, draw, batch), rounds)
        for draw in (_normals, _signs)
    ]
    return [name, x0.size, time, *ratios]


def run(rounds: int, folder: Path) -> str:
    header = ["model", "d", "ns per coordinate-step", "over a loop with normals", "with signs"]
    return report.table(header, [_row(name, rounds) for name in MODELS])
