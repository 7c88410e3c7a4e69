"""sdepy. Its terms are elementwise, so Case 2 is three of them on shifted views."""

from typing import Any

import numpy as np
import sdepy

from benchmarks.peers import Batch, batch_size


def euler(case: int, dim: int, steps: int) -> Batch:
    paths = batch_size(dim, 2**15)
    padded_x, padded_dw = np.zeros((dim + 2, paths)), np.zeros((dim + 2, paths))

    def neighbours(padded: np.ndarray, inner: np.ndarray) -> dict[str, np.ndarray]:
        padded[1:-1] = inner
        return {"left": padded[:-2], "own": inner, "right": padded[2:]}

    class First(sdepy.SDE, sdepy.integrator):
        def sde(self, t: Any, x: Any) -> dict[str, Any]:
            return {"dw": 1.0, "dt": x - x.mean(axis=0)}

    class Second(First):
        def A(self, t: Any, x: Any) -> dict[str, Any]:
            return neighbours(padded_x, x)

        def dZ(self, t: Any, dt: Any) -> dict[str, Any]:
            return neighbours(padded_dw, super().dZ(t, dt)["dw"])

    generator = np.random.Generator(np.random.SFC64(1))
    options = {"vshape": dim, "paths": paths, "steps": steps + 1, "rng": generator}
    process = (First if case == 1 else Second)(x0=1.0, getinfo=False, **options)
    return lambda: np.asarray(process((0.0, 1.0)))[1].T
