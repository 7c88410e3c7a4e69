"""The means of the standard library."""

from typing import Any

import numpy as np

from cyem._frontend import registry
from cyem._frontend.registry import Kind


def _mean(function: Any, data: Any, weights: Any = None) -> Any:
    data = list(data)
    return sum(data) / len(data) if weights is None else np.average(data, weights=list(weights))


registry.register_all(Kind.POLYFILL, {"mean": _mean, "fmean": _mean}, "statistics")
