"""Picks the fastest backends that compute what the user's functions do."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cyem._runtime.discretisation import Discretisation, TracedFunction
from cyem._runtime.executable import Executable
from cyem._runtime.sampler import Sampler
from cyem._streams import systems

_IN_PYTHON = "Such a function is called path by path in Python."


class Choice(NamedTuple):
    executable: Executable
    sampler: Sampler
    slow_reason: str | None = None

    @property
    def backend(self) -> str:
        return self.executable.backend

    @property
    def is_stateful(self) -> bool:
        problem = self.executable.analysis
        halves = problem.step, problem.payoff
        return problem.has_stateful_start or any(half and half.is_stateful for half in halves)


def choose(problem: Discretisation, merge: int = 1) -> Choice:
    """`found.request` names its system. Each increment sums `merge` steps of the stream."""
    if problem.request.options.wrt:
        from cyem._runtime.gradient import choose as gradient

        return gradient.choose(problem, merge)
    options, model = problem.request.options, problem.step_function.model
    noise = systems.make_noise(options.system, model.noise_dim, merge)
    reasons: list[str] = []
    payoff = None if problem.payoff is None else _fastest(problem.payoff, reasons)
    if options.payoff_in_python and payoff not in (None, "python"):
        payoff = "python"
        reasons.append(f"f acts differently when traced, on the run's extreme paths. {_IN_PYTHON}")
    executable = Executable(problem, noise, _fastest(problem.step, reasons), payoff)
    if executable.backend != "prebuilt":
        with np.errstate(all="ignore"):
            executable = _proven(executable, reasons)
    sampler = executable.sampler(model.starts, options.threads)
    return Choice(executable, sampler, "\n".join(dict.fromkeys(reasons)) or None)


def _fastest(half: TracedFunction, reasons: list[str]) -> str:
    if half.graph is None and half.kernel is not None and not half.obstacle:
        return "prebuilt"
    if half.graph is None:
        reasons.append(f"{half.obstacle}\n{_IN_PYTHON}")
        return "python"
    return "compiled"


def _lowered(
    executable: Executable, step: str | None = None, payoff: str | None = None
) -> Executable:
    """A payoff's kernel can run only after a step's."""
    step, payoff = step or executable.step_backend, payoff or executable.payoff_backend
    half = executable.analysis.payoff
    if half is not None and step in ("numpy", "python") and payoff in ("prebuilt", "compiled"):
        payoff = "python" if half.graph is None else "numpy"
    return dataclasses.replace(executable, step_backend=step, payoff_backend=payoff)


def _without_kernels(executable: Executable) -> Executable:
    step, payoff = (
        "numpy" if backend == "compiled" else None
        for backend in (executable.step_backend, executable.payoff_backend)
    )
    return _lowered(executable, step, payoff)


def _proven(executable: Executable, reasons: list[str]) -> Executable:
    """Falls back, a backend at a time, until the kernels build and the audit passes."""
    from cyem._analysis import audit
    from cyem._codegen.compiler import CompilerError
    from cyem._ir.nodes import Untraceable

    executable = _with_library_calls(_lowered(executable), reasons)
    problem, doubts, suspects = executable.analysis, dict[str, str](), dict[str, Any]()
    while True:
        try:
            executable.plan  # noqa: B018
        except (Untraceable, CompilerError) as error:
            cause = f"the model uses {error}" if isinstance(error, Untraceable) else error
            reasons.append(f"{cause}, so the model runs batched in NumPy.")
            executable = _without_kernels(executable)
            continue
        wrong = audit.mismatch(_reduced(executable) if problem.is_huge else executable, suspects)
        if wrong is None:
            reasons += doubts.values()
            return executable
        backend = executable.step_backend if wrong == "step" else executable.payoff_backend
        name = "the SDE" if wrong == "step" else "f"
        if backend == "compiled":
            slower = "numpy"
            doubts[wrong] = (
                f"the compiled kernel did not reproduce the results of {name}, so that runs "
                "batched in NumPy."
            )
        else:
            slower = "python"
            doubts[wrong] = f"{name} uses code that acts differently when traced. {_IN_PYTHON}"
        executable = _lowered(executable, **{wrong: slower})


def _reduced(executable: Executable) -> Executable | None:
    small = executable.analysis.reduced
    if small is None:
        return None
    noise = systems.make_noise(
        executable.noise.name, small.step_function.model.noise_dim, executable.noise.merge
    )
    return dataclasses.replace(executable, analysis=small, noise=noise)


def _with_library_calls(executable: Executable, reasons: list[str]) -> Executable:
    """What is left to a library, such as an FFT, keeps its half out of the kernels."""
    from cyem._ir.nodes import ordered

    slower: dict[str, Any] = {}
    for half in ("step", "payoff"):
        if getattr(executable, f"{half}_backend") in ("compiled", "numpy"):
            for node in ordered(*getattr(executable, f"{half}_graph").values()):
                if node.op == "call" and half not in slower:
                    slower[half] = "numpy"
                    reasons.append(
                        f"the model uses {node.data.reason}, so it runs batched in NumPy."
                    )
    return _lowered(executable, **slower) if slower else executable
