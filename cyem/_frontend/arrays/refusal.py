"""How tracing declines: by an exception that is also noted, in case the traced code catches it."""

import contextvars
from typing import NoReturn

from cyem._ir.nodes import Untraceable

refusals: contextvars.ContextVar[list[Untraceable]] = contextvars.ContextVar("refusals")


def refuse(operation: str) -> NoReturn:
    """Decline to trace an operation.

    `operation` completes "the function uses ...", and says in brackets what to write instead.
    """
    error = Untraceable(operation)
    refusals.get([]).append(error)
    raise error
