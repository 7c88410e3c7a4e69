"""What the user has asked of OpenMP, through its variables or through its runtime."""

import ctypes
import functools
import importlib.util
import os
import sys
import threading

from cyem import _kernels

HOW_TO_GET = "Install libomp (on macOS: brew install libomp) or GCC, and then build cyem again"
# A Dask nanny writes these into the process that starts it, and leaves them there.
_DASK_VARIABLES = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONHASHSEED"


def _load_runtime() -> tuple[ctypes.CDLL | None, str]:
    """Load the engine's own runtime, whichever others the process holds, and describe it."""
    spec = importlib.util.find_spec(f"{_kernels.__name__}.engine_{_kernels.LEVEL}_float64")
    if not _kernels.scalar.has_openmp or spec is None:
        return None, f"no: built without it, so calls use one thread. {HOW_TO_GET}"
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        runtime = ctypes.CDLL(spec.origin)
    except OSError as error:
        return None, f"broken, so calls will fail: {error}. Install it, or build cyem from source"
    # Under OMP_PROC_BIND, the runtime pins this thread, and so every process that it will start.
    # GCC's does so when it is loaded, and LLVM's when it is first asked.
    if runtime.omp_get_proc_bind():
        runtime.omp_get_num_places()
    if affinity is not None and affinity != os.sched_getaffinity(0):
        os.sched_setaffinity(0, affinity)
    return runtime, "yes"


# Loaded at import, because threadpoolctl limits only the runtimes that it finds loaded.
_runtime, STATUS = _load_runtime()


@functools.cache
def bound_cores() -> int | None:
    """The cores that threads are bound to, if they are. The caller's affinity may show only one."""
    if _runtime is None or not _runtime.omp_get_proc_bind():
        return None
    places = range(_runtime.omp_get_num_places())
    cores = sum(map(_runtime.omp_get_place_num_procs, places))
    return int(min(_runtime.omp_get_num_procs(), cores))


@functools.cache
def _initial_threads(runtime: ctypes.CDLL) -> int:
    """Return the runtime's default. A limit belongs to the thread that set it, so ask a new one."""
    counts: list[int] = []
    thread = threading.Thread(target=lambda: counts.append(runtime.omp_get_max_threads()))
    thread.start()
    thread.join()
    return counts[0]


def runtime_limit() -> int | None:
    """What `omp_set_num_threads` was given on this thread, as by threadpoolctl."""
    if _runtime is None:
        return None
    threads: int = _runtime.omp_get_max_threads()
    return None if threads == _initial_threads(_runtime) else threads


def _dask_has_written() -> bool:
    return "distributed.nanny" in sys.modules and all(map(os.environ.get, _DASK_VARIABLES))


@functools.cache
def _setting_at_launch() -> str:
    import psutil

    try:
        return str(psutil.Process().environ().get("OMP_NUM_THREADS", ""))
    except psutil.Error:
        return ""


_setting_before_dask: str | None = None


def users_setting() -> int | None:
    """OMP_NUM_THREADS, unless it is the 1 that a local Dask cluster meant for its workers."""
    global _setting_before_dask
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if not _dask_has_written():
        _setting_before_dask = setting
    elif setting == "1":
        setting = _setting_at_launch() if _setting_before_dask is None else _setting_before_dask
    setting = setting.partition(",")[0].strip()
    return int(setting) if setting.isdecimal() else None


users_setting()  # to see it before a cluster starts
