"""Euler-Maruyama, of weak order 1."""

from typing import Any

from cyem._step.component import Arrays, Draws, GridPoint
from cyem._step.schemes.terms import Scheme


class Euler(Scheme):
    """The explicit Euler-Maruyama step."""

    name, is_euler = "euler", True

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        (drift, diffusion_term), t, x = self.terms, now.t, old["x"]
        if drift is not None:
            new["x"] = new["x"] + now.h * drift(t, x)
        if diffusion_term is not None:
            new["x"] = new["x"] + diffusion_term(t, x, draws.dw)

    def amplification(self, z: Any) -> Any:
        return 1 + z
