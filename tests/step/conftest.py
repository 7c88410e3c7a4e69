import pytest

from cyem._analysis import backends


@pytest.fixture
def use(monkeypatch):
    """Makes later calls run on one backend, without a warning."""
    fastest = backends._fastest

    def force(backend):
        def forced(half, reasons):
            if backend == "python":
                return backend
            found = fastest(half, reasons)
            return backend if found == "compiled" else found

        monkeypatch.setattr(backends, "_fastest", forced)

    return force


@pytest.fixture
def in_numpy(use):
    """For tests of what a piece means, which need no compiler."""
    use("numpy")


@pytest.fixture(params=["numpy", "python"])
def uncompiled(request, use, in_numpy):
    use(request.param)


@pytest.fixture
def compiled(use, in_numpy):
    """For tests that need many paths."""
    use("compiled")
