# Describes every engine_<level>_<dtype> module.
from typing import Any

import numpy as np
from numpy.typing import NDArray

lanes: int
prebuilt: dict[str, int]

def run(
    plan: Any, batch: Any, out: NDArray[Any] | None, control: NDArray[np.int64]
) -> tuple[int, int, int] | None: ...
def step_keys(root_key: int, first_path: int, first_step: int, out: NDArray[np.uint64]) -> None: ...
def expand(
    noise: Any, keys: NDArray[np.uint64], first_word: int, scale: float, out: NDArray[np.float64]
) -> None: ...
def draw(
    noise: Any,
    design: Any,
    root_key: int,
    first_step: int,
    first_path: int,
    scale: float,
    out: NDArray[np.float64],
) -> None: ...
