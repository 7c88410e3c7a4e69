"""An SDE as one call sees it: current values, and functions whose results are checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._problem import sde as _sde
from cyem._support import checks
from cyem._support.checks import Floats

# Makes a user's result an array: a real one, or a traced one while tracing.
Convert = Callable[[str, Any], Any]


class Term(NamedTuple):
    """One of the user's functions. All are called as `evaluate(convert, t, x, dw)`."""

    name: str
    owner: Any  # what the user passed
    evaluate: Callable[[Convert, Any, Any, Any], Any]

    def on_arrays(self, t: float, x: Floats, dw: Floats | None) -> Floats:
        """Copies keep a function that writes to an argument, or reuses a buffer, harmless."""
        dw = None if dw is None else dw.copy()
        return np.array(self.evaluate(checks.real_array, t, x.astype(np.float64), dw))


@dataclasses.dataclass(frozen=True)
class Model:
    sde: _sde.SDE
    dim: int
    noise_dim: int
    x0: Floats | None  # None if it is drawn for each path

    def initial_states(self, seed: int, first: int, count: int, dtype: Any) -> Floats:
        """Shape () or (d,) if all paths start alike, else (count, d)."""
        if self.x0 is not None:
            return self.x0.astype(dtype, order="C", copy=False)
        bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=(0,)))
        generator, start = np.random.Generator(bits), bits.state
        states = np.empty((count, self.dim), dtype)
        for row in range(count):
            start["state"]["counter"][2] = first + row  # 2^128 blocks apart
            bits.state = start
            states[row] = _sde.initial_state(self.sde.x0(generator), self.dim, "the result of x0")
        return states

    def example_state(self) -> Floats:
        x0 = self.initial_states(0, 0, 1, np.float64)
        return np.broadcast_to(x0, (1, self.dim))[0]

    def shrunk(self, dim: int) -> "Model":
        """The same functions on fewer coordinates. They may refuse that."""
        x0 = self.x0 if self.x0 is None or self.x0.ndim == 0 else self.x0[:dim]
        grows = self.noise_dim > self.dim // 2
        noise_dim = self.noise_dim - self.dim + dim if grows else self.noise_dim
        return Model(self.sde, dim, noise_dim, x0)

    def step_terms(self) -> dict[str, Term]:
        """Whichever of "drift" and "shock" the SDE has."""
        sde, terms = self.sde, {}
        if sde.drift is not None:
            terms["drift"] = Term("drift", sde.drift, self._drift)
        if sde.noise is not None:
            terms["shock"] = Term("noise", sde.noise, self._noise)
        elif sde.diffusion is not None:
            terms["shock"] = Term("diffusion", sde.diffusion, self._diffusion_function())
        return terms

    def _change(self, name: str, value: Any) -> Any:
        _sde.check_change(name, value.shape, self.dim)
        return value

    def _drift(self, convert: Convert, t: Any, x: Any, dw: Any) -> Any:
        drift = self.sde.drift
        value = convert("the result of drift", drift(t, x) if callable(drift) else drift)
        return self._change("the result of drift", value)

    def _noise(self, convert: Convert, t: Any, x: Any, dw: Any) -> Any:
        assert self.sde.noise is not None
        value = convert("the result of noise", self.sde.noise(t, x, dw))
        if value.shape == (1,) == (self.noise_dim,):  # one noise, shared by every coordinate
            return value[0]
        return self._change("the result of noise", value)

    def _diffusion_function(self) -> Callable[[Convert, Any, Any, Any], Any]:
        given = self.sde.diffusion
        constant = None if callable(given) else _sde.constant_diffusion(given)

        def shock(convert: Convert, t: Any, x: Any, dw: Any) -> Any:
            sigma = given(t, x) if constant is None else constant
            if not checks.is_sparse(sigma):
                sigma = convert("the result of diffusion", sigma)
            elif constant is None:
                sigma = checks.checked_csr("the result of diffusion", sigma)
            _sde.noise_count(sigma.shape, self.dim, self.noise_dim)
            return sigma @ dw if sigma.ndim == 2 else sigma * dw

        return shock


def payoff_term(f: Any) -> Term:
    return Term("f", f, lambda convert, t, x, dw: convert("the result of f", f(x)))


def current_model(sde: _sde.SDE) -> Model:
    """A diffusion function's noise dimension is provisional: see `with_noise_dim`."""
    if not isinstance(sde, _sde.SDE):
        raise TypeError(f"sde must be a cyem.SDE; got {sde!r}")
    assert sde.dim is not None
    x0 = None if callable(sde.x0) else _sde.initial_state(sde.x0, sde.dim, "x0")
    return Model(sde, sde.dim, sde.noise_dim or sde.dim, x0)


def with_noise_dim(model: Model, declared: int | None) -> Model:
    """Read the noise dimension off the diffusion, calling it if it is a function."""
    sigma = model.sde.diffusion
    if sigma is None:
        return model
    if callable(sigma):
        sigma = sigma(0.0, model.example_state().copy())
    if not checks.is_sparse(sigma):
        sigma = checks.real_array("diffusion", sigma)
    return dataclasses.replace(model, noise_dim=_sde.noise_count(sigma.shape, model.dim, declared))
