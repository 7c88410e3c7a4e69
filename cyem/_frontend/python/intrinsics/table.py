"""What the intrinsics share. Each takes the machine, and then the usual arguments."""

import functools
from collections.abc import Callable
from typing import Any

from cyem._frontend import registry
from cyem._frontend.python.machine import Machine
from cyem._frontend.registry import Kind

stands_for = functools.partial(registry.register, Kind.INTRINSIC)


def run(machine: Machine, function: Any, /, *args: Any, **keywords: Any) -> Any:
    return machine.interpret(machine, function, args, keywords)


def interpreting(function: Any) -> Callable[..., Any]:
    return lambda machine, *args, **keywords: run(machine, function, *args, **keywords)
