"""The table of stand-ins. Each takes the machine, and then the usual arguments."""

from collections.abc import Callable
from typing import Any

from cyem._frontend.python.machine import Machine

# One that returns NotImplemented leaves the call to the function itself.
INTRINSICS: dict[Any, Callable[..., Any]] = {}


def stands_for(*functions: Any) -> Callable[[Any], Any]:
    def register(intrinsic: Any) -> Any:
        INTRINSICS.update(dict.fromkeys(functions, intrinsic))
        return intrinsic

    return register


def run(machine: Machine, function: Any, /, *args: Any, **keywords: Any) -> Any:
    return machine.interpret(machine, function, args, keywords)


def interpreting(function: Any) -> Callable[..., Any]:
    return lambda machine, *args, **keywords: run(machine, function, *args, **keywords)
