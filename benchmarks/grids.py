"""Stochastic Allen-Cahn and FitzHugh-Nagumo on grids: against one dimension, and against peers."""

import importlib.util
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cyem
from benchmarks import checking, contest, report, timing
from benchmarks.peers import additive
from benchmarks.timing import Contender

_H, _RATE, _NOISE = 1 / 256, 16.0, 0.4
_STEPS, _PEER_STEPS, _SLOW_STEPS = 128, 64, 8


class Grid(NamedTuple):
    shape: tuple[int, ...]
    paths: int = 2
    edges: str = "periodic"
    nine_points: bool = False
    fields: int = 1  # two are held in one flat state

    def bend(self, xp: Any, u: Any) -> Any:
        """The Laplacian, in NumPy or in JAX."""
        if self.edges == "periodic":
            total = -2 * u.ndim * u
            for axis in range(u.ndim):
                total = total + xp.roll(u, 1, axis) + xp.roll(u, -1, axis)
            return total
        p = xp.pad(u, 1, "edge" if self.edges == "no-flux" else "constant")
        sides = p[1:-1, :-2] + p[1:-1, 2:] + p[:-2, 1:-1] + p[2:, 1:-1]
        if not self.nine_points:
            return sides - 4 * u
        return (4 * sides + (p[:-2, :-2] + p[:-2, 2:] + p[2:, :-2] + p[2:, 2:]) - 20 * u) / 6

    def drift(self, xp: Any, x: Any) -> Any:
        if self.fields == 1:
            return _RATE * self.bend(xp, x) + x - x * x * x
        u, v = x.reshape(2, *self.shape)
        du, dv = _RATE * self.bend(xp, u) + u - u * u * u - v, _RATE * self.bend(xp, v) + u - v
        return xp.concatenate([du.ravel(), dv.ravel()])

    def start(self) -> Any:
        return np.zeros(self.shape if self.fields == 1 else 2 * np.prod(self.shape))

    def sde(self) -> cyem.SDE:
        return cyem.SDE(self.start(), lambda t, x: self.drift(np, x), _NOISE)


_LINE = "262,144 in a line"
GRIDS = {
    _LINE: Grid((2**18,)),
    "512 x 512": Grid((512, 512)),
    "400 x 600": Grid((400, 600), 4),
    "400 x 600, fixed edges": Grid((400, 600), 4, "fixed"),
    "400 x 600, no flux, nine points": Grid((400, 600), 4, "no-flux", nine_points=True),
    "64 x 64 x 64": Grid((64, 64, 64)),
    "two fields of 300 x 400": Grid((300, 400), fields=2),
}
_IN_PDE = ("512 x 512", "two fields of 300 x 400")  # each takes it many seconds to compile
_PEERS = ["Numba", "NumPy", "diffrax", "py-pde"]

_HUGE = """
import resource, time, numpy as np, cyem
from benchmarks.grids import Grid
grid = Grid((16384, 16384))
sde = cyem.SDE(0.0, lambda t, u: grid.drift(np, u), 0.4, dim=grid.shape)
def seconds(steps):
    options = dict(dt=1 / 256, t_end=steps / 256, paths=1, dtype=np.float32, seed=0, progress=False)
    return cyem.expectation(sde, lambda u: (u * u).mean(), **options).seconds
seconds(1)
short, long = seconds(2), seconds(18)
print((long - short) / 16, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def _contenders(name: str, grid: Grid) -> dict[str, Contender]:
    sde, x0 = grid.sde(), grid.start()
    expected = {n: contest.stepping(sde, n, _H, 1).run().mean() for n in (_PEER_STEPS, _SLOW_STEPS)}
    batches = {"NumPy": additive.in_numpy(lambda x: grid.drift(np, x), x0, _SLOW_STEPS, _H, _NOISE)}
    if prepare := checking.find("grids_numba.prepare"):
        batches["Numba"] = prepare(grid, _PEER_STEPS, _H, _RATE, _NOISE)
    if importlib.util.find_spec("diffrax"):
        batches["diffrax"] = additive.in_diffrax(grid.drift, x0, 1, _SLOW_STEPS, _H, _NOISE)
    if name in _IN_PDE and (prepare := checking.find("grids_pde.prepare")):
        batches["py-pde"] = prepare(grid, _SLOW_STEPS, _H, _RATE, _NOISE)
    found = {"cyem": contest.stepping(sde, _STEPS, _H, grid.paths)}
    for peer, batch in batches.items():
        steps = _PEER_STEPS if peer == "Numba" else _SLOW_STEPS
        found[peer] = contest.checked(peer, batch, steps, expected[steps])
    return found


def _variations(rounds: int) -> list[list[Any]]:
    sde = GRIDS["512 x 512"].sde()
    one, two = (contest.stepping(sde, 4 * _STEPS, _H, 1, threads=n) for n in (1, 2))
    track = {"mean": cyem.Average(lambda t, u: u.mean())}
    tracked = contest.stepping(sde, 4 * _STEPS, _H, 1, track=track, f=lambda u, mean: mean)
    single = contest.stepping(sde, 4 * _STEPS, _H, 1, dtype=np.float32)
    seconds, peak = map(float, subprocess.check_output([sys.executable, "-c", _HUGE]).split())
    return [
        ["512 x 512, one path: one thread / two", timing.ratio(one, two, rounds)],
        ["512 x 512: with an average of the mean / without", timing.ratio(tracked, one, rounds)],
        ["512 x 512: float64 / float32", timing.ratio(one, single, rounds)],
        ["16,384 x 16,384 in float32, all threads: seconds a step", seconds],
        ["16,384 x 16,384 in float32: the process's peak memory / the state", peak / 2**30],
    ]


def run(rounds: int, folder: Path) -> str:
    times, floor = contest.race({name: _contenders(name, g) for name, g in GRIDS.items()}, rounds)
    line = times[_LINE]["cyem"]
    rows = [[f"{name} / the line", own["cyem"] / line] for name, own in times.items()][1:]
    ratios = report.figures(rows + _variations(rounds))
    return f"{contest.table(times, _PEERS, floor)}\n\n{ratios}"
