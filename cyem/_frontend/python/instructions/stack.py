"""What the instructions share."""

from typing import Any

from cyem._frontend.python.merging import Phi
from cyem._ir.nodes import Untraceable

Stack = list[Any]


def replace(stack: Stack, count: int, value: Any) -> bool:
    stack[len(stack) - count :] = (value,)
    return type(value) is Phi


def finish(stack: Stack, count: int, outcome: Any) -> None:
    """End a statement that ran the user's code, whose result is dropped."""
    if type(outcome) is Phi:
        raise Untraceable("a setter that raises on some paths (test for the case with an if)")
    del stack[-count:]
