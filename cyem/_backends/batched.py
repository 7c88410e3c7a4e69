"""Euler-Maruyama in NumPy, for what cannot be compiled. It uses the same increments."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from cyem._backends.sampler import Report, Sampler, part_of
from cyem._problem.model import Model, Term
from cyem._problem.options import Leg, Settings
from cyem._streams import systems
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError

# (t, states, increments) -> results, each with one row per path.
Batched = Callable[[float, Floats, Floats | None], Floats]

_CACHE_ELEMENTS = 2**15
_MOST_BATCH = 1024  # divides the path counts at which atol pauses
_STATE_ELEMENTS = 2**21


def path_by_path(term: Term, shape: tuple[int, ...]) -> Batched:
    """A user's own function. `shape` is a payoff's shape, or the state's, which a scalar fills."""

    def evaluate(t: float, x: Floats, dw: Floats | None) -> Floats:
        results = np.empty((len(x), *shape))
        for row in range(len(x)):
            value = term.on_arrays(t, x[row], None if dw is None else dw[row])
            if term.name == "f" and value.shape != shape:
                raise ValueError(f"f returned shape {value.shape}, after shape {shape} before")
            results[row] = value
        return results

    return evaluate


def batch_size(largest_array: int) -> int:
    return 1 << max(1, min(_MOST_BATCH, _CACHE_ELEMENTS // largest_array)).bit_length() - 1


class BatchedSampler:
    """Returns states. Batches are fixed by path number, since BLAS rounds by batch shape."""

    def __init__(
        self, model: Model, settings: Settings, terms: dict[str, Batched], largest_array: int
    ) -> None:
        self.model, self.settings, self.terms = model, settings, terms
        self.largest_array = max(largest_array, model.dim, model.noise_dim)
        self.granule = batch_size(self.largest_array)
        self.nanoseconds = 20.0 * self.largest_array

    def run(self, leg: Leg, first: int, out: Floats, report: Report) -> None:
        machine.require_memory(
            6 * 8 * self.granule * self.largest_array,
            f"stepping a state of dim={self.model.dim} in NumPy",
            "Use a smaller dim, or a model that compiles.",
        )
        paths = out.shape[1]
        with np.errstate(all="ignore"):
            for done in range(0, paths, self.granule):
                part = out[:, done : done + self.granule]
                for step in self._advance(leg, first + done, part):
                    report((done + part.shape[1] * step / leg.saves[-1]) / paths)

    def _advance(self, leg: Leg, first: int, out: Floats) -> Iterator[int]:
        model, paths = self.model, out.shape[1]
        noise = systems.make_noise(self.settings.system, model.noise_dim)
        x0 = model.initial_states(self.settings.seed, first, paths, self.settings.dtype)
        x = np.broadcast_to(x0, (paths, model.dim)).astype(np.float64, order="C")
        dw, step = np.empty((1, paths, model.noise_dim)), 0
        for index, save in enumerate(leg.saves.tolist()):
            while step < save:
                t, new = step * leg.h, x
                if "drift" in self.terms:
                    new = new + leg.h * self.terms["drift"](t, x, None).reshape(paths, -1)
                if "shock" in self.terms:
                    systems.draw(noise, leg.root_key, leg.scale, step, first, dw)
                    new = new + self.terms["shock"](t, x, dw[0]).reshape(paths, -1)
                x = new.astype(self.settings.dtype, copy=False).astype(np.float64, "C", copy=False)
                step += 1
                if not math.isfinite(x.sum()) and not np.isfinite(x).all():
                    path, coordinate = np.argwhere(~np.isfinite(x))[0].tolist()
                    raise NonFiniteError(first + path, step, coordinate)
                yield step
            out[index] = x


class PayoffInNumPy:
    """Applies a payoff to the states that another sampler returns."""

    def __init__(
        self, states: Sampler, payoff: Batched, model: Model, settings: Settings, largest_array: int
    ) -> None:
        self.states, self.payoff, self.dim, self.dtype = states, payoff, model.dim, settings.dtype
        self.batch = batch_size(max(largest_array, model.dim))
        self.granule = math.lcm(states.granule, self.batch)
        self.nanoseconds = states.nanoseconds + (2e3 + 10.0 * model.dim) / settings.steps

    def run(self, leg: Leg, first: int, out: Floats, report: Report) -> None:
        saves, paths = out.shape[:2]
        size = self.granule * max(1, _STATE_ELEMENTS // (saves * self.dim * self.granule))
        machine.require_memory(
            8 * (saves * min(size, paths) + 2) * self.dim,
            f"evaluating f in NumPy at dim={self.dim}",
            "Use a smaller dim, fewer save_at times, or an f that compiles.",
        )
        for done in range(0, paths, size):
            count = min(size, paths - done)
            states = np.empty((saves, count, self.dim), self.dtype)
            self.states.run(leg, first + done, states, part_of(report, done, count, paths))
            with np.errstate(all="ignore"):
                for save, start in itertools.product(range(saves), range(0, count, self.batch)):
                    x = states[save, start : start + self.batch].astype(np.float64, copy=False)
                    values = self.payoff(0.0, x, None).reshape(len(x), -1)
                    out[save, done + start :][: len(x)] = values
