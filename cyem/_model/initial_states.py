"""The initial states of any range of paths."""

import copy
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._model import shapes
from cyem._model.sde import SDE
from cyem._support.checks import Floats


def real_parts(x: Any) -> Any:
    """How a complex array is held: its real part, then its imaginary part."""
    return np.stack([x.real, x.imag])


class InitialStates:
    """The flat, real initial states of any range of paths, from `x0` as it is now."""

    def __init__(self, sde: SDE, seed: int, dtype: np.dtype[Any]) -> None:
        self.sde, self.seed, self.dtype = sde, seed, dtype
        self.size: int = sde.dim * (1 + sde.is_complex)
        self.function = sde.start_function() if callable(sde.x0) else None
        self._fixed = None if self.function else self._flat(sde.x0, "x0")

    def with_seed(self, seed: int) -> "InitialStates":
        other = copy.copy(self)
        other.seed = seed
        return other

    def _flat(self, value: Any, name: str) -> NDArray[Any]:
        state = shapes.initial_state(value, self.sde.shape, name)
        if self.sde.is_complex:
            return real_parts(np.broadcast_to(state, self.sde.shape)).ravel()
        if state.dtype.kind == "c":
            raise TypeError(f"{name} is complex, but it was real when the SDE was made")
        return state.reshape(-1) if any(state.strides) else np.array(state.flat[0])

    def example(self) -> Floats:
        """Return one initial state, of shape () or (size,), in whatever real type it came."""
        return self._drawn(0, 0, 1, np.float64)[0] if self._fixed is None else self._fixed

    def __call__(self, first: int, count: int) -> Floats:
        """Return states of shape () or (size,) if all paths start alike, else (count, size)."""
        if self._fixed is None:
            return self._drawn(self.seed, first, count, self.dtype)
        return self._fixed.astype(self.dtype, order="C", copy=False)

    def _drawn(self, seed: int, first: int, count: int, dtype: Any) -> Floats:
        """Call `x0` for each of a range of paths, with that path's own generator."""
        assert self.function is not None
        sequence = _sequence_type()(seed)
        bits = np.random.Philox(sequence)
        generator, start = np.random.Generator(bits), bits.state
        states = np.empty((count, self.size), dtype)
        for row in range(count):
            start["state"]["counter"][2] = first + row  # 2^128 blocks apart
            bits.state = start
            sequence.move_to(first + row)
            args, keywords = self.function.arguments([generator], {})
            states[row] = self._flat(self.function.function(*args, **keywords), "the result of x0")
        return states


@functools.cache
def _sequence_type() -> Any:
    """Made when first needed, since `numpy.random` is slow to import."""

    class PathSequence(np.random.bit_generator.ISpawnableSeedSequence):
        """One generator serves many paths, and what it spawns must be each path's own."""

        def __init__(self, seed: int) -> None:
            self._seed = seed
            self._key: tuple[int, ...] = (0,)
            self._made: Any = None

        def move_to(self, path: int) -> None:
            self._key, self._made = (0, path >> 32, path & 0xFFFFFFFF, 0, 0), None

        def _sequence(self) -> Any:
            self._made = self._made or np.random.SeedSequence(self._seed, spawn_key=self._key)
            return self._made

        def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
            return self._sequence().generate_state(n_words, dtype)

        def spawn(self, n_children: int) -> Any:
            return self._sequence().spawn(n_children)

    return PathSequence
