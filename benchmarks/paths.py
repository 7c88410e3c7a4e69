"""What trackers, walls and jumps cost, how they compare with Numba, and how accurate they are."""

import functools
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cyem
from benchmarks import report, scale, timing
from benchmarks.timing import Contender
from cyem import Average, Exit, Jumps, Maximum, Minimum

RATE, VOLATILITY, STEPS = 0.05, 0.2, 256
DIMS = (1, 50, 500)
_WORK = 2**30  # coordinate-steps in a timed call, so that tracing is a small part of it


def _stocks(dim: int, **more: Any) -> cyem.SDE:
    return cyem.SDE(100.0, lambda t, s: RATE * s, lambda t, s: VOLATILITY * s, dim=dim, **more)


def _call(s: Any) -> Any:
    return np.maximum(s.mean() - 100, 0)


def _barrier(dim: int) -> float:
    """About half of the paths reach it."""
    return 100 - {1: 10}.get(dim, 4 / dim**0.5)


def _problems(dim: int) -> dict[str, tuple[cyem.SDE, Any, dict[str, Any]]]:
    def barrier(low: float) -> tuple[cyem.SDE, Any, dict[str, Any]]:
        track = {"hit": Exit(lambda t, s: s.mean() - low)}
        return _stocks(dim), lambda s, hit: np.where(hit.happened, 0, _call(s)), track

    def jumps(size: Any) -> tuple[cyem.SDE, Any, dict[str, Any]]:
        return _stocks(dim, jumps=Jumps(1.0, size)), _call, {}

    def tracked(kind: Any) -> tuple[cyem.SDE, Any, dict[str, Any]]:
        track = {"value": kind(lambda t, s: s.mean())}
        return _stocks(dim), lambda s, value: np.maximum(value - 100, 0), track

    return {
        "plain": (_stocks(dim), _call, {}),
        "`Average` of the mean": tracked(Average),
        "`Maximum` of the mean": tracked(Maximum),
        "a barrier on the mean": barrier(_barrier(dim)),
        "a barrier that is never reached": barrier(1.0),
        "one wall": (_stocks(dim, reflect=(90, np.inf)), _call, {}),
        "two walls": (_stocks(dim, reflect=(90, 110)), _call, {}),
        "jumps, one size for all": jumps(lambda t, s, z: s * np.expm1(0.1 * z[0])),
        "jumps, a size for each": jumps(lambda t, s, z: s * np.expm1(0.1 * z)),
    }


def _contender(dim: int, name: str) -> Contender:
    sde, f, track = _problems(dim)[name]
    return timing.cyem_run(sde, f, "auto", STEPS, _WORK * dim / (dim + 8), track=track)


def _costs(rounds: int) -> str:
    columns = []
    for dim in DIMS:
        times = timing.race({name: _contender(dim, name) for name in _problems(dim)}, rounds)
        plain = times.pop("plain")
        columns.append([f"{plain:.2f} ns", *(f"{time / plain:.2f}" for time in times.values())])
    names = ["plain model, per coordinate-step", *list(_problems(1))[1:]]
    header = ["time over the plain model's", *(f"d = {dim}" for dim in DIMS)]
    return report.table(header, zip(names, *columns, strict=True))


def _exit_time(sde: cyem.SDE, level: Any, dt: float, paths: int) -> cyem.Estimate:
    return cyem.expectation(
        sde,
        lambda x, hit: hit.time,
        track={"hit": Exit(level)},
        dt=dt,
        t_end=np.inf,
        paths=paths,
        threads=1,
        seed=0,
        progress=False,
    )


def _ball(dim: int) -> tuple[cyem.SDE, Any, float]:
    return cyem.SDE(0.0, diffusion=1.0, dim=dim), lambda t, x: 1 - x @ x, 1 / (dim * STEPS)


def _endings(rounds: int) -> str:
    """Against as many steps of the same kernel, with the boundary out of reach."""
    well = cyem.SDE(-1.0, lambda t, x: x - x**3, 0.5), lambda t, x: -x, 0.01
    rows = []
    for name, (sde, level, dt), paths in (
        ("double well, d = 1", well, 2**14),
        ("ball, d = 10", _ball(10), 2**16),
        ("ball, d = 100", _ball(100), 2**13),
    ):
        call = functools.partial(_exit_time, sde, level, dt, paths)
        steps = round(call().mean / dt)
        track, work = (
            {"hit": Exit(lambda t, x, own=level: own(t, x) + 1e3)},
            sde.dim * steps * paths,
        )
        far = timing.cyem_run(sde, np.sum, "auto", steps, work, t_end=steps * dt, track=track)
        plain = timing.cyem_run(sde, np.sum, "auto", steps, work, t_end=steps * dt)
        times = timing.race({"exit": Contender(call, work), "far": far, "plain": plain}, rounds)
        rows.append((name, steps, times["exit"] / times["far"], times["exit"] / times["plain"]))
    header = ["mean exit time", "mean steps", "time over its live steps'", "and with no `Exit`"]
    return report.table(header, rows)


