"""Section 4 of the paper. The systems take turns, so a change in the machine's speed hits all."""

import numpy as np

import cyem
from experiments.plan import PAPER_SYSTEMS
from experiments.runs.tools import Rows, Seeds, call_overhead, timed

_TURN_PATHS = 2**12
_CURVE_POINTS = 160


def running_means(seeds: Seeds, case: int, dim: int, steps: int, paths: int) -> Rows:
    sde, f = cyem.paper.case(case, dim)
    counts = np.unique(np.geomspace(1, paths, _CURVE_POINTS).round().astype(int))
    for system in PAPER_SYSTEMS:
        values = cyem.sample(sde, f, steps=steps, paths=paths, system=system, seed=next(seeds))
        means = values.cumsum()[counts - 1] / counts
        yield {"system": system, "counts": counts.tolist(), "means": means.round(7).tolist()}


def case(seeds: Seeds, case: int, dim: int, steps: int, paths: int) -> Rows:
    model = cyem.paper.case(case, dim)
    overhead = {s: call_overhead(cyem.sample, *model, system=s) for s in PAPER_SYSTEMS}
    values: dict[str, list[np.ndarray]] = {system: [] for system in PAPER_SYSTEMS}
    seconds = dict.fromkeys(PAPER_SYSTEMS, 0.0)
    for done in range(0, paths, _TURN_PATHS):
        size = min(_TURN_PATHS, paths - done)
        for system in PAPER_SYSTEMS:
            part, spent = timed(
                cyem.sample,
                *model,
                steps=steps,
                paths=size,
                system=system,
                seed=next(seeds),
                overhead=overhead[system],
            )
            values[system].append(part)
            seconds[system] += spent
    for system in PAPER_SYSTEMS:
        sample = np.concatenate(values[system])
        squares = sample.var() * paths
        yield {
            "system": system,
            "mean": sample.mean(),
            "squares": squares,
            "seconds": seconds[system],
        }


def _first_passage(
    seeds: Seeds, dim: int, steps: int, epsilon: float, system: str, overhead: float
) -> tuple[int, float]:
    """The paths and seconds until the running mean is first within `epsilon` of 1.

    Paths are made in batches, but the mean is checked after each one, and only the paths up to
    the passage are charged.
    """
    model, count, total, seconds = cyem.paper.case(3, dim), 0, 0.0, 0.0
    while True:
        size = min(max(128, count), _TURN_PATHS)
        values, spent = timed(
            cyem.sample,
            *model,
            steps=steps,
            paths=size,
            system=system,
            seed=next(seeds),
            overhead=overhead,
        )
        means = (total + values.cumsum()) / (count + np.arange(1, size + 1))
        (hits,) = np.nonzero(np.abs(1 - means) < epsilon)
        if hits.size:
            used = int(hits[0]) + 1
            return count + used, seconds + spent * used / size
        count, total, seconds = count + size, total + values.sum(), seconds + spent


def passage(seeds: Seeds, varied: str, dim: int, steps: int, epsilon: float, trials: int) -> Rows:
    """`varied` only labels the figure that this point belongs to."""
    model = cyem.paper.case(3, dim)
    overhead = {s: call_overhead(cyem.sample, *model, system=s) for s in PAPER_SYSTEMS}
    results = [
        [_first_passage(seeds, dim, steps, epsilon, s, overhead[s]) for s in PAPER_SYSTEMS]
        for _ in range(trials)
    ]
    for system, outcomes in zip(PAPER_SYSTEMS, zip(*results, strict=True), strict=True):
        yield {
            "system": system,
            "counts": [count for count, _ in outcomes],
            "seconds": [float(f"{seconds:.4g}") for _, seconds in outcomes],
        }
