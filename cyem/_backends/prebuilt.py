"""The paper's models and payoffs: each a NumPy definition paired with its compiled kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cyem import _kernels
from cyem._kernels import Kernel, scalar

_NANOSECONDS = 0.15  # per coordinate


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
class PrebuiltStep:
    name: str
    drift: Callable[..., Any] | None = None
    diffusion: float | None = None
    noise: Callable[..., Any] | None = None
    halo: int = 0
    folds: bool = False  # under signs, it takes the whole state in folded blocks

    def jumps(self, form: int) -> bool:
        """Whether a step touches only the few coordinates around a spike."""
        return form == scalar.SPIKE and self.drift is None

    def form(self, noise_form: int, across_paths: bool) -> int:
        # Across coordinates a spike kernel runs many steps at once, which a drift rules out.
        if noise_form == scalar.SPIKE and self.drift is not None and not across_paths:
            return scalar.DENSE
        return noise_form

    def kernel(self, dim: int, form: int, dtype: np.dtype[Any]) -> Kernel:
        start = 0 if self.drift is None else 2  # a mean field first needs the initial sum
        engine = _kernels.engine(dtype)
        block = scalar.FOLD * engine.lanes
        is_folded = self.folds and form == scalar.SIGNS
        return Kernel(
            engine.prebuilt[self.name],
            2.0 if self.jumps(form) else 1 + _NANOSECONDS * dim,
            halo=self.halo,
            first_step_stage=start,
            stages=start + 2,
            noisy_stages=1 << (start + 1),
            folded=range(-(-dim // block) * block if is_folded else 0),
        )


MEAN_FIELD = PrebuiltStep("mean_field", drift=mean_field_drift, diffusion=1.0)
BANDED = PrebuiltStep("banded", noise=banded_noise, halo=1, folds=True)
BROWNIAN = PrebuiltStep("brownian", diffusion=1.0)


def find_step(sde: Any) -> PrebuiltStep | None:
    """The kernel for exactly these coefficients, whatever the initial state."""
    diffusion = sde.diffusion
    if not isinstance(diffusion, int | float | None) or sde.noise_dim not in (None, sde.dim):
        return None
    for step in (MEAN_FIELD, BANDED, BROWNIAN):
        if sde.drift is step.drift and sde.noise is step.noise and diffusion == step.diffusion:
            return step
    return None


def is_payoff(f: Any) -> bool:
    return f is cos_of_mean or f is mean_square


def payoff_kernel(f: Callable[..., Any], dim: int, dtype: np.dtype[Any]) -> Kernel:
    return Kernel(_kernels.engine(dtype).prebuilt[f.__name__], 20 + _NANOSECONDS * dim, stages=3)
