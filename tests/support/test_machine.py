import os

import numpy as np
import pytest

import cyem
from cyem._kernels import scalar
from cyem._runtime import native
from cyem._support import machine

MIB = 2**20
needs_openmp = pytest.mark.skipif(not scalar.has_openmp, reason="built without OpenMP")


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
        monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "self")
        machine._cpu_quota.cache_clear()

    yield make
    machine._cpu_quota.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/step/memory.current": MIB,
                "job/memory.max": 200 * MIB,
                "job/memory.current": 120 * MIB,
                "job/memory.stat": f"anon 1\ninactive_file {20 * MIB}",
            },
        ),
        ("0::/", {"memory.max": 900 * MIB, "memory.high": 150 * MIB, "memory.current": 50 * MIB}),
        ("0::/", {"memory.max": "max", "memory.high": 100 * MIB, "memory.current": 0}),
        (
            "4:memory:/not/mounted/here",
            {"memory/memory.limit_in_bytes": 150 * MIB, "memory/memory.usage_in_bytes": 50 * MIB},
        ),
    ],
)
def test_a_job_beyond_the_containers_memory_is_refused(cgroup, membership, files):
    cgroup(membership, files)
    with pytest.raises(ValueError, match=r"needs 133\.\d MiB of memory, but 100 MiB is available"):
        cyem.expectation(*cyem.paper.case(1, 2**24), steps=1, paths=1)


@needs_openmp
def test_fewer_paths_run_at_once_when_memory_is_short(cgroup, monkeypatch):
    shares, execute = [], native.execute

    def spy(plan, batch, out, workers, report):
        shares.append((workers, batch.team))
        return execute(plan, batch, out, workers, report)

    monkeypatch.setattr(native, "execute", spy)
    monkeypatch.setattr(machine, "core_count", lambda: 2)
    model, options = cyem.paper.case(2, 2**23), {"steps": 2, "paths": 2, "threads": 2, "seed": 0}
    roomy = cyem.sample(*model, **options)
    cgroup("0::/", {"memory.max": 100 * MIB, "memory.current": 0})
    np.testing.assert_array_equal(cyem.sample(*model, **options), roomy)
    assert shares == [(2, 1), (1, 2)]


@needs_openmp
def test_thread_count(cgroup, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cgroup("0::/", {"cpu.max": "max 100000"})
    assert machine.thread_count() == 6
    cgroup("0::/", {"cpu.max": "250000 100000"})
    assert machine.thread_count() == 3
    for setting, count in (("5,2", 5), ("", 3), ("many", 3), ("0", 3)):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert machine.thread_count() == count
    assert machine.thread_count(4) == 4


def test_threads_without_openmp_are_not_dropped_silently(monkeypatch):
    monkeypatch.setattr(scalar, "has_openmp", False)
    with pytest.warns(RuntimeWarning, match="threads=4 has no effect.*brew install libomp"):
        cyem.expectation(*cyem.paper.case(3, 64), steps=256, paths=10**4, threads=4)
