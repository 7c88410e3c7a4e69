"""A model as its author would write it, beside the same model batched over paths by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cyem


class Entry(NamedTuple):
    sde: cyem.SDE
    drift: Callable[[float, Any], Any]  # of t and the states, which have a first axis for the paths
    noise: Callable[[float, Any, Any], Any] | None = None  # if the diffusion is not a constant
    noise_dim: int | None = None  # if it is not that of the state
    t_end: float = 1.0


MODELS: dict[str, Callable[[], Entry]] = {}


def model(make: Callable[[], Entry]) -> Callable[[], Entry]:
    """The first line of its docstring names its style."""
    MODELS[f"{make.__module__.rpartition('.')[2]}.{make.__name__}"] = make
    return make
