"""All that one call asks for. It is what a worker is sent."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cyem._model import keywords
from cyem._model.decisions import Decisions
from cyem._model.options import Options, check_options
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
    return "x" if name == "x0" else f"args[{name!r}]"


def check_request(call: Any, sde: Any, f: Any, given: Mapping[str, Any]) -> Request:
    """Check the arguments that the public function `call` was given."""
    keywords.check_names(call, given)
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be a cyem.SDE; got {sde!r}")
    if "f" in call.__signature__.parameters and not callable(f):
        raise TypeError(f"f must be a function, called as f(x); got {f!r}")
    track = {} if given.get("track") is None else given["track"]
    if not isinstance(track, Mapping) or not all(isinstance(name, str) for name in track):
        raise TypeError(f"track must be a dict from names to trackers; got {track!r}")
    if sde.linear is not None and given.get("scheme") is None:
        given = {**given, "scheme": "exponential"}
    return Request(sde, f, dict(track), check_options(given, sde.is_complex))
