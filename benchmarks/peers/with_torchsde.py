"""torchsde, with a fused drift and diffusion product, and NumPy's faster normals."""

from typing import Any

import numpy as np
import torch
import torchsde

from benchmarks.peers import Batch, batch_size


class ForwardOnlyBrownian(torchsde.BaseBrownian):
    """Draws anew at every call, which is valid for fixed forward steps and much the fastest."""

    dtype, device, levy_area_approximation = torch.float64, "cpu", "none"

    def __init__(self, size: tuple[int, int], h: float) -> None:
        self.size, self.root_h = size, h**0.5
        self.generator = np.random.Generator(np.random.SFC64(1))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def __call__(self, *times: Any, **options: Any) -> Any:
        return torch.from_numpy(self.generator.standard_normal(self.size)).mul_(self.root_h)

    def __repr__(self) -> str:
        return f"ForwardOnlyBrownian{self.size}"


class Case:
    sde_type, noise_type = "ito", "general"

    def __init__(self, number: int, x0: Any) -> None:
        self.number, self.no_drift = number, torch.zeros_like(x0)

    def f_and_g_prod(self, t: Any, x: Any, dw: Any) -> tuple[Any, Any]:
        if self.number == 1:
            return x - x.mean(dim=1, keepdim=True), dw
        terms = x * dw
        diffusion_term = terms.clone()
        diffusion_term[:, :-1] += terms[:, 1:]
        diffusion_term[:, 1:] += terms[:, :-1]
        return self.no_drift, diffusion_term


def euler(case: int, dim: int, steps: int) -> Batch:
    torch.set_num_threads(1)
    size = batch_size(dim, 2**15), dim
    x0 = torch.ones(size, dtype=torch.float64)
    sde, brownian = Case(case, x0), ForwardOnlyBrownian(size, 1 / steps)

    def run() -> Any:
        with torch.inference_mode():
            return torchsde.sdeint(sde, x0, [0.0, 1.0], bm=brownian, method="euler", dt=1 / steps)[
                1
            ]

    return run
