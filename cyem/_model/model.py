"""An SDE as a step sees it: current values, real states, and functions with checked results."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from cyem._model import shapes
from cyem._model.functions import UserFunction
from cyem._model.initial_states import InitialStates, real_parts
from cyem._model.labels import Labels
from cyem._model.linear import linear_term
from cyem._model.request import Request
from cyem._model.side_effects import trials
from cyem._support import checks
from cyem._support.checks import Shape


class Model:
    """The terms of an SDE and the call's other functions, the same for every grid and scheme.

    Every method works on arrays and on tracers alike.
    `drift(t, x)` and `diffusion_term(t, x, dw)`, which is sigma(t, x) @ dw, return a scalar or an
    array of `shape`, and are None if the SDE has no such term. A complex state has a first axis
    for its two parts. `example`, an initial state, serves to find the shapes of results.
    """

    drift: Callable[[Any, Any], Any] | None
    diffusion_term: Callable[[Any, Any, Any], Any] | None

    def __init__(self, request: Request, example: Any = None) -> None:
        sde, options = request.sde, request.options
        self.sde, self.t_start = sde, options.t_start
        self.args = sde.args if isinstance(sde.args, tuple) else dict(sde.args)
        self.shape: Shape = (2, *sde.shape) if sde.is_complex else sde.shape
        self.starts = InitialStates(sde, options.seed, options.dtype)
        has_state_noise = callable(sde.noise) or callable(sde.diffusion)
        self.is_stratonovich = sde.calculus == "stratonovich" and has_state_noise
        self.is_scalar = sde.shape == (1,)
        self._example, self._labels = example, Labels()
        self._labels.check("x0", sde.x0)
        # A cut loop gives NaN, which a reset could hide. In float32 a tolerance is never met.
        has_resets = any(each is not None for each in (sde.after_step, sde.jumps, sde.impulses))
        self._may_cut_loops = not has_resets and not options.wrt and options.dtype == np.float64
        self.functions: dict[tuple[str, int], UserFunction] = {}
        self._first_results: dict[UserFunction, Any] = {}
        self.noise_shape: Shape = sde.shape if sde.noise_dim is None else (sde.noise_dim,)
        self.is_diagonal = sde.noise is None  # whether each coordinate has a noise of its own
        self.drift = None if sde.drift is None else self._drift()
        self.linear, self.given_drift = linear_term(sde), self.drift
        if self.linear is not None:
            self.drift = self._drift_with_linear
        self.diffusion_term = None
        if sde.noise is not None:
            self.diffusion_term = self._noise()
        elif sde.diffusion is not None:
            self.diffusion_term = self._diffusion()
        self._own_step = sde.step and self._term_function("step", sde.step, ("t", "x", "h", "dw"))
        self.has_noise = self.diffusion_term is not None or sde.step is not None
        # Whether a path is continuous within a step, so that it may cross a boundary unseen.
        self.is_diffusion = True

    @property
    def noise_dim(self) -> int:
        return math.prod(self.noise_shape)

    @property
    def example(self) -> Any:
        if self._example is None:
            with trials.trial_calls(self.starts.function):
                flat = np.broadcast_to(self.starts.example(), self.starts.state_size)
            self._example = flat.astype(np.float64).reshape(self.shape)
        return self._example

    def use_real_example(self) -> None:
        """Drop an example that is a tracer, so that later shapes come from real calls."""
        self._example = None

    def function(
        self,
        name: str,
        function: Any,
        usual: tuple[str, ...],
        *,
        is_own: bool,
        offered: Collection[str] = (),
        is_kept: bool = True,
    ) -> UserFunction:
        """Return the one wrapper of a user's function, which takes `x` as `shown` gives it.

        Only the SDE's own functions get a tuple `args`.
        """
        if (known := self.functions.get((name, id(function)))) is not None:
            return known
        args = self.args if is_own or isinstance(self.args, dict) else ()
        labels = self._labels if is_own else None
        scalar = self.is_scalar
        self.functions[name, id(function)] = wrapped = UserFunction(
            name, function, usual, args, offered, is_scalar=scalar, is_kept=is_kept, labels=labels
        )
        return wrapped

    def probe_states(self) -> Iterator[Any]:
        """Yield the initial state, and then invented states around it."""
        x0 = self.example
        yield x0
        wobble = np.sin(1.0 + np.arange(x0.size)).reshape(x0.shape)
        if self.is_scalar:  # scalar code may show itself in one branch alone
            yield from (factor * (x0 + 0.5) for factor in (-3.0, 0.1, 10.0))
        yield x0 + (0.3 * np.abs(x0) + 0.2) * wobble
        yield np.abs(x0) * (1 - 0.1 * wobble) + 1

    def first_result(self, function: UserFunction, t: float, *, with_z: bool = False) -> Any:
        """Return a result of a function of (t, x), or of (t, x, z), for its shape and type."""

        def attempt() -> Any:
            for x in map(self.shown, self.probe_states()):
                try:
                    return function(t, x, *[0 * x.real + 0.5] * with_z)
                except trials.TrialTooLong as error:
                    stopped = error
            raise stopped

        if function not in self._first_results:
            self._first_results[function] = trials.with_deepening(attempt)
        return self._first_results[function]

    def _term_function(self, name: str, given: Any, usual: tuple[str, ...]) -> UserFunction:
        is_kept = name != "diffusion"  # which may be a large matrix, and is multiplied at once
        function = self.function(name, given, usual, is_own=True, is_kept=is_kept)
        function.may_cut_loop = self._may_cut_loops
        function.is_first_called_at_x0 = name in ("drift", "diffusion") and self.sde.has_fixed_start
        return function

    @property
    def has_cut_loop(self) -> bool:
        return any(function.has_cut_loop for function in self.functions.values())

    def shown(self, x: Any) -> Any:
        """Return a state, or a change of it, as the user knows it. A scalar or None stays."""
        return x[0] + 1j * x[1] if self.sde.is_complex and getattr(x, "shape", None) else x

    def held(self, name: str, value: Any) -> Any:
        """Check a user's state or change, and return it as real numbers. A real scalar stays."""
        if type(value) is not np.ndarray and checks.is_sparse(value):
            raise TypeError(f"{name} must be a dense array; got a sparse matrix")
        shapes.check_change(name, value.shape, self.sde.shape)
        if self.sde.is_complex:
            return real_parts(np.broadcast_to(value, self.sde.shape))
        if value.dtype.kind == "c":
            raise TypeError(
                f"{name} must be a real number or an array of them, since x0 is real; got complex "
                "ones. Take .real, or make x0 complex."
            )
        return value

    def held_state(self, name: str, value: Any) -> Any:
        """Check a new state that a function gave, and return it in the full shape."""
        value = self.held(name, value)
        return value if value.shape else np.broadcast_to(value, self.shape)

    def stepped(self, t: Any, x: Any, h: Any, dw: Any) -> Any:
        """Return the state after the SDE's own step."""
        assert self._own_step is not None
        return self.held_state("the result of step", self._own_step(t, self.shown(x), h, dw))

    def noisy_part(self, t: Any, x: Any, h: float, dw: Any) -> Any:
        """Return the part of a step's change that may depend on `dw`."""
        if self.diffusion_term is None:
            return self.stepped(t, x, h, dw) - x
        return self.diffusion_term(t, x, dw)

    def _term(self, name: str, given: Any) -> Callable[[Any, Any], Any]:
        if callable(given):
            function = self._term_function(name, given, ("t", "x"))
            return lambda t, x: function(t, self.shown(x))
        self._labels.check(name, given)
        constant = shapes.constant_term(name, given)
        if name == "diffusion" and shapes.is_diagonal_matrix(constant, self.sde.shape):
            constant = constant.diagonal()
        return lambda t, x: constant

    def _drift(self) -> Callable[[Any, Any], Any]:
        term = self._term("drift", self.sde.drift)
        return lambda t, x: self.held("the result of drift", term(t, x))

    def _drift_with_linear(self, t: Any, x: Any) -> Any:
        assert self.linear is not None
        term = self.held("linear", self.linear(self.shown(x)))
        return term if self.given_drift is None else term + self.given_drift(t, x)

    def _noise(self) -> Callable[[Any, Any, Any], Any]:
        function = self._term_function("noise", self.sde.noise, ("t", "x", "dw"))

        def diffusion_term(t: Any, x: Any, dw: Any) -> Any:
            value = function(t, self.shown(x), dw)
            is_shared = value.shape == (1,) == self.noise_shape  # one noise for every coordinate
            return self.held("the result of noise", value[0] if is_shared else value)

        return diffusion_term

    def _diffusion(self) -> Callable[[Any, Any, Any], Any]:
        """Find the noise's shape from the diffusion's, and return the term sigma @ dw."""
        term, shape = self._term("diffusion", self.sde.diffusion), self.sde.shape
        if callable(self.sde.diffusion):
            function = self._term_function("diffusion", self.sde.diffusion, ("t", "x"))
            self.diffusion_example = self.first_result(function, self.t_start)
        else:
            self.diffusion_example = term(self.t_start, None)
        first_shape = self.diffusion_example.shape
        self.noise_shape = shapes.noise_shape(first_shape, shape, self.sde.noise_dim)
        self.is_diagonal = len(first_shape) <= len(shape)

        def diffusion_term(t: Any, x: Any, dw: Any) -> Any:
            sigma = term(t, x)
            if sigma.shape != first_shape:
                dw = dw.reshape(shapes.noise_shape(sigma.shape, shape, self.noise_dim))
            if sigma.ndim <= len(shape):
                change = sigma * dw
            elif sigma.ndim == 2:
                change = sigma @ dw
            else:
                change = (sigma.reshape(self.sde.dim, -1) @ dw).reshape(shape)
            return self.held("the result of diffusion", change)

        return diffusion_term
