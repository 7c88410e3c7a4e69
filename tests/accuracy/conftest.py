import pytest

from cyem._backends import choose


@pytest.fixture
def in_numpy(monkeypatch):
    """For tests of what is decided, which need no compiler."""
    fastest = choose._fastest

    def uncompiled(half, reasons):
        found = fastest(half, reasons)
        return "numpy" if found == "compiled" else found

    monkeypatch.setattr(choose, "_fastest", uncompiled)
