"""What the blends, the four-point increments and sk-rock cost, and what they buy."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import cyem
from benchmarks import known_values, report, timing
from benchmarks.accuracy import timed
from benchmarks.known_values import RATE, VOLATILITY
from cyem._montecarlo.resolve_options import SAFETY
from cyem._step.schemes.sk_rock import stages_for

_DIGITAL_STEPS, _DIGITAL_PATHS = 64, 2**24
_HEAT_POINTS, _HEAT_ERROR = 1023, 0.02


def _worst_digital(system: str) -> str:
    """Over 2,001 strikes, from the distribution function of one sample of prices."""
    sde, strikes = known_values.digital().sde, np.linspace(50, 200, 2001)
    options: dict[str, Any] = {"steps": _DIGITAL_STEPS, "system": system, "progress": False}
    prices = np.sort(cyem.simulate(sde, paths=_DIGITAL_PATHS, seed=0, **options).ravel())
    true = stats.norm.cdf((np.log(strikes / 100) - RATE + VOLATILITY**2 / 2) / VOLATILITY)
    worst = np.abs(np.searchsorted(prices, strikes, "right") / len(prices) - true).max()
    return f"{worst:.2g} +/- {0.5 / math.sqrt(len(prices)):.1g}"


def _digitals(rounds: int) -> list[list[object]]:
    sde, f = known_values.digital()[:2]
    chosen = cyem.expectation(sde, f, steps=_DIGITAL_STEPS, paths=1000).system
    auto, signs = (
        timing.cyem_run(sde, f, s, _DIGITAL_STEPS, 2**28) for s in ("auto", "rademacher")
    )
    rows: list[list[object]] = [
        [f"digital, 64 steps: worst error of any strike, {system}", _worst_digital(system)]
        for system in ("rademacher", chosen)
    ]
    cost = timing.ratio(auto, signs, rounds)
    return [*rows, ["digital, 64 steps: time of auto / rademacher", cost]]


def _four_point(rounds: int) -> list[list[object]]:
    def double_well(dim: int) -> tuple[cyem.SDE, Any]:
        return cyem.SDE(np.ones(dim), lambda t, x: x - x**3, 1.0), known_values.mean_square

    models: dict[str, Callable[[int], tuple[cyem.SDE, Any]]] = {
        "Case 1": lambda dim: cyem.paper.case(1, dim),
        "Case 2": lambda dim: cyem.paper.case(2, dim),
        "double well": double_well,
    }
    rows: list[list[object]] = []
    for name, make in models.items():
        ratios = []
        for dim in (32, 256, 65536):
            four, signs = (
                timing.cyem_run(*make(dim), s, 256, 2**28) for s in ("four-point", "rademacher")
            )
            ratios.append(f"{timing.ratio(four, signs, rounds):.2f}")
        rows.append([f"{name}, d = 32, 256, 65536: four-point / rademacher", ", ".join(ratios)])
    return rows


def _sk_rock_heat(steps: int) -> float:
    """The scheme's exact expectation. A step multiplies a mode by a, and its noise by b."""
    rates, h = known_values.heat_rates(_HEAT_POINTS), known_values.HEAT_END / steps
    k = stages_for(h, SAFETY * rates.max())
    w0 = 1 + 0.05 / k**2
    w1 = special.eval_chebyt(k, w0) / (k * special.eval_chebyu(k - 1, w0))
    z = w1 * h * rates
    a = special.eval_chebyt(k, w0 - z) / special.eval_chebyt(k, w0)
    b = special.eval_chebyu(k - 1, w0 - z) / special.eval_chebyu(k - 1, w0) * (1 - z / 2)
    return float(np.sum(h * b * b * (1 - a ** (2 * steps)) / (1 - a * a)))


def _heat(rounds: int) -> list[list[object]]:
    """Each scheme gets the fewest steps at which its exact bias is within 2%."""
    problem, rows, contenders = known_values.heat(_HEAT_POINTS), list[list[object]](), []
    assert problem.sign_euler is not None
    for scheme, exact, paths in ("euler", problem.sign_euler, 16), ("sk-rock", _sk_rock_heat, 512):
        steps = 16
        while not abs(bias := exact(steps) / problem.value - 1) <= _HEAT_ERROR:
            steps = math.ceil(1.02 * steps)
        call = functools.partial(timed, problem, steps=steps, paths=paths, scheme=scheme, seed=0)
        found = call()[0]
        if abs(found.mean - exact(steps)) > 4 * found.stderr:
            raise ArithmeticError(f"{found} should be near {exact(steps)}")
        contenders.append(timing.Contender(call, paths))
        rows.append([f"heat, 1,023 points: {scheme}'s steps and bias", f"{steps}, {bias:+.1%}"])
    gain = timing.ratio(contenders[0], contenders[1], rounds)
    return [*rows, ["heat, 1,023 points: time for a path, euler / sk-rock", gain]]


def run(rounds: int, folder: Path) -> str:
    return report.figures([*_digitals(rounds), *_four_point(rounds), *_heat(rounds)])
