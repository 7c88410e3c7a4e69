"""What runs on an executor: rebuilds a call once, proves it is the caller's, and runs its tasks."""

import collections
import contextlib
import os
import pickle
import platform
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from cyem import _kernels
from cyem._distributed.environment import Environment
from cyem._distributed.fingerprint import Fingerprint, agree, fingerprint
from cyem._frontend.program import Program
from cyem._montecarlo.paths import PathRows, PathSampler
from cyem._support import machine
from cyem._support.checks import Floats
from cyem._version import __version__

# Functions travel as bytecode, which another version of Python could crash on.
VERSIONS = f"cyem {__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"
_CALLS_KEPT = 4
_MOST_WARNINGS = 10

Warnings = dict[tuple[str, type[Warning]], None]


class Payload(NamedTuple):
    """A call, and what the caller found of it."""

    model: bytes  # the request
    environment: Environment
    fingerprint: Fingerprint
    versions: str
    cpu_level: str


class TaskResult(NamedTuple):
    """What a worker sends back for a range of paths."""

    values: Floats
    seconds: float
    backend: str
    slow_reason: str | None
    warned: Warnings


class MissingPayload(NamedTuple):
    """The worker has not been sent the call."""

    worker: str


def _refusal(cause: str) -> ValueError:
    return ValueError(f"a worker would not compute what the caller does: {cause}.")


def _rebuild(payload: Payload) -> PathSampler:
    """Rebuild a call on a worker, and refuse unless it computes what the caller's does."""
    if payload.versions != VERSIONS:
        raise _refusal(f"it has {VERSIONS}, and the caller has {payload.versions}")
    # Another kind of CPU rounds differently, and the user's code may be in float32.
    rtol, atol = (1e-10, 0.0) if payload.cpu_level == _kernels.LEVEL else (1e-5, 1e-12)
    try:
        request = pickle.loads(payload.model)
        paths = PathSampler(Program(request), request)
        own_fingerprint = fingerprint(paths.problem)
        cause = payload.environment.difference(rtol)
    except Exception as error:
        raise _refusal(f"it could not rebuild the model ({error!r})") from error
    if cause:
        raise _refusal(cause)
    if not agree(own_fingerprint, payload.fingerprint, rtol, atol):
        raise _refusal(
            "the model's functions give other results there. They read something that is not sent "
            "with them, such as a file, a module that they import themselves, or an installed "
            "package's state. Read it beforehand, and pass the value in args"
        )
    return paths


class _ReceivedCall:
    """A call that a worker holds, rebuilt when its first task arrives."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self._lock = payload, threading.Lock()
        self._paths: PathSampler | None = None

    def paths(self) -> PathSampler:
        with self._lock:
            if self._paths is None:
                self._paths, self._payload = _rebuild(pickle.loads(self._payload)), b""
            return self._paths


class _WarningRecorder:
    """Collects each task's warnings. The filters are the process's, so its tasks share a catch."""

    def __init__(self) -> None:
        self._by_thread: dict[int, Warnings] = {}
        self._lock, self._catch = threading.Lock(), contextlib.ExitStack()
        self._show = warnings.showwarning

    def _record(self, message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
        given = self._by_thread.get(threading.get_ident())
        if given is None:
            self._show(message, category, *place, **options)
        elif len(given) < _MOST_WARNINGS:
            known = ("builtins", "cyem", "numpy", "scipy")  # others may not unpickle for the caller
            kind = next(c for c in category.__mro__ if c.__module__.partition(".")[0] in known)
            given[str(message), kind] = None

    @contextlib.contextmanager
    def recording(self) -> Iterator[Warnings]:
        """Collect the warnings that this thread gives within the block."""
        with self._lock:
            if not self._by_thread:
                self._catch.enter_context(warnings.catch_warnings(action="always"))
                self._show, warnings.showwarning = warnings.showwarning, self._record
            given = self._by_thread[threading.get_ident()] = {}
        try:
            yield given
        finally:
            with self._lock:
                del self._by_thread[threading.get_ident()]
                if not self._by_thread:
                    self._catch.close()


_calls: collections.OrderedDict[bytes, _ReceivedCall] = collections.OrderedDict()
_calls_lock = threading.Lock()
_recorder = _WarningRecorder()


def process_name() -> str:
    return f"{platform.node()}/{os.getpid()}/{id(_calls)}"


def _own_name() -> str:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # not in a Dask task
            return str(distributed.get_worker().address)
    return process_name()


def receive(call_id: bytes, payload: bytes | None) -> None:
    """Keep a call for its tasks. It is quick, because Dask runs it on a worker's event loop."""
    _find(call_id, payload)


def _find(call_id: bytes, payload: bytes | None) -> _ReceivedCall | None:
    with _calls_lock:
        if call_id in _calls:
            _calls.move_to_end(call_id)
        elif payload is not None:
            _calls[call_id] = _ReceivedCall(payload)
            if len(_calls) > _CALLS_KEPT:
                _calls.popitem(last=False)
        return _calls.get(call_id)


def run_paths(
    paths: PathSampler, first: int, count: int, rows: PathRows | None = None
) -> TaskResult:
    started = time.perf_counter()
    with machine.one_thread_by_default():
        out = paths.empty(count)
        paths.fill(first, out, lambda share: None, rows)
    seconds = time.perf_counter() - started
    return TaskResult(out, seconds, paths.choice.backend, paths.choice.slow_reason, {})


def run_task(
    caller: str,
    call_id: bytes,
    payload: bytes | None,
    first: int,
    count: int,
    rows: PathRows | None = None,
) -> TaskResult | MissingPayload:
    """Run a range of a call's paths, or say that this worker lacks the call."""
    if (call := _find(call_id, payload)) is None:
        return MissingPayload(_own_name())
    if caller == process_name():  # the filters are the caller's own, and must be left alone
        return run_paths(call.paths(), first, count, rows)
    with _recorder.recording() as given, machine.one_thread_by_default():
        return run_paths(call.paths(), first, count, rows)._replace(warned=given)
