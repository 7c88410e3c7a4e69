"""All d deltas, beside one expectation and beside `jax.grad` through diffrax."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import checking, report, timing
from benchmarks.peers import batch_size

DIMS = (10, 100, 1000, 10000)
STEPS = 64


def _basket_call(xp: Any) -> Any:
    return lambda s: xp.maximum(s.mean() - 100, 0)


def _black_scholes(xp: Any, dim: int) -> Any:
    vol = xp.linspace(0.1, 0.4, dim)
    return xp.full(dim, 100.0), lambda t, s: 0.05 * s, lambda t, s: vol * s, _basket_call(xp)


def _local_volatility(xp: Any, dim: int) -> Any:
    def diffusion(t: float, s: Any) -> Any:
        return 2 * xp.sqrt(xp.maximum(s, 0))

    return xp.full(dim, 100.0), lambda t, s: 0.05 * s, diffusion, _basket_call(xp)


def _ring(xp: Any, dim: int) -> Any:
    def drift(t: float, x: Any) -> Any:
        return xp.roll(x, 1) + xp.roll(x, -1) - x - x**3

    return xp.full(dim, 0.5), drift, lambda t, x: 0.5 + 0 * x, lambda x: (x * x).mean()


# Each takes the array library and d, and gives x0, the drift, the diffusion and f.
MODELS = {"Black-Scholes": _black_scholes, "CEV": _local_volatility, "double-well ring": _ring}


def _row(name: str, dim: int, rounds: int) -> list[Any]:
    x0, drift, diffusion, f = MODELS[name](np, dim)
    sde = cyem.SDE(x0, drift, 0.5 if name == "double-well ring" else diffusion)
    paths = -(-(2**28) // (dim * STEPS * 32)) * 32
    options: Any = {"steps": STEPS, "paths": paths, "threads": 1, "seed": 0}
    contenders = {
        call.__name__: timing.Contender(
            lambda call=call: call(sde, f, progress=False, **options),  # type: ignore[misc]
            dim * STEPS * paths,
        )
        for call in (cyem.expectation, cyem.gradient)
    }
    if prepare := checking.find("gradients_diffrax.prepare"):
        count = batch_size(dim, 2**14)
        batch = prepare(MODELS[name], dim, STEPS, count)
        contenders["diffrax"] = timing.Contender(batch, dim * STEPS * count)
        _check_agreement(batch, cyem.gradient(sde, f, **options))
    times = timing.race(contenders, rounds)
    own, peer = times["gradient"], times.get("diffrax")
    against_peer = ["missing", ""] if peer is None else [peer, peer / own]
    return [name, dim, times["expectation"], own, own / times["expectation"], *against_peer]


def _check_agreement(batch: Any, own: cyem.Estimate) -> None:
    sums = np.concatenate([np.sum(batch(), axis=1) for _ in range(8)])
    error = np.hypot(sums.std(ddof=1) / len(sums) ** 0.5, own.stderr.sum())
    if abs(sums.mean() - own.mean.sum()) > 6 * error:
        raise AssertionError(f"diffrax's deltas sum to {sums.mean()}, not {own.mean.sum()}")


def run(rounds: int, folder: Path) -> str:
    with timing.one_core(), warnings.catch_warnings():
        warnings.simplefilter("error", cyem.PerformanceWarning)
        rows = [_row(name, dim, rounds) for name in MODELS for dim in DIMS]
    header = ["ns per coordinate-step", "d", "`expectation`", "`gradient`", "ratio"]
    return report.table([*header, "diffrax", "diffrax / `gradient`"], rows)
