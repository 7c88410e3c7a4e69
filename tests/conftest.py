import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import cyem
from cyem import _kernels

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """CYEM_TEST_CACHE keeps kernels from one test run to the next."""
    kept = os.environ.get("CYEM_TEST_CACHE")
    os.environ["CYEM_CACHE_DIR"] = kept or str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(params=_kernels.LEVELS)
def level(request, monkeypatch):
    monkeypatch.setattr(_kernels, "LEVEL", request.param)
    return request.param


@pytest.fixture
def few_steps():
    """For tests that compare arithmetic, to which a system's bias does not matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cyem.BiasWarning)
        yield


@pytest.fixture
def no_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("CYEM_CACHE_DIR", str(tmp_path / "empty cache"))


@pytest.fixture(params=["compiled", "numpy", "python"])
def backend(request, monkeypatch):
    """Makes that backend the fastest that a call may choose."""
    if request.param == "compiled":
        yield request.param
        return
    if request.param == "numpy":
        request.getfixturevalue("no_compiler")
    else:
        monkeypatch.setattr("cyem._analysis.backends._fastest", lambda half, reasons: "python")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cyem.PerformanceWarning)
        yield request.param


@pytest.fixture
def no_audit(monkeypatch):
    """So that a test of the tracer cannot pass by falling back."""
    monkeypatch.setattr("cyem._analysis.audit.ENABLED", False)


@pytest.fixture
def python(tmp_path):
    """Runs a script in a new interpreter, and returns the finished process."""

    def run(script, check=True, **environment):
        root = str(Path(__file__).parent.parent)
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script)],
            env={**os.environ, "PYTHONPATH": root, "MPLBACKEND": "Agg", **environment},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0 or not check, done.stderr
        return done

    return run
