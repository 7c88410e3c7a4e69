"""The table of stand-ins. Each takes the machine, and then the usual arguments."""

from collections.abc import Callable
from typing import Any

from cyem._frontend.python.machine import Machine

# One that returns NotImplemented leaves the call to the function itself.
STAND_INS: dict[Any, Callable[..., Any]] = {}


def stands_for(*functions: Any) -> Callable[[Any], Any]:
    def register(stand_in: Any) -> Any:
        STAND_INS.update(dict.fromkeys(functions, stand_in))
        return stand_in

    return register


def run(machine: Machine, function: Any, /, *args: Any, **keywords: Any) -> Any:
    return machine.interpret(machine, function, args, keywords)


def interpreting(function: Any) -> Callable[..., Any]:
    return lambda machine, *args, **keywords: run(machine, function, *args, **keywords)
