"""Picks the fastest backends that compute what the user's functions do."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cyem._runtime.discretisation import Analysis, Half
from cyem._runtime.executable import Assembly
from cyem._runtime.sampler import Sampler
from cyem._streams import systems

_IN_PYTHON = "Such a function is called path by path in Python."


class Choice(NamedTuple):
    assembly: Assembly
    sampler: Sampler
    slow_reason: str | None = None

    @property
    def backend(self) -> str:
        return self.assembly.backend

    @property
    def is_stateful(self) -> bool:
        found = self.assembly.analysis
        halves = found.step, found.payoff
        return found.has_stateful_start or any(half and half.is_stateful for half in halves)


def choose(found: Analysis, merge: int = 1) -> Choice:
    """`found.request` names its system. Each increment sums `merge` steps of the stream."""
    if found.request.options.wrt:
        from cyem._runtime.gradient import choose as gradient

        return gradient.choose(found, merge)
    options, model = found.request.options, found.recipe.model
    noise = systems.make_noise(options.system, model.noise_dim, merge)
    reasons: list[str] = []
    payoff = None if found.payoff is None else _fastest(found.payoff, reasons)
    if options.payoff_in_python and payoff not in (None, "python"):
        payoff = "python"
        reasons.append(f"f acts differently when traced, on the run's extreme paths. {_IN_PYTHON}")
    assembly = Assembly(found, noise, _fastest(found.step, reasons), payoff)
    if assembly.backend != "prebuilt":
        with np.errstate(all="ignore"):
            assembly = _proven(assembly, reasons)
    sampler = assembly.sampler(model.starts, options.threads)
    return Choice(assembly, sampler, "\n".join(dict.fromkeys(reasons)) or None)


def _fastest(half: Half, reasons: list[str]) -> str:
    if half.graph is None and half.kernel is not None and not half.obstacle:
        return "prebuilt"
    if half.graph is None:
        reasons.append(f"{half.obstacle}\n{_IN_PYTHON}")
        return "python"
    return "compiled"


def _lowered(assembly: Assembly, step: str | None = None, payoff: str | None = None) -> Assembly:
    """A payoff's kernel can run only after a step's."""
    step, payoff = step or assembly.step_backend, payoff or assembly.payoff_backend
    half = assembly.analysis.payoff
    if half is not None and step in ("numpy", "python") and payoff in ("prebuilt", "compiled"):
        payoff = "python" if half.graph is None else "numpy"
    return dataclasses.replace(assembly, step_backend=step, payoff_backend=payoff)


def _without_kernels(assembly: Assembly) -> Assembly:
    step, payoff = (
        "numpy" if backend == "compiled" else None
        for backend in (assembly.step_backend, assembly.payoff_backend)
    )
    return _lowered(assembly, step, payoff)


def _proven(assembly: Assembly, reasons: list[str]) -> Assembly:
    """Falls back, a backend at a time, until the kernels build and the audit passes."""
    from cyem._analysis import audit
    from cyem._codegen.compiler import CompilerError
    from cyem._ir.nodes import Untraceable

    assembly = _with_library_calls(_lowered(assembly), reasons)
    found, doubts, suspects = assembly.analysis, dict[str, str](), dict[str, Any]()
    while True:
        try:
            assembly.plan  # noqa: B018
        except (Untraceable, CompilerError) as error:
            cause = f"the model uses {error}" if isinstance(error, Untraceable) else error
            reasons.append(f"{cause}, so the model runs batched in NumPy.")
            assembly = _without_kernels(assembly)
            continue
        wrong = audit.mismatch(_stand_in(assembly) if found.is_huge else assembly, suspects)
        if wrong is None:
            reasons += doubts.values()
            return assembly
        backend = assembly.step_backend if wrong == "step" else assembly.payoff_backend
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
        assembly = _lowered(assembly, **{wrong: slower})


def _stand_in(assembly: Assembly) -> Assembly | None:
    small = assembly.analysis.stand_in
    if small is None:
        return None
    noise = systems.make_noise(
        assembly.noise.name, small.recipe.model.noise_dim, assembly.noise.merge
    )
    return dataclasses.replace(assembly, analysis=small, noise=noise)


def _with_library_calls(assembly: Assembly, reasons: list[str]) -> Assembly:
    """What is left to a library, such as an FFT, keeps its half out of the kernels."""
    from cyem._ir.nodes import ordered

    slower: dict[str, Any] = {}
    for half in ("step", "payoff"):
        if getattr(assembly, f"{half}_backend") in ("compiled", "numpy"):
            for node in ordered(*getattr(assembly, f"{half}_graph").values()):
                if node.op == "call" and half not in slower:
                    slower[half] = "numpy"
                    reasons.append(
                        f"the model uses {node.data.reason}, so it runs batched in NumPy."
                    )
    return _lowered(assembly, **slower) if slower else assembly
