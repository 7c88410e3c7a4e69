"""How many threads and how much memory this process may use, container limits included."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from cyem._kernels import scalar
from cyem._support import openmp
from cyem._support.context import setting
from cyem._support.errors import warn_user

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")

# Needs below this are not checked: asking the system would dominate a small call.
SMALL_BYTES = 2**25

_default_threads = contextvars.ContextVar[int | None]("default_threads", default=None)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Return this process's control groups, version 1 or 2, and their ancestors."""
    try:
        lines = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                yield CGROUP_ROOT / controllers / folder


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@functools.cache
def _cpu_quota() -> float:
    quota = math.inf
    for folder in _cgroup_folders("cpu"):
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            quota = min(quota, math.ceil(int(words[0]) / int(words[1])))
    return quota


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(openmp.bound_cores() or cores or 1, _cpu_quota()))


def one_thread_by_default() -> contextlib.AbstractContextManager[object]:
    """Make one thread the default, for an executor's task whose neighbours use the others."""
    return setting(_default_threads, 1)


def thread_count(requested: int | None = None) -> int:
    """Return how many threads a call may use. Nothing else decides that."""
    if not scalar.has_openmp:
        if requested and requested > 1:
            warn_user(
                f"threads={requested} has no effect, since cyem was built without OpenMP. "
                f"{openmp.HOW_TO_GET}.",
                RuntimeWarning,
            )
        return 1
    cores = core_count()
    requested = requested or _default_threads.get()
    if requested is None:
        requested = openmp.users_setting() or cores
        requested = min(requested, openmp.runtime_limit() or requested)
    # OpenMP ends the process if it cannot start a thread, so absurd requests are trimmed.
    return max(1, min(requested, max(64, 2 * cores)))


def available_memory() -> int:
    """Return the bytes that this process may still take, within its control groups' limits."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for folder in _cgroup_folders("memory"):
        # Beyond memory.high a process is not killed, but it is slowed almost to a halt.
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        limits = [int(word) for name in names for word in _words(folder / name) if word.isdigit()]
        used = _words(folder / "memory.current") or _words(folder / "memory.usage_in_bytes")
        if limits and used:
            words = _words(folder / "memory.stat")
            stat = dict(zip(words[::2], words[1::2], strict=False))
            page_cache = sum(
                int(stat.get(f"total_{key}", stat.get(key, 0)))
                for key in ("inactive_file", "active_file")
            )
            available = min(available, min(limits) - int(used[0]) + page_cache)
    return max(0, available)


def readable_size(size: float) -> str:
    units = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
    power = min(len(units) - 1, int(math.log(max(size, 1), 1024)))
    return f"{size / 1024**power:.4g} {units[power]}"


def copies_that_fit(size: int, wanted: int, what: str, remedy: str, reserved: int = 0) -> int:
    """How many blocks of `size` bytes fit beside `reserved`, up to `wanted`; never none."""
    if size * wanted + reserved <= SMALL_BYTES:
        return wanted
    available = available_memory()
    if size + reserved > available:
        raise ValueError(
            f"{what} needs {readable_size(size + reserved)} of memory, but "
            f"{readable_size(available)} is available. {remedy}"
        )
    # Extra copies only buy speed, so they leave some room.
    return max(1, min(wanted, (available * 9 // 10 - reserved) // size))


def require_memory(size: int, what: str, remedy: str) -> None:
    copies_that_fit(size, 1, what, remedy)
