"""Sets a context variable for the length of a block."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TypeVar

Value = TypeVar("Value")


@contextlib.contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """Give a variable this value within the block, in this thread alone."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)
