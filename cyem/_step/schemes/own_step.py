"""The user's own scheme."""

from cyem._model.decisions import Decisions
from cyem._model.grid import Grid
from cyem._model.model import Model
from cyem._step.component import Arrays, Draws, GridPoint
from cyem._step.schemes.terms import Scheme, Terms


class OwnStep(Scheme):
    """Takes each step by the SDE's `step(t, x, h, dw)`, whose weak order is taken to be 1."""

    name = "step"

    def __init__(self, model: Model) -> None:
        self.terms, self.model = Terms(None, None), model

    @classmethod
    def build(cls, model: Model, grid: Grid, decisions: Decisions) -> Scheme:
        return cls(model)

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        new["x"] = self.model.stepped(now.t, old["x"], now.h, draws.dw)
