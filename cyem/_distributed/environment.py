"""What a model takes from a worker instead of from its pickle, so that the worker can check it."""

import functools
import importlib
import os
import reprlib
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

_MOST_DEPTH = 3


def import_global(module: str, name: str) -> Any:
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def _numbers(value: Any, names: set[str], depth: int = 0) -> list[complex]:
    """The numbers in a parameter, or in a table or an object of them. An array counts as one."""
    if isinstance(value, int):
        return [max(-(2**1000), min(value, 2**1000)) + 0j]
    if isinstance(value, float | complex | np.number | np.bool_):
        return [complex(value)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        entries = np.nan_to_num(np.asarray(value).ravel(), posinf=1.0, neginf=-1.0)
        return [complex(entries @ np.linspace(1, 2, entries.size))]
    if depth == _MOST_DEPTH or isinstance(value, types.ModuleType):
        return []
    if isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, dict):  # keys of other types mark a cache
        parts = [value[key] for key in sorted(key for key in value if isinstance(key, str))]
    else:
        attributes = getattr(value, "__dict__", {})
        parts = [attributes[name] for name in sorted(names & attributes.keys())]
    return [number for part in parts for number in _numbers(part, names, depth + 1)]


class Environment:
    """The caller's values of the globals and environment variables that the model's code names."""

    def __init__(
        self,
        imported: Iterable[types.ModuleType],
        borrowed: Iterable[tuple[str, str]],
        names: set[str],
    ) -> None:
        self.names = names
        public = {name for name in names if not name.startswith("_")}  # not a library's counters
        places = [(m.__name__, name) for m in imported for name in public & vars(m).keys()]
        self.numbers = {}
        for place in [*sorted(places), *borrowed]:
            if numbers := _numbers(import_global(*place), names):
                self.numbers[place] = numbers
        variables = filter(str.isidentifier, names if names & {"environ", "getenv"} else ())
        self.environment = {name: os.environ.get(name) for name in variables}

    def difference(self, rtol: float) -> str | None:
        """Return the first thing that a worker's environment lacks, or None."""
        for name, value in self.environment.items():
            if os.environ.get(name) != value:
                return (
                    f"the environment variable {name} differs there. Read it once, outside the "
                    "model's functions"
                )
        for place, numbers in self.numbers.items():
            value = import_global(*place)
            own = _numbers(value, self.names)
            if len(own) != len(numbers) or not np.allclose(numbers, own, rtol, 0, equal_nan=True):
                return (
                    f"it imports its own {'.'.join(place)}, which is {reprlib.repr(value)} and "
                    "differs from the caller's. Pass the value in args, or restart the workers"
                )
        return None
