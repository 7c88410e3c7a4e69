"""All that one call asks for. It is what a worker is sent."""

from typing import Any, NamedTuple

from cyem._model import per_path
from cyem._model.decisions import Decisions
from cyem._model.options import Options
from cyem._model.sde import SDE


class Request(NamedTuple):
    """A call's model and options, and what has been decided about it so far."""

    sde: SDE
    f: Any  # None asks for the states
    track: dict[str, Any]
    options: Options
    decisions: Decisions = Decisions()

    def changed(self, **changes: Any) -> "Request":
        return self._replace(options=self.options._replace(**changes))

    def decided(self, **changes: Any) -> "Request":
        return self._replace(decisions=self.decisions._replace(**changes))

    def refined(self, factor: int) -> "Request":
        """Return it with each step cut into `factor`."""
        return self._replace(options=self.options.refined(factor))


def parameter_array(name: str) -> str:
    """Return the name of the array that stands for an entry of `wrt` in a graph."""
    return "x" if name == "x0" else per_path.array_name(name)
