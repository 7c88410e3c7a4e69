"""The user's own change of the state, at the end of each step."""

from typing import Any

from cyem._model.model import Model
from cyem._step.component import Arrays, Draws, GridPoint, StateUpdate


class AfterStep(StateUpdate):
    """Applies the SDE's `after_step` to the state."""

    order_limit = "after_step"

    def __init__(self, model: Model) -> None:
        self.model = model
        self.function = model.function("after_step", model.sde.after_step, ("t", "x"), is_own=True)

    def advance(self, now: GridPoint, old: Arrays, new: Arrays, draws: Draws) -> None:
        new["x"] = self.changed(now.t_next, new["x"])

    def changed(self, t: Any, x: Any) -> Any:
        value = self.function(t, self.model.shown(x))
        return self.model.held_state("the result of after_step", value)
