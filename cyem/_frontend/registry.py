"""The one table of what takes the place of a library's callable while a function is traced."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

Replacement = Callable[..., Any]
Function = TypeVar("Function", bound=Replacement)


class Kind(enum.Enum):
    """How a replacement is called. The interpreter asks for the kinds in this order."""

    INTRINSIC = enum.auto()  # with the machine first; NotImplemented leaves it to the next kind
    POLYFILL = enum.auto()  # interpreted as the user's own code is, with the callable first
    FORMULA = enum.auto()  # on traced Python numbers, as for the math module
    RULE = enum.auto()  # on traced arrays
    WRAPPER = enum.auto()  # the same, with the callable first


_BY_OBJECT: dict[tuple[Kind, Any], Replacement] = {}
_BY_NAME: dict[tuple[Kind, str], dict[str, Replacement]] = {}


def register(kind: Kind, *targets: Any) -> Callable[[Function], Function]:
    """Return a decorator that registers a replacement for some callables.

    A target may be a string, "package:name", so that the package need not be imported.
    """

    def decorate(replacement: Function) -> Function:
        for target in targets:
            if isinstance(target, str):
                package, name = target.split(":")
                _BY_NAME.setdefault((kind, name), {})[package] = replacement
            else:
                _BY_OBJECT[kind, target] = replacement
        return replacement

    return decorate


intrinsic = functools.partial(register, Kind.INTRINSIC)


def register_all(kind: Kind, replacements: dict[Any, Any], package: str | None = None) -> None:
    """Register a table whose keys are callables, or else names in `package`."""
    for target, replacement in replacements.items():
        register(kind, target if package is None else f"{package}:{target}")(replacement)


def find(kind: Kind, function: Any) -> Replacement | None:
    """Return the replacement of that kind that was registered for this very callable."""
    try:
        return _BY_OBJECT.get((kind, function))
    except TypeError:  # it cannot be hashed
        return None


def named(kind: Kind, name: Any) -> dict[str, Replacement]:
    """Return the replacements that were registered under a name, by their packages."""
    return _BY_NAME.get((kind, name), {}) if isinstance(name, str) else {}
