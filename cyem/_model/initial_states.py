"""The initial states of any range of paths."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cyem._model import per_path, shapes
from cyem._model.functions import UserFunction
from cyem._model.sde import SDE
from cyem._support.checks import Floats


def real_parts(x: Any) -> Any:
    """How a complex array is held: its real part, then its imaginary part."""
    return np.stack([x.real, x.imag])


class InitialStates:
    """The flat, real initial arrays of any range of paths: the state, then any PerPath `args`."""

    def __init__(self, sde: SDE, seed: int, dtype: np.dtype[Any]) -> None:
        self.sde, self.seed, self.dtype = sde, seed, dtype
        self.inputs = per_path.among(sde.args)
        self.state_size: int = sde.dim * (1 + sde.is_complex)
        self.size = self.state_size + sum(math.prod(e.held_shape) for e in self.inputs.values())
        self.function = sde.start_function() if callable(sde.x0) else None
        self._fixed = self._flat(sde.x0, "x0") if sde.has_fixed_start else None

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
        """Return one initial state, of shape () or (state_size,), in whatever real type it came."""
        return self._states(0, 0, 1, np.float64)[0] if self._fixed is None else self._fixed

    def __call__(self, first: int, count: int) -> Floats:
        """Return arrays of shape () or (size,) if all paths start alike, else (count, size)."""
        if self._fixed is None:
            states = self._states(self.seed, first, count, self.dtype)
        else:
            states = self._fixed.astype(self.dtype, order="C", copy=False)
        if not self.inputs:
            return states
        columns = [np.broadcast_to(states, (count, self.state_size))]
        for key, given in self.inputs.items():
            columns.append(_held(given.rows(first, count), per_path.array_name(key), first))
        # Left to itself, concatenate may return columns first.
        return np.concatenate(columns, axis=1, out=np.empty((count, self.size), self.dtype))

    def _states(self, seed: int, first: int, count: int, dtype: Any) -> Floats:
        if self.function is None:
            rows = self.sde.x0.rows(first, count).reshape(count, -1)
            rows = _held(np.broadcast_to(rows, (count, self.sde.dim)), "x0", first)
        else:
            rows = _held(self._drawn(self.function, seed, first, count), "the result of x0", first)
        return np.require(rows, dtype, ["C", "A", "W"])

    def _drawn(self, function: UserFunction, seed: int, first: int, count: int) -> NDArray[Any]:
        """Call `x0` for each of a range of paths, with that path's own generator."""
        from cyem._model.path_generator import PathGenerator  # numpy.random is slow to import

        sde, generator = self.sde, PathGenerator(seed)
        states = np.empty((count, *sde.shape), complex if sde.is_complex else float)
        keywords, x0, rng = function.arguments([None], {})[1], function.function, generator.rng
        usual, inputs = (sde.shape, states.dtype), tuple(function.per_path.items())
        try:
            for row in generator.paths(first, count):
                for key, given in inputs:
                    keywords[str(key)] = given.rows(first + row, 1)[0].copy()
                value = x0(rng, **keywords) if keywords else x0(rng)
                if type(value) is not float and (
                    type(value) is not np.ndarray or (value.shape, value.dtype) != usual
                ):
                    self._flat(value, "the result of x0")  # which says what is wrong with it
                states[row] = value
        except StopIteration:
            raise ValueError(
                f"x0 ran out of states at path {first + row}. To start path p from row p of an "
                "array, write x0=cyem.PerPath(rows)."
            ) from None
        return states


def _held(rows: NDArray[Any], name: str, first: int) -> NDArray[Any]:
    """Return some paths' values as flat rows of real numbers, which must be finite."""
    flat = rows.reshape(len(rows), -1)
    if not np.isfinite(flat).all():
        row = int(np.isfinite(flat).all(axis=1).argmin())
        raise ValueError(f"{name} must be finite, but for path {first + row} it is {rows[row]}")
    return np.hstack([flat.real, flat.imag]) if flat.dtype.kind == "c" else flat
