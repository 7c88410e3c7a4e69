"""What each instruction does. One that may fork leaves the stack alone until it has its result.

A true result asks the frame to look at the path: it has returned or paused, or holds a Phi.
"""

from typing import Any

from cyem._frontend.python.instructions import control, values


def handler(name: str) -> Any:
    return getattr(values, name, None) or getattr(control, name)
