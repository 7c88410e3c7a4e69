"""What the schemes have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cyem._step.component import GridPoint, StateUpdate


def _nothing(*arguments: Any) -> float:
    return 0.0


class Terms(NamedTuple):
    """As in `Model`: None where the SDE has no such term."""

    drift: Callable[[Any, Any], Any] | None
    diffusion_term: Callable[[Any, Any, Any], Any] | None

    def or_zeros(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return self.drift or _nothing, self.diffusion_term or _nothing


class Scheme(StateUpdate):
    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def amplification(self, z: Any) -> Any:
        """What one step of dx = rate x dt multiplies x by, where z is h times the rate."""
        raise NotImplementedError


def midpoint(now: GridPoint) -> Any:
    """Terms frozen at this time keep order 2, even if they jump at a grid time."""
    return now.grid.time(now.step + 0.5)
