import io
import sys
import types

import pytest

import cyem
from cyem._montecarlo import progress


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


def test_a_notebook_counts_as_watching(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert not progress._someone_is_watching()
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert progress._someone_is_watching()
