"""The thread count under Dask, thread binding and threadpoolctl, each in a new process."""

from pathlib import Path

import pytest

from cyem._kernels import scalar
from cyem._support import machine

CORES = machine.core_count()
pytestmark = pytest.mark.skipif(not scalar.has_openmp or CORES < 2, reason="needs two threads")

THREADS = "import cyem; print(cyem.get_config()['threads'])"
CLUSTER = (
    "from tests.clusters import local_cluster; local_cluster(1).close(); "
    "assert os.environ['OMP_NUM_THREADS'] == '1'"
)


@pytest.fixture(autouse=True)
def _clean_environment(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OMP_PROC_BIND", "OMP_PLACES"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("before", "threads"),
    [
        ("import cyem", CORES),
        ("pass", CORES),
        ("os.environ['OMP_NUM_THREADS'] = '1'; import cyem", 1),
    ],
)
def test_a_local_cluster_changes_nothing(before, threads, python):
    assert int(python(f"import os; {before}; {CLUSTER}; {THREADS}").stdout) == threads


@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
def test_bound_threads_use_every_core(binding, python):
    script = f"""
        import os
        before = os.sched_getaffinity(0)
        import cyem
        cyem.expectation(*cyem.paper.case(1, 32), steps=64, paths=10**5)
        assert os.sched_getaffinity(0) == before
        os.sched_setaffinity(0, [min(before)])  # as another library's OpenMP would
        {THREADS}
    """
    assert int(python(script, **binding).stdout) == CORES


def test_threadpoolctl_limits_even_the_first_call(python):
    script = f"""
        import cyem, threadpoolctl
        with threadpoolctl.threadpool_limits(1):
            {THREADS}
        {THREADS}
        with threadpoolctl.threadpool_limits(1, user_api="blas"):
            {THREADS}
    """
    assert python(script).stdout.split() == ["1", str(CORES), str(CORES)]


def test_a_missing_runtime_is_reported(python, tmp_path):
    maps = Path("/proc/self/maps")
    if not maps.exists() or "/libgomp.so.1" not in maps.read_text():
        pytest.skip("does not use the system's libgomp")
    (tmp_path / "libgomp.so.1").touch()
    done = python("import cyem; cyem.show_config()", check=False, LD_LIBRARY_PATH=str(tmp_path))
    # Some linkers make even the import depend on it.
    assert "libgomp.so.1" in done.stdout + done.stderr
    assert "openmp      yes" not in done.stdout
