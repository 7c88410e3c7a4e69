"""Runs a compiled step that calls a library in Python, so that exceptions and Ctrl-C arrive."""

import functools
import threading
from collections.abc import Callable
from typing import Any

from cyem._codegen.callbacks import Callback
from cyem._runtime import interruptible
from cyem._runtime.executable import Executable
from cyem._runtime.sampler import Report, RunSpec, Sampler
from cyem._support.checks import Floats
from cyem._support.errors import NonFiniteError


class CallingExecutable(Executable):
    """An executable whose step has library calls, which its kernel makes by callbacks."""

    @property
    def backend(self) -> str:
        """What runs the slowest part, which is the library."""
        return "python" if super().backend == "python" else "numpy"

    @functools.cached_property
    def _in_numpy(self) -> Executable:
        payoff = self.payoff_backend
        if self.problem.payoff and payoff in ("prebuilt", "compiled"):
            payoff = "python" if self.problem.payoff.graph is None else "numpy"
        return Executable(self.problem, self.noise, "numpy", payoff)

    def stepper(self, *args: Any, **options: Any) -> Sampler:
        spare = functools.partial(self._in_numpy.stepper, *args, **options)
        return self._guarded(super().stepper(*args, **options), spare)

    def sampler(self, *args: Any, **options: Any) -> Sampler:
        sampler = super().sampler(*args, **options)
        if self.plan is None or self.plan.payoff is None:  # then it is made from `stepper`
            return sampler
        return self._guarded(sampler, functools.partial(self._in_numpy.sampler, *args, **options))

    def _guarded(self, sampler: Sampler, spare: Callable[[], Sampler]) -> Sampler:
        if self.plan is None:
            return sampler
        steps = filter(None, (self.plan.step, self.plan.gaussian_step))
        kept: list[Any] = [each for step in steps for each in step.arrays]
        return _GuardedSampler(sampler, spare, [k for k in kept if isinstance(k, Callback)])


class _Cancelled(Exception):
    """Stops a run whose caller was interrupted."""


class _GuardedSampler:
    """Runs a kernel's sampler, and then NumPy's on the same paths if a library call failed.

    NumPy raises the library's exception where the caller can see it. Or it finishes, if the fault
    was in a spare lane, which holds no path of the run.
    """

    def __init__(
        self, compiled: Sampler, spare: Callable[[], Sampler], callbacks: list[Callback]
    ) -> None:
        self.compiled, self.spare, self.callbacks = compiled, spare, callbacks
        self.granule, self.nanoseconds = compiled.granule, compiled.nanoseconds

    def _failures(self) -> int:
        return sum(callback.failures for callback in self.callbacks)

    def run(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        before = self._failures()
        try:
            self._run_on_a_thread(spec, first, out, report)
        except NonFiniteError:
            if self._failures() == before:
                raise
        if self._failures() != before:
            self.spare().run(spec, first, out, report)

    def _run_on_a_thread(self, spec: RunSpec, first: int, out: Floats, report: Report) -> None:
        """On the main thread, Ctrl-C would be raised within a callback, and lost there."""
        stop, shares = threading.Event(), [0.0]

        def relay(share: float) -> None:
            shares[0] = share
            if stop.is_set():
                raise _Cancelled

        work = functools.partial(self.compiled.run, spec, first, out, relay)
        interruptible.call(work, cancel=stop.set, poll=lambda: report(shares[0]))