def _rivals() -> Iterator[tuple[str, Contender, Contender]]:
    from benchmarks.peers import paths_numba as peer

    rng, dim, paths = peer.generator(), 50, 2048
    model, work = (rng, dim, STEPS, paths, RATE, VOLATILITY), dim * STEPS * paths
    yield (
        "Asian basket, d = 50",
        _contender(dim, "`Average` of the mean"),
        Contender(lambda: peer.asian(*model), work),
    )
    yield (
        "barrier basket, d = 50",
        _contender(dim, "a barrier on the mean"),
        Contender(lambda: peer.barrier(*model, _barrier(dim)), work),
    )
    sde, level, dt = _ball(100)
    yield (
        "exit from a ball, d = 100",
        Contender(lambda: _exit_time(sde, level, dt, 2**13), 2**13),
        Contender(lambda: peer.ball(rng, 100, dt, 2**10), 2**10),
    )


def _against_numba(rounds: int) -> str:
    if importlib.util.find_spec("numba") is None:
        return "Numba is not installed."
    rows = [(name, timing.ratio(peer, own, rounds)) for name, own, peer in _rivals()]
    return report.table(["problem", "Numba's time over cyem's"], rows)


def _growth(steps: int, paths: int) -> float:
    """Megabytes added to the peak, after a run of 250 steps and 2^20 paths."""
    sde = _stocks(1, reflect=(50, np.inf), jumps=Jumps(1.0, lambda t, s, z: 0.1 * s * z))
    track = {
        "mean": Average(lambda t, s: s[0]),
        "top": Maximum(lambda t, s: s[0]),
        "hit": Exit(lambda t, s: 110 - s),
    }
    peaks = []
    for n, m in ((250, 2**20), (steps, paths)):
        cyem.expectation(
            sde, lambda s, mean, top: top - mean, track=track, steps=n, paths=m, progress=False
        )
        peaks.append(scale._peak_megabytes())
    return peaks[1] - peaks[0]


def _memory() -> str:
    sizes = {"ten times the steps": (2500, 2**20), "ten times the paths": (250, 10 * 2**20)}
    rows = [(name, scale._in_new_process(_growth, *size)) for name, size in sizes.items()]
    return report.table(["from 250 steps and 2^20 paths", "MB added to the peak"], rows)


def _errors() -> str:
    def knock_out(s: Any, hit: Any) -> Any:
        rebates = np.array([0, 3]) * np.exp(-0.08 * hit.time)
        return np.where(hit.happened, rebates, np.exp(-0.04) * np.maximum(s[0] - 100, 0))

    def stock(rate: float, volatility: float) -> cyem.SDE:
        return cyem.SDE(100.0, lambda t, s: rate * s, lambda t, s: volatility * s)

    def cells(found: cyem.Estimate, true: Any) -> list[str]:
        pairs = np.broadcast(100 * (found.mean / true - 1), 196 * found.stderr / true)
        return [f"{error:+.2f} ± {spread:.2f}" for error, spread in pairs]

    columns, counts = [], (4, 16, 64)
    run: dict[str, Any] = {"paths": 10**7, "seed": 0, "progress": False}
    hit, low = {"hit": Exit(lambda t, s: s - 95)}, {"low": Minimum(lambda t, s: s[0])}
    for steps in counts:
        calls = cyem.expectation(
            stock(0.04, 0.25), knock_out, track=hit, t_end=0.5, steps=steps, **run
        )
        lookback = cyem.expectation(
            stock(0.05, 0.3),
            lambda s, low: np.exp(-0.05) * (s[0] - low),
            track=low,
            steps=steps,
            **run,
        )
        ball = _exit_time(*_ball(100)[:2], 0.01 / steps, 200_000)
        prices = cells(calls, np.array([4.512599, 6.792437])) + cells(lookback, 23.788437)
        columns.append(prices + cells(ball, 0.01))
    names = ["down-and-out call", "with a rebate", "lookback call", "exit from a ball, d = 100"]
    header = ["error in %, with 95% interval", *(f"{steps} steps" for steps in counts)]
    return report.table(header, zip(names, *columns, strict=True))


def run(rounds: int, folder: Path) -> str:
    with timing.one_core():
        timed = [_costs(rounds), _endings(rounds), _against_numba(rounds)]
    return "\n\n".join([_errors(), *timed, _memory()])
