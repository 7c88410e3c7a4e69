"""Every piece gives the same paths on each backend, and under each way of running them."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import cyem
from cyem import SDE, At, Average, Exit, Integral, Jumps, Maximum, Minimum
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("few_steps")


def flat(x, **seen):
    parts = [x]
    for value in seen.values():
        parts += [1.0 * value.happened, value.time] if hasattr(value, "happened") else [value]
    return np.concatenate([np.reshape(part, -1) for part in parts])


CASES = {
    "trackers": (
        SDE(np.ones((2, 2)), lambda t, x: t - x, lambda t, x: 0.6 * x),
        {
            "area": Integral(lambda t, x: x * t, start=0.3),
            "mean": Average(lambda t, x: x.mean()),
            "fixed": Average(lambda t, x: x[0], times=[0.25, 0.5, 1]),
            "top": Maximum(lambda t, x: x.sum(axis=0)),
            "then": At(0.75, lambda t, x: x[1, 1]),
        },
    ),
    "changes": (
        SDE(
            np.full(3, 0.5),
            diffusion=1.0,
            reflect=([0, -np.inf, 0], [1, 2, np.inf]),
            jumps=[
                Jumps(2.0, lambda t, x, z: 0.3 * z),
                Jumps(lambda t, x: np.minimum(x * x, 3), lambda t, x, z: z[0] - x),
            ],
            after_step=lambda t, x: 0.99 * x,
        ),
        {},
    ),
    "exits": (
        SDE([0.1, 0.2], lambda t, x: -x, 0.8, jumps=Jumps(1.0, 0.3), reflect=(-0.7, np.inf)),
        {
            "ball": Exit(lambda t, x: 1 + 0.1 * t - x @ x),
            "date": Exit(lambda t, x: x + 0.5, times=[0.5, 1]),
            "mean": Average(lambda t, x: x, start=0.2),
            "low": Minimum(lambda t, x: x[0]),
        },
    ),
}


def run(case, call=cyem.sample, **options):
    sde, track = CASES[case]
    given = {"steps": 16, "paths": 700, "seed": 3, "save_at": [0, 0.5, 1], "system": "rademacher"}
    return call(sde, flat, track=track, **{**given, **options})


@pytest.mark.parametrize("case", CASES)
def test_the_backends_agree(case, use):
    compiled = run(case)
    use("numpy")
    assert_close(run(case), compiled, 1e-9)
    use("python")
    assert_close(run(case, paths=12), compiled[:, :12], 1e-9)


def test_an_exit_compiles_at_every_cpu_level(level):
    track = {"out": Exit(lambda t, x: 1 - x * x)}
    run = {"track": track, "steps": 512, "paths": 100, "seed": 0}
    estimate = cyem.expectation(SDE(0.0, diffusion=1.0), lambda x, out: out.time, **run)
    assert estimate.backend == "compiled"


@pytest.mark.parametrize("case", ["changes", "exits"])
def test_float32_follows_float64(case):
    is_same = np.abs(run(case, dtype=np.float32) - run(case)).max(axis=(0, 2)) < 1e-3
    assert is_same.mean() > 0.99  # rounding may put a path on the other side of a tie


def test_threads_and_executors_change_nothing():
    alone = run("exits", paths=20000, threads=1)
    assert np.array_equal(run("exits", paths=20000, threads=2), alone)
    with ProcessPoolExecutor(2) as pool:
        assert np.array_equal(run("exits", paths=20000, executor=pool), alone)
    assert_close(run("exits", cyem.expectation, paths=20000).mean, alone.mean(axis=1))


def test_an_antithetic_pair_mirrors_the_noise_and_shares_the_jumps(use):
    use("numpy")
    sde = SDE(0.0, diffusion=1.0, jumps=Jumps(1.0, 1.0))
    track, given = (
        {"v": Average(lambda t, x: x[0])},
        {"steps": 16, "seed": 0, "system": "rademacher"},
    )
    pairs = cyem.expectation(sde, lambda x, v: v, track=track, paths=64, antithetic=True, **given)
    quiet = SDE(0.0, jumps=sde.jumps)
    assert_close(
        pairs.mean, cyem.sample(quiet, lambda x, v: v, track=track, paths=32, **given).mean()
    )


def test_a_wide_state(use):
    sde = SDE(0.5, diffusion=1.0, dim=2500, reflect=(0, np.inf), jumps=Jumps(1.0, -0.1))
    track = {"hit": Exit(lambda t, x: 0.7 - x.mean()), "mean": Average(lambda t, x: x.mean())}
    given = {"track": track, "steps": 16, "paths": 9, "seed": 0}
    compiled = cyem.sample(sde, flat, **given)
    use("numpy")
    assert_close(cyem.sample(sde, flat, **given), compiled, 1e-9)
    assert compiled[:, 2500].any()
