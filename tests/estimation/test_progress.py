import io
import sys

import pytest

import cyem
from cyem._estimation import progress


@pytest.mark.parametrize(
    ("is_terminal", "is_long", "option", "is_shown"),
    [
        (True, True, None, True),
        (True, False, None, False),
        (False, True, None, False),
        (True, True, False, False),
        (False, False, True, True),
    ],
)
def test_when_the_bar_shows(is_terminal, is_long, option, is_shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if is_long else 1e9)
    cyem.expectation(*cyem.paper.case(1, 8), steps=8, paths=5000, progress=option)
    assert ("/5.00k" in stream.getvalue()) if is_shown else not stream.getvalue()
