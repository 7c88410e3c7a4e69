"""The thread count under Dask, thread binding and threadpoolctl, each in a new process."""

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
