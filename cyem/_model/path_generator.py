"""The generator that `x0` is given: one Philox stream for each path, 2^128 blocks apart."""

import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np

_BUFFER = 4  # words in a block; at this place in the buffer, it is used up


class _PhiloxState(ctypes.Structure):
    """NumPy's philox_state."""

    _fields_ = (
        ("counter", ctypes.POINTER(ctypes.c_uint64 * 4)),
        ("key", ctypes.c_void_p),
        ("buffer_place", ctypes.c_int),
        ("buffer", ctypes.c_uint64 * _BUFFER),
        ("has_half", ctypes.c_int),
    )


class _PathSequence(np.random.bit_generator.ISpawnableSeedSequence):
    """A seed sequence whose children are the current path's own."""

    def __init__(self, seed: int) -> None:
        self.path: int | None = None
        self._seed, self._made = seed, dict[int | None, Any]()

    def _sequence(self) -> Any:
        if (path := self.path) not in self._made:
            key = (0,) if path is None else (0, path >> 32, path & 0xFFFFFFFF, 0, 0)
            self._made = {path: np.random.SeedSequence(self._seed, spawn_key=key)}
        return self._made[path]

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self._sequence().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._sequence().spawn(n_children)


class PathGenerator:
    """One generator, which is moved to each path's stream in turn."""

    def __init__(self, seed: int) -> None:
        self._sequence = _PathSequence(seed)
        self._bits = np.random.Philox(self._sequence)  # type: ignore[arg-type]
        self.rng, self._start = np.random.Generator(self._bits), self._bits.state

    def _move_to(self, path: int) -> None:
        self._start["state"]["counter"][2] = path
        self._bits.state = self._start

    def _struct(self) -> _PhiloxState | None:
        """Return the generator's own state, if it is laid out as expected."""
        struct = _PhiloxState.from_address(self._bits.ctypes.state_address)
        self._move_to(12345)
        self.rng.integers(9, dtype=np.uint32)  # which leaves half of one word
        words = self._bits.state["buffer"].tolist()
        if (struct.buffer_place, list(struct.buffer), struct.has_half) != (1, words, 1):
            return None
        return struct if list(struct.counter.contents) == [1, 0, 12345, 0] else None

    def paths(self, first: int, count: int) -> Iterator[int]:
        """Yield each row number, with the generator at the start of that path's stream.

        Assigning `state` takes several times as long as a draw, so the counter is written in place.
        """
        sequence, struct = self._sequence, self._struct()
        if struct is None:
            for row in range(count):
                sequence.path = first + row
                self._move_to(first + row)
                yield row
            return
        counter = memoryview(struct.counter.contents).cast("B").cast("Q")  # faster than ctypes
        for row in range(count):
            counter[2] = sequence.path = first + row
            counter[0] = counter[1] = struct.has_half = 0
            struct.buffer_place = _BUFFER
            yield row
