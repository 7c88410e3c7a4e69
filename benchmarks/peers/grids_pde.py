"""The models of benchmarks/grids.py in py-pde, whose stepper is compiled once."""

from typing import Any

import numpy as np
import pde

from benchmarks.peers import Batch


def prepare(grid: Any, steps: int, h: float, rate: float, noise: float) -> Batch:
    cells = pde.UnitGrid(grid.shape, periodic=True)
    terms = {"u": f"{rate} * laplace(u) + u - u**3"}
    start: Any = pde.ScalarField(cells)
    if grid.fields == 2:
        terms = {"u": f"{terms['u']} - v", "v": f"{rate} * laplace(v) + u - v"}
        start = pde.FieldCollection([start, start.copy()])
    equation = pde.PDE(terms, noise=noise**2, rng=np.random.default_rng(1))
    stepper = pde.EulerSolver(equation, backend="numba").make_stepper(start, dt=h)

    def run() -> Any:
        state = start.copy()
        stepper(state, 0.0, steps * h)
        return state.data

    return run
