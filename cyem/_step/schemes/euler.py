"""Euler-Maruyama, of weak order 1."""

from cyem._problem.model import Model
from cyem._step.piece import Arrays, Draws, Moment, Piece


class Euler(Piece):
    def __init__(self, model: Model) -> None:
        self.model = model

    def advance(self, now: Moment, old: Arrays, new: Arrays, draws: Draws) -> None:
        drift, shock, t, x = self.model.drift, self.model.shock, now.t, old["x"]
        if drift is not None:
            new["x"] = new["x"] + now.h * drift(t, x)
        if shock is not None:
            new["x"] = new["x"] + shock(t, x, draws.dw)
