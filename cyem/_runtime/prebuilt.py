"""The paper's models and payoffs: each a NumPy definition paired with its compiled kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cyem import _kernels
from cyem._kernels import Kernel, Layout, scalar
from cyem._model.request import Request
from cyem._runtime.native import MOST_DIM_ACROSS_PATHS
from cyem._step.schemes import scheme_of
from cyem._streams.systems import Noise

_NANOSECONDS = 0.15  # per coordinate
_MOST_DIM_JUMPING = 256  # across paths: jumps land at random, so they need the state in L1


def mean_field_drift(t: float, x: Any) -> Any:
    return x - x.mean()


def banded_noise(t: float, x: Any, dw: Any) -> Any:
    y = np.pad(x * dw, 1)
    return y[:-2] + y[1:-1] + y[2:]


def cos_of_mean(x: Any) -> Any:
    """The test function of Cases 1 and 2."""
    return np.cos(x.mean())


def mean_square(x: Any) -> Any:
    """The test function of Case 3."""
    return (x * x).mean()


@dataclass(frozen=True)
class Coefficients:
    """The terms of one of the paper's SDEs, by which its kernel is recognised."""

    name: str
    drift: Callable[..., Any] | None = None
    diffusion: float | None = None
    noise: Callable[..., Any] | None = None
    halo: int = 0
    folds: bool = False  # under signs, it takes the whole state in folded blocks


MEAN_FIELD = Coefficients("mean_field", drift=mean_field_drift, diffusion=1.0)
BANDED = Coefficients("banded", noise=banded_noise, halo=1, folds=True)
BROWNIAN = Coefficients("brownian", diffusion=1.0)


@dataclass(frozen=True)
class _Part:
    """What prebuilt steps and payoffs share."""

    dim: int

    def _jumps(self, noise: Noise) -> bool:
        """Whether a step touches only the few coordinates around a spike."""
        return False

    def prefers_paths(self, noise: Noise) -> bool:
        return self.dim <= (_MOST_DIM_JUMPING if self._jumps(noise) else MOST_DIM_ACROSS_PATHS)

    def suits(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> bool:
        return True

    def form(self, layout: Layout, noise: Noise) -> int:
        # Across coordinates a spike kernel runs many steps at once, which a drift rules out.
        is_spread = noise.form == scalar.SPIKE and not (
            self._jumps(noise) or layout is Layout.PATHS
        )
        return scalar.DENSE if is_spread else noise.form

    def sources(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> list[str]:
        return []


@dataclass(frozen=True)
class Step(_Part):
    """The prebuilt Euler step of one of the paper's SDEs."""

    model: Coefficients

    def _jumps(self, noise: Noise) -> bool:
        return noise.form == scalar.SPIKE and self.model.drift is None

    def suits(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> bool:
        return layout is not Layout.FLAT

    def kernel(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> Kernel:
        """Return the kernel, with the stages and sweeps that the driver must run."""
        start = 0 if self.model.drift is None else 2  # a mean field first needs the initial sum
        engine = _kernels.engine(dtype)
        block = scalar.FOLD * engine.lanes
        is_folded = self.model.folds and noise.form == scalar.SIGNS
        return Kernel(
            engine.prebuilt[self.model.name],
            2.0 if self._jumps(noise) else 1 + _NANOSECONDS * self.dim,
            halo=self.model.halo,
            first_step_stage=start,
            sweeps=np.array([(self.dim, False)] * (start // 2) + [(self.dim, True)], np.int64),
            folded=range(-(-self.dim // block) * block if is_folded else 0),
        )


@dataclass(frozen=True)
class Payoff(_Part):
    """One of the paper's test functions, prebuilt."""

    name: str

    def kernel(self, layout: Layout, noise: Noise, dtype: np.dtype[Any]) -> Kernel:
        address = _kernels.engine(dtype).prebuilt[self.name]
        sweeps = np.array([(self.dim, False)], np.int64)
        return Kernel(address, 20 + _NANOSECONDS * self.dim, sweeps=sweeps)


def look_up(request: Request) -> tuple[Step | None, Payoff | None]:
    """The kernels for exactly this step and this payoff, whatever the initial state."""
    sde, f, options = request.sde, request.f, request.options
    if (
        options.points
        or request.track
        or options.wrt
        or not sde.is_plain
        or not scheme_of(request).is_euler
    ):
        return None, None
    assert sde.dim is not None
    payoff = Payoff(sde.dim, f.__name__) if f is cos_of_mean or f is mean_square else None
    if isinstance(sde.diffusion, int | float | None) and sde.noise_dim in (None, sde.dim):
        for model in (MEAN_FIELD, BANDED, BROWNIAN):
            is_same = sde.drift is model.drift and sde.noise is model.noise
            if is_same and sde.diffusion == model.diffusion:
                return Step(sde.dim, model), payoff
    return None, payoff
