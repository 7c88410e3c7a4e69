"""The description of an SDE, as the user gives it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, FrozenInstanceError, dataclass, field
from typing import Any

import numpy as np

from cyem._model import impulses, per_path, shapes
from cyem._model.box import checked_box
from cyem._model.functions import UserFunction
from cyem._model.jumps import check_jumps
from cyem._model.per_path import PerPath
from cyem._model.side_effects import trials
from cyem._support import checks
from cyem._support.checks import Shape

# The arguments of the parts that cannot be constants.
_USUAL = {"noise": ("t", "x", "dw"), "step": ("t", "x", "h", "dw"), "after_step": ("t", "x")}


@dataclass(frozen=True, eq=False)
class SDE:
    """An SDE, dX = drift(t, X) dt + diffusion(t, X) dW.

    Functions are ordinary Python and NumPy code on **one path's** state `x`, which is shaped like
    `x0`. Arrays are kept by reference and read at each run, so changing one changes the next
    result.

    Parameters
    ----------
    x0 : array_like, float, callable or PerPath
        The initial state, of any shape, real or complex; a scalar with `dim`; a function of a
        `numpy.random.Generator`, called for each path; or each path's own, as a `PerPath`.
    drift : callable or array_like, optional
        `drift(t, x)`, or a constant: a scalar or shaped like `x`. A parameter named `t` or
        `time` gets the time wherever it stands, as in `drift(x, t)` or `drift(u, p, t)`.
    diffusion : callable, array_like or sparse matrix, optional
        `diffusion(t, x)`, or a constant. A scalar or `x.shape` gives each coordinate a real
        noise of its own. `x.shape + (k,)`, dense or SciPy sparse, multiplies k noises.
    noise : callable, optional
        Instead of `diffusion`: `noise(t, x, dw)` returns sigma(t, x) @ dw without forming the
        matrix.
    step : callable, optional
        Instead of `drift`, `diffusion` and `noise`: `step(t, x, h, dw)` returns the state after a
        step of length `h`, by a scheme of your own.
    noise_dim : int, optional
        The length of `dw`. By default `dw` is shaped like `x`.
    linear : array_like or sparse matrix, optional
        A constant term `L x` that is added to the drift, and that the default scheme then
        integrates exactly. A scalar or `x.shape`, real or complex, is diagonal. Otherwise it is a
        `dim` x `dim` matrix on the flattened state.
    dim : int or tuple of int, optional
        The size or shape of the state, for a scalar `x0`. As an attribute it is the size, and
        `shape` is the shape.
    args : tuple or dict, optional
        A tuple is passed after the usual arguments of the SDE's functions. From a dict any
        function, `f` and trackers included, gets the entries that it names, or all for `**kwargs`.
        An entry may be a `PerPath`.
    calculus : {"ito", "stratonovich"}
        How the noise term is meant.
    reflect : (low, high), optional
        Mirrors the state into a box. Each bound broadcasts, and may be infinite. A fixed `x0`
        must lie in the box.
    after_step : callable, optional
        `after_step(t, x)` returns the state to go on from: wrap, clamp, renormalise or reset.
    jumps : Jumps or list of Jumps, optional
        Poisson jumps of the state.
    impulses : Impulse or list of Impulse, optional
        Changes of the state at given times.

    Examples
    --------
    >>> SDE(x0=1.0, dim=256, drift=lambda t, x: x.mean() - x, diffusion=0.5).dim
    256
    """

    x0: Any
    drift: Any = None
    diffusion: Any = None
    _: KW_ONLY
    noise: Callable[..., Any] | None = None
    noise_dim: int | None = None
    linear: Any = None
    dim: Any = None
    args: Any = ()
    calculus: str = "ito"
    reflect: Any = None
    after_step: Callable[..., Any] | None = None
    jumps: Any = None
    step: Callable[..., Any] | None = None
    impulses: Any = None
    shape: Shape = field(init=False, repr=False)
    is_complex: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(args=_checked_args(self.args))
        self._set(calculus=checks.choice("calculus", self.calculus, ("ito", "stratonovich")))
        self._find_shape()
        if self.noise_dim is not None:
            self._set(noise_dim=checks.dimension("noise_dim", self.noise_dim))
        if self.noise is not None and self.diffusion is not None:
            raise ValueError("give either diffusion or noise, not both")
        if self.step is not None:
            self._check_own_step()
        for name, usual in _USUAL.items():
            if getattr(self, name) is not None:
                UserFunction(name, getattr(self, name), usual, self.args)  # checks its parameters
        if len(lengths := {len(each) for each in self.per_path}) > 1:
            raise ValueError(f"the PerPath inputs must have one length; got {sorted(lengths)}")
        for impulse in impulses.listed(self.impulses):
            UserFunction(f"{impulses.NAME} update", impulse.update, ("t", "x"), self.args)
        if self.linear is not None:
            shapes.linear_operator(self.linear, self.shape, self.is_complex)
        if self.reflect is not None:
            checked_box(self.reflect, self.x0, self.shape, self.is_complex)
        check_jumps(self.jumps, self.shape, self.args)
        for name, term in (("drift", self.drift), ("diffusion", self.diffusion)):
            if isinstance(term, PerPath):
                raise TypeError(
                    f"{name} cannot be a PerPath. Put that in args, as in "
                    f"SDE(..., {name}=lambda t, x, a: a, args=(PerPath(values),))"
                )
            if callable(term):
                UserFunction(name, term, ("t", "x"), self.args)
            elif term is not None and name == "drift":
                shapes.check_change(name, shapes.constant_term(name, term).shape, self.shape)
            elif term is not None:
                term_shape = shapes.constant_term(name, term).shape
                shapes.noise_shape(term_shape, self.shape, self.noise_dim)

    def _check_own_step(self) -> None:
        for name in ("drift", "diffusion", "noise", "linear"):
            if getattr(self, name) is not None:
                raise ValueError(f"give either step or {name}, not both: step takes the whole step")
        if self.calculus != "ito":
            raise ValueError("calculus cannot be given with step, whose scheme decides it")

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _find_shape(self) -> None:
        """Set the state's shape, size and type, from `x0` and `dim`."""
        name, x0 = "x0", self.x0
        if callable(x0):
            with trials.trial_calls(), trials.allowing(math.inf):
                name, x0 = "the result of x0", self.start_function()(np.random.default_rng(0))
        elif isinstance(x0, PerPath):
            name, x0 = "a row of x0", x0.array[0]
        example = shapes.initial_state(x0, None, name)
        shape = example.shape or (1,)
        if self.dim is not None:
            lengths = self.dim if isinstance(self.dim, tuple | list) else [self.dim]
            given = tuple(checks.dimension("dim", n) for n in lengths)
            if example.ndim == 0:
                shape = given or shape
            elif given not in (shape, (example.size,)):
                raise ValueError(f"{name} has shape {shape}, but dim is {self.dim}")
        dim = checks.dimension("dim", math.prod(shape))
        if len(shape) > 1 and example.ndim == 0 and self.has_fixed_start:
            self._set(x0=np.broadcast_to(example, shape))  # so that a copy keeps the shape
        self._set(shape=shape, dim=dim, is_complex=example.dtype.kind == "c")

    def start_function(self) -> UserFunction:
        return UserFunction("x0", self.x0, ("rng",), dict(self.named_args))

    @property
    def has_fixed_start(self) -> bool:
        """Whether every path starts from the same state."""
        return not callable(self.x0) and not isinstance(self.x0, PerPath)

    @property
    def per_path(self) -> list[PerPath]:
        """The inputs that are given for each path."""
        return [self.x0] * isinstance(self.x0, PerPath) + [*per_path.among(self.args).values()]

    @property
    def named_args(self) -> Mapping[str, Any]:
        """What functions that are not the SDE's own may ask for."""
        return {} if isinstance(self.args, tuple) else self.args

    @property
    def has_events(self) -> bool:
        """Whether anything but drift and noise changes the state."""
        extras = self.reflect, self.after_step, self.jumps, self.impulses
        return any(extra is not None for extra in extras)

    @property
    def is_plain(self) -> bool:
        """Whether it is a real vector under Ito's calculus, which only drift and noise move."""
        is_vector = len(self.shape) == 1 and not self.is_complex
        return (
            is_vector
            and self.calculus == "ito"
            and self.step is None
            and self.linear is None
            and not self.has_events
            and not per_path.among(self.args)
        )


def _refuse_assignment(sde: SDE, name: str, value: Any) -> None:
    raise FrozenInstanceError(
        f"an SDE cannot be changed. Make a new one: dataclasses.replace(sde, {name}=...)"
    )


SDE.__setattr__ = _refuse_assignment  # type: ignore[assignment,method-assign]


def _checked_args(args: Any) -> Any:
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    if isinstance(args, Mapping) and all(isinstance(key, str) for key in args):
        return args
    raise TypeError(f"args must be a tuple, such as (rate,), or a dict of names; got {args!r}")
