"""Independent paths' variance over that of a net of 4,096 paths, for the same increments' law."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report
from cyem import SDE

_POINTS, _REPLICATES = 4096, 32
_LEAST_VARIANCE = 1e-20  # of the independent paths'; below it, only rounding is left
_DESIGNS = {"walsh": "rademacher", "sobol": "gaussian"}


def _call(s: Any) -> Any:
    return np.maximum(s[0] - 100, 0)


def _square(x: Any) -> Any:
    return (x * x).mean()


def _heston(t: float, x: Any, dw: Any) -> Any:
    root = np.sqrt(np.maximum(x[1], 0))
    return np.array([x[0] * root * dw[0], 0.5 * root * (0.51**0.5 * dw[1] - 0.7 * dw[0])])


def _kuramoto(t: float, x: Any) -> Any:
    return 2 * (np.sin(x).mean() * np.cos(x) - np.cos(x).mean() * np.sin(x))


def _problems() -> dict[str, tuple[SDE, Any, int, dict[str, Any]]]:
    """Each has a model, a payoff, a step count and further options."""
    stock = SDE(100.0, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s)
    heston = SDE(
        [100, 0.04],
        lambda t, x: np.array([0.03 * x[0], 2 * (0.04 - np.maximum(x[1], 0))]),
        noise=_heston,
    )
    spring = SDE([1.0, 0], lambda t, x: np.array([x[1], -4 * x[0] - x[1] / 2]), [[0.0], [1.0]])
    basket = SDE(
        np.full(100, 100.0),
        lambda t, s: 0.05 * s,
        noise=lambda t, s, dw: 0.2 * s * (0.7**0.5 * dw[:-1] + 0.3**0.5 * dw[-1]),
        noise_dim=101,
    )
    field = SDE(np.zeros(32), lambda t, x: np.roll(x, 1) + np.roll(x, -1) - x - x**3, 1.0)
    # Its second entry is the chance that the stock has stayed above 90 between the steps too.
    barrier = SDE([100.0, 1.0], noise=_surviving, noise_dim=1)
    short: dict[str, tuple[SDE, Any, int, dict[str, Any]]] = {
        "call": (stock, _call, 16, {}),
        "digital": (stock, lambda s: 1.0 * (s[0] > 103), 16, {}),
        "Asian": (
            stock,
            lambda s, mean: _call(mean),
            64,
            {"track": {"mean": cyem.Average(lambda t, s: s)}},
        ),
        "barrier": (barrier, lambda x: x[1] * _call(x), 64, {}),
        "Heston": (heston, _call, 64, {}),
        "oscillator, x^2": (spring, lambda x: x[0] ** 2, 64, {"t_end": 3}),
        "double well, T = 8": (SDE(-1.0, lambda t, x: x - x**3, 0.7), np.sum, 128, {"t_end": 8}),
        "any of 16 above a level": (
            SDE(np.zeros(16), lambda t, x: -x, 1.0),
            lambda x: 1.0 * (x.max() > 1),
            16,
            {},
        ),
        "64 OU processes, mean x^2": (SDE(np.ones(64), lambda t, x: -2 * x, 1.0), _square, 8, {}),
        "basket": (basket, lambda s: np.maximum(s.mean() - 100, 0), 4, {}),
        "Case 1": (*cyem.paper.case(1, 32), 16, {}),
        "Case 2": (*cyem.paper.case(2, 32), 16, {}),
        "Kuramoto": (
            SDE(np.linspace(-2, 2, 32), _kuramoto, 1.0),
            lambda x: np.hypot(np.sin(x).mean(), np.cos(x).mean()),
            16,
            {},
        ),
        "Allen-Cahn": (field, _square, 16, {}),
    }
    longer = {"call": 8192, "oscillator, x^2": 8192, "Case 2": 512, "Allen-Cahn": 512}
    return short | {
        f"{name}, more draws than paths": (*short[name][:2], steps, short[name][3])
        for name, steps in longer.items()
    }


def _surviving(t: float, x: Any, dw: Any, h: float = 1 / 64) -> Any:
    move = x[0] * (0.05 * h + 0.2 * dw[0])
    gaps = np.maximum(x[0] - 90, 0) * np.maximum(x[0] + move - 90, 0)
    return np.array([move, -x[1] * np.exp(-2 * gaps / (0.04 * x[0] ** 2 * h))])


def _gain(sde: SDE, f: Any, seeds: int, **options: Any) -> float | str:
    shape = _REPLICATES, _POINTS
    runs = [
        cyem.sample(sde, f, paths=math.prod(shape), seed=seed, threads=1, **options).reshape(shape)
        for seed in range(seeds)
    ]
    share = float(np.mean(runs, axis=2).var(axis=1, ddof=1).mean() * _POINTS / np.var(runs))
    return 1 / share if share > _LEAST_VARIANCE else "exact"


def run(rounds: int, folder: Path) -> str:
    """Each round is a seed, with 32 replicates."""
    rows = []
    with warnings.catch_warnings(action="ignore", category=cyem.BiasWarning):
        for name, (sde, f, steps, options) in _problems().items():
            gains = [
                _gain(sde, f, rounds, steps=steps, sampling=sampling, system=system, **options)
                for sampling, system in _DESIGNS.items()
            ]
            rows.append([name, steps, *(g if g == "exact" else f"{g:,.1f}" for g in gains)])
    return report.table(["problem", "steps", *_DESIGNS], rows)
