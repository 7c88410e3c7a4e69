"""The one loop that begins a call again, after a run has shown that a decision must change."""

from collections.abc import Callable
from typing import TypeVar

from cyem._frontend.program import Program
from cyem._model.decisions import Restart
from cyem._model.request import Request
from cyem._support.errors import each_warning_once

Result = TypeVar("Result")


def with_retries(request: Request, attempt: Callable[[Program, Request], Result]) -> Result:
    """Call `attempt` until it raises no Restart. All attempts share one program, and its traces."""
    program = Program(request)
    with each_warning_once():
        while True:
            try:
                return attempt(program, request)
            except Restart as restart:
                request = request.decided(**restart.changes)
