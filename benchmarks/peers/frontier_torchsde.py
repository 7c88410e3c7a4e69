"""torchsde's solvers, with matrix-free noise and NumPy's faster normals."""

import types
from typing import Any

import numpy as np
import torch
import torchsde

from benchmarks.peers import batch_size
from benchmarks.peers.frontier_models import Model, Solver, models
from benchmarks.peers.with_torchsde import ForwardOnlyBrownian


class WithArea(ForwardOnlyBrownian):
    levy_area_approximation = "space-time"

    def __call__(self, *times: Any, **options: Any) -> Any:
        """The increment, and its integral over the step."""
        dw, other = super().__call__(), super().__call__()
        return dw, self.root_h**2 * (dw / 2 + other / 12**0.5)


def _solver(model: Model, method: str, order: int, x0: np.ndarray, t_end: float) -> Solver:
    paths, is_ito = batch_size(len(x0), 2**15), method != "heun"
    start = torch.from_numpy(np.tile(x0, (paths, 1)))
    sde = types.SimpleNamespace(
        sde_type="ito" if is_ito else "stratonovich",
        noise_type=model.kind,
        f=model.drift if is_ito else model.stratonovich_drift,
        g_prod=lambda t, x, dw: model.mix(model.scale(x), dw),
    )
    if model.kind == "diagonal":
        sde.g = lambda t, x: model.scale(x)
    kind = WithArea if method == "srk" else ForwardOnlyBrownian
    brownian = kind((paths, model.noises or len(x0)), t_end)

    def run(steps: int) -> Any:
        brownian.root_h = (t_end / steps) ** 0.5
        dt = t_end / steps * (1 + 1e-9)  # lest rounding add a sliver of a step, with a whole draw
        with torch.inference_mode():
            return torchsde.sdeint(sde, start, [0.0, t_end], bm=brownian, method=method, dt=dt)[1]

    return Solver(run, model.payoff, order)


def solvers(name: str, x0: np.ndarray, t_end: float, is_stiff: bool) -> dict[str, Solver]:
    """It has none for a stiff drift."""
    torch.set_num_threads(1)
    model, orders = models(torch)[name], {"euler": 1}
    if model.kind == "additive" or model.correction:
        orders["heun"] = 2 if model.kind == "additive" else 1
    if model.kind != "general":
        orders["srk"] = 2
    return {method: _solver(model, method, order, x0, t_end) for method, order in orders.items()}
