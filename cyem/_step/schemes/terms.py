"""What the schemes have in common."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from cyem._model.decisions import Decisions
from cyem._model.grid import Grid
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._step.component import GridPoint, StateUpdate


def zero(*arguments: Any) -> float:
    return 0.0


class Terms(NamedTuple):
    """The drift and the diffusion term, as in `Model`: None where the SDE has no such term."""

    drift: Callable[[Any, Any], Any] | None
    diffusion_term: Callable[[Any, Any, Any], Any] | None

    @classmethod
    def at_first_order(cls, model: Model) -> "Terms":
        """Return terms for an Ito scheme of order 1.

        Stratonovich noise is averaged over the two ends of the move that it makes.
        """
        noise = model.diffusion_term
        if not model.is_stratonovich or noise is None:
            return cls(model.drift, noise)

        def averaged(t: Any, x: Any, dw: Any) -> Any:
            first = noise(t, x, dw)
            return 0.5 * (first + noise(t, x + first, dw))

        return cls(model.drift, averaged)

    def or_zeros(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return self.drift or zero, self.diffusion_term or zero


class Scheme(StateUpdate):
    """The part of a step that moves the state by drift and noise. It declares what it needs."""

    name: ClassVar[str]
    order: ClassVar[int] = 1  # weak, on a smooth problem
    is_euler: ClassVar[bool] = False  # the paper's kernels, and its bias, are Euler's
    needs_stiffness: ClassVar[bool] = False  # `Decisions.stiffness`, to set its stages
    needs_noise_structure: ClassVar[bool] = False  # `Decisions.noise_structure`
    needs_gaussian_moments: ClassVar[bool] = False  # up to the fifth, of the increments
    needs_normals: ClassVar[bool] = False  # the increments' whole law shows in the result
    integrates_linear: ClassVar[bool] = False  # exactly, so its `terms` leave that term out
    steps_spanned: ClassVar[int] = 1  # of the grid, by one of its own
    has_error_expansion: ClassVar[bool] = True  # in powers of h, as extrapolation assumes

    @classmethod
    def build(cls, model: Model, grid: Grid, decisions: Decisions) -> "Scheme":
        """Return the scheme for a model on a grid."""
        return cls(Terms.at_first_order(model))

    @classmethod
    def coupled_coarse(cls, request: Request) -> Request | None:
        """Return a request on twice the steps whose result has the law of this one's, or None.

        It takes the fine run's increments one by one, for a scheme that must not just sum them.
        """
        return None

    @classmethod
    def order_under(cls, decisions: Decisions) -> int:
        """Return the weak order of one run."""
        return cls.order

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def amplification(self, z: Any) -> Any:
        """What one step of dx = rate x dt multiplies x by, where z is h times the rate."""
        raise NotImplementedError


def midpoint(now: GridPoint) -> Any:
    """Return a step's middle. Terms frozen there keep order 2, even if they jump at a grid time."""
    return now.grid.time(now.step + 0.5)
