"""cyem pairs entries by position. That is refused where pandas labels would pair them otherwise."""

from typing import Any


class Labels:
    """The order of the state's labels, from the first value that has any."""

    def __init__(self) -> None:
        self._first: dict[frozenset[Any], tuple[str, list[Any]]] = {}

    def check(self, name: str, value: Any) -> None:
        if not type(value).__module__.startswith("pandas") or not hasattr(value, "index"):
            return
        order = list(value.index)
        other, expected = self._first.setdefault(frozenset(order), (name, order))
        if order != expected:
            raise ValueError(
                f"{name} has the labels {_some(order)}, but {other} has them in the order "
                f"{_some(expected)}. That could mean two models: pairing by label, for which use "
                ".reindex() or .loc[], or pairing by position, for which use .to_numpy()."
            )


def _some(labels: list[Any]) -> str:
    return f"[{', '.join(map(repr, labels[:6]))}{', ...' * (len(labels) > 6)}]"
