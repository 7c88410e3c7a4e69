"""The problems of known_values.py for a batch of paths, in JAX or PyTorch.

States have the shape (paths, d). `xp` is the array module. Payoffs get NumPy arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.known_values import DISCOUNT, RATE, VOLATILITY
from examples.heston import KAPPA, RHO, THETA, XI


class Model(NamedTuple):
    """The noise is `mix(scale(x), dw)`, which is linear in both."""

    kind: str  # of noise: "additive", "diagonal" or "general"
    drift: Callable[[Any, Any], Any]
    scale: Callable[[Any], Any]
    payoff: Callable[[Any], Any]
    noises: int = 0  # if they are not d
    mix: Callable[[Any, Any], Any] = operator.mul
    correction: Callable[[Any], Any] | None = None  # Ito's drift less Stratonovich's, if smooth

    def stratonovich_drift(self, t: Any, x: Any) -> Any:
        return self.drift(t, x) - self.correction(x) if self.correction else self.drift(t, x)


class Solver(NamedTuple):
    run: Callable[[int], Any]  # a new batch's final states, after this many steps
    payoff: Callable[[Any], Any]
    order: int  # weak
    is_implicit: bool = False


def _mean_square(x: Any) -> Any:
    return (x * x).mean(axis=1)


def models(xp: Any) -> dict[str, Model]:
    def array(values: Any) -> Any:
        return xp.asarray(np.array(values, float))

    def additive(drift: Any, size: Any, payoff: Any, noises: int = 0) -> Model:
        size = array(size)
        return Model("additive", drift, lambda x: xp.broadcast_to(size, x.shape), payoff, noises)

    def stocks(payoff: Any, **noise: Any) -> Model:
        terms = (lambda t, s: RATE * s), (lambda s: VOLATILITY * s)
        kind = "general" if noise else "diagonal"
        return Model(kind, *terms, payoff, correction=lambda s: VOLATILITY**2 / 2 * s, **noise)

    def pair(first: Any, second: Any) -> Any:
        return xp.stack([first, second], 1)

    def loaded(m: Any) -> Callable[[Any, Any], Any]:
        return lambda g, dw: g * pair(m[0] * dw[:, 0], m[1] * dw[:, 0] + m[2] * dw[:, 1])

    def neighbours(x: Any) -> Any:
        edge = xp.zeros_like(x[:, :1])
        padded = xp.concatenate([edge, x, edge], 1)
        return padded[:, :-2] + padded[:, 2:]

    def positive(x: Any) -> Any:
        return xp.clip(x, 0.0, None)

    swap_rates = array([0.3**2, 0.2**2 + 0.35**2]) / 2
    return {
        "call": stocks(lambda s: DISCOUNT * np.maximum(s[:, 0] - 100, 0)),
        "digital": stocks(lambda s: DISCOUNT * (s[:, 0] > 100)),
        "hyperbolic": Model(
            "diagonal",
            lambda t, x: 0.5 * x,
            lambda x: xp.sqrt(1 + x * x),
            lambda x: 1 / (1 + x[:, 0] ** 2),
            correction=lambda x: 0.5 * x,
        ),
        "forced": additive(lambda t, x: 4 * xp.cos(6 * t) - x, 0.5, lambda x: np.abs(x[:, 0])),
        "Heston": Model(
            "general",
            lambda t, x: pair(xp.zeros_like(x[:, 0]), KAPPA * (THETA - positive(x[:, 1]))),
            lambda x: xp.sqrt(positive(x[:, 1:])) * pair(x[:, 0], xp.ones_like(x[:, 0])),
            lambda x: np.maximum(x[:, 0] - 100, 0),
            mix=loaded([1.0, XI * RHO, XI * math.sqrt(1 - RHO**2)]),
        ),
        "CIR bond": Model(
            "general",
            lambda t, x: pair(2 * (0.1 - x[:, 0]), x[:, 0]),
            lambda x: pair(0.5 * xp.sqrt(positive(x[:, 0])), xp.zeros_like(x[:, 0])),
            lambda x: np.exp(-x[:, 1]),
            noises=1,
        ),
        "exchange": Model(
            "general",
            lambda t, s: xp.zeros_like(s),
            lambda s: s,
            lambda s: np.maximum(s[:, 0] - s[:, 1], 0),
            mix=loaded([0.3, 0.2, 0.35]),
            correction=lambda s: swap_rates * s,
        ),
        "oscillator": additive(
            lambda t, x: pair(x[:, 1], -4 * x[:, 0] - 0.5 * x[:, 1]),
            [0.0, 1.0],
            lambda x: x[:, 0] ** 2,
            noises=1,
        ),
        "any above": additive(lambda t, x: -x, 1.0, lambda x: x.max(axis=1) > 1),
        "relaxation": additive(lambda t, x: -2 * x, 1.0, _mean_square),
        "basket": stocks(
            lambda s: DISCOUNT * np.maximum(s.mean(axis=1) - 100, 0),
            noises=101,
            mix=lambda g, dw: g * (0.7**0.5 * dw[:, :-1] + 0.3**0.5 * dw[:, -1:]),
        ),
        "heat": additive(
            lambda t, u: (neighbours(u) - 2 * u) * 256**2, 16.0, lambda u: (u * u).sum(axis=1) / 256
        ),
        "banded": Model(
            "general",
            lambda t, x: xp.zeros_like(x),
            lambda x: x,
            _mean_square,
            mix=lambda g, dw: g * dw + neighbours(g * dw),
            correction=lambda x: (x + neighbours(x)) / 2,
        ),
        "mean field": additive(lambda t, x: x.mean(1)[:, None] - 2 * x, 1.0, _mean_square),
    }
