"""Uniform draws beside the increments, in NumPy. include/splitmix.h makes the same on vectors."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

_STREAM_BITS = 54  # a path's steps take the outputs below 2^53


def _outputs(seeds: Any, indices: Keys) -> Keys:
    z = seeds + (indices + 1) * 0x9E3779B97F4A7C15
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9
    z = (z ^ z >> 27) * 0x94D049BB133111EB
    return z ^ z >> 31


def path_keys(root_key: int, first: int, count: int) -> Keys:
    return _outputs(np.uint64(root_key), np.arange(first, first + count, dtype=np.uint64))


def first_output(stream: int) -> int:
    return stream + 1 << _STREAM_BITS


def uniforms(keys: Keys, stream: int, shape: tuple[int, ...], counter: Any) -> NDArray[np.float64]:
    """Return draws in (0, 1), shaped (paths, *shape), to which `counter` broadcasts."""
    size = math.prod(shape)
    places = first_output(stream) + np.arange(size, dtype=np.uint64).reshape(1, *shape)
    indices = np.array(counter, ndmin=1).astype(np.uint64) * size + places
    return ((_outputs(keys.reshape(-1, *[1] * len(shape)), indices) >> 12) + 0.5) * 2.0**-52
