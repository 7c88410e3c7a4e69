"""What a step costs under each sampling, on the double well dX = (X - X^3) dt + dW."""

from pathlib import Path

import numpy as np

import cyem
from benchmarks import checking, contest, report, timing
from benchmarks.timing import Contender
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._montecarlo.paths import PathSampler
from cyem._runtime.sampler import unreported

_H = 1 / 256
_SIZES = [(1, 1024), (2, 1024), (8, 256), (32, 16), (32, 1024), (256, 256), (4096, 16), (2**16, 4)]
# Each design, and the independent increments that it is compared with.
_PAIRS = [("walsh", "rademacher"), ("walsh", "four-point"), ("sobol", "gaussian")]


def _stepping(dim: int, steps: int, sampling: str, system: str) -> Contender:
    """The steps alone: tracing, compiling and making the net's table are not timed."""
    paths = max(16, 2 ** (23 if system == "gaussian" else 26) // (dim * steps))
    options = {"steps": steps, "t_end": steps * _H, "paths": paths, "seed": 0, "threads": 1}
    options |= {"sampling": sampling, "system": system}
    sde = cyem.SDE(np.ones(dim), lambda t, x: x - x**3, 1.0)
    request = check_request(cyem.sample, sde, contest.mean_square, options)
    (grid,) = PathSampler(Program(request), request).grids

    def run() -> np.ndarray:
        out = np.empty((1, paths, 1))
        grid.choice.sampler.run(grid.spec, 0, out, unreported)
        return out

    return Contender(run, dim * steps * paths)


def run(rounds: int, folder: Path) -> str:
    rows, leads, peer = [], [], checking.find("nonlinear_drjit.well")
    with timing.one_core():
        for dim, steps in _SIZES:
            row: list[object] = [f"{dim:,}", f"{steps:,}"]
            for sampling, system in _PAIRS:
                plain, net = (_stepping(dim, steps, s, system) for s in ("independent", sampling))
                times = timing.race({"plain": plain, "net": net}, rounds)
                row += [times["plain"], times["net"] / times["plain"]]
                if peer and dim <= 2 and system == "rademacher":
                    batch = peer(dim, 2**17 // dim, steps, _H, True)
                    rival = contest.checked("Dr.Jit", batch, steps, net.run().mean())
                    leads.append([f"d = {dim}: Dr.Jit / walsh", timing.ratio(rival, net, rounds)])
            rows.append(row)
    header = ["d", "steps"]
    for sampling, system in _PAIRS:
        header += [f"independent {system}, ns", f"{sampling} / that"]
    return report.table(header, rows) + (f"\n\n{report.figures(leads)}" if leads else "")
