import pytest

from cyem._analysis import backends


@pytest.fixture
def in_numpy(monkeypatch):
    """For tests of what is decided, which need no compiler."""
    fastest = backends._fastest

    def uncompiled(half, reasons):
        found = fastest(half, reasons)
        return "numpy" if found == "compiled" else found

    monkeypatch.setattr(backends, "_fastest", uncompiled)
