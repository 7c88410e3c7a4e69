"""Picks the fastest backends that compute what the user's functions do."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cyem._analysis.gradient_refusal import refuse
from cyem._ir.nodes import FOURIER, ROUTINES, Graph, Node, Untraceable, ordered
from cyem._runtime import native
from cyem._runtime.discretisation import Discretisation, TracedFunction
from cyem._runtime.executable import Executable
from cyem._runtime.sampler import Sampler
from cyem._streams import systems

# A routine needs lanes across paths, and so the memory of a vector of paths even for one path.
_MOST_DIM_WITH_ROUTINES = 2**20
_NAMES = {"sort": "a sort", **dict.fromkeys(FOURIER, "a Fourier transform")}
_IN_PYTHON = "Such a function is called path by path in Python."


class Choice(NamedTuple):
    """The backends that a discretisation runs on, and why they are slow if they are."""

    executable: Executable
    sampler: Sampler
    slow_reason: str | None = None

    @property
    def backend(self) -> str:
        return self.executable.backend

    @property
    def is_stateful(self) -> bool:
        problem = self.executable.problem
        parts = problem.step, problem.payoff
        return problem.has_stateful_start or any(part and part.is_stateful for part in parts)


def choose(problem: Discretisation, merge: int = 1) -> Choice:
    """Compile and audit a discretisation, falling back where needed, and return its sampler.

    Its request names its system. Each increment sums `merge` steps of the stream.
    """
    request, reasons = problem.request, list[str]()
    forward = problem.gradient.forward.with_request(request) if problem.gradient else problem
    noise = systems.make_noise(request.options.system, problem.model.noise_dim, merge)
    payoff = None if forward.payoff is None else _fastest(forward.payoff, reasons)
    if request.decisions.payoff_in_python and payoff not in (None, "python"):
        payoff = "python"
        reasons.append(f"f acts differently when traced, on the run's extreme paths. {_IN_PYTHON}")
    if payoff and forward.step.is_stateful:  # f may read what the step leaves behind
        payoff = "python"
    executable = Executable(forward, noise, _fastest(forward.step, reasons), payoff)
    if executable.backend != "prebuilt":
        with np.errstate(all="ignore"):
            executable = _with_routines(_lowered(executable), bool(problem.gradient), reasons)
            executable = _proven(executable, reasons)
    if problem.gradient:
        executable, sampler = _with_gradient(problem, executable, reasons)
    else:
        sampler = executable.sampler(problem.starts, request.options.threads)
    return Choice(executable, sampler, "\n".join(dict.fromkeys(reasons)) or None)


def _with_gradient(
    problem: Discretisation, forward: Executable, reasons: list[str]
) -> tuple[Executable, Sampler]:
    """Check that derivatives along the paths are right, and build the backward pass."""
    from cyem._analysis import gradient_checks
    from cyem._codegen.compiler import CompilerError

    if forward.backend == "python":
        refuse(problem.request, f"a function could not be traced: {reasons[0].partition('. ')[0]}")
    with np.errstate(all="ignore"):
        gradient_checks.check(problem, forward)
    threads = problem.request.options.threads
    try:
        if forward.backend == "compiled":
            return forward, forward.gradient_sampler(problem, threads)
    except (Untraceable, CompilerError) as error:
        reasons.append(
            f"the gradient could not be compiled ({error}), so it runs batched in NumPy."
        )
    forward = _lowered(forward, "numpy", "numpy")
    return forward, forward.gradient_sampler(problem, threads)


def _fastest(part: TracedFunction, reasons: list[str]) -> str:
    if part.graph is None and part.kernel is not None and not part.obstacle:
        return "prebuilt"
    if part.graph is None:
        reasons.append(f"{part.obstacle}\n{_IN_PYTHON}")
        return "python"
    return "compiled"


def _lowered(
    executable: Executable, step: str | None = None, payoff: str | None = None
) -> Executable:
    """Move the step or the payoff to a slower backend. A payoff's kernel needs a step's."""
    step, payoff = step or executable.step_backend, payoff or executable.payoff_backend
    part = executable.problem.payoff
    if part is not None and step in ("numpy", "python") and payoff in ("prebuilt", "compiled"):
        payoff = "python" if part.graph is None else "numpy"
    return dataclasses.replace(executable, step_backend=step, payoff_backend=payoff)


def _without_kernels(executable: Executable) -> Executable:
    step, payoff = (
        "numpy" if backend == "compiled" else None
        for backend in (executable.step_backend, executable.payoff_backend)
    )
    return _lowered(executable, step, payoff)


def _proven(executable: Executable, reasons: list[str]) -> Executable:
    """Fall back, a backend at a time, until the kernels build and the audit passes."""
    from cyem._analysis import audit
    from cyem._codegen.compiler import CompilerError

    problem, doubts, suspects = executable.problem, dict[str, str](), dict[str, Any]()
    while True:
        try:
            _check_integers(executable)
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


def _check_integers(executable: Executable) -> None:
    """Decline integers that float32 would round. On fewer coordinates the audit may miss them."""
    from cyem._ir.integers import largest_integer

    problem = executable.problem
    is_float32 = executable.step_backend == "compiled" and problem.request.options.dtype == "f"
    if problem.is_huge and is_float32 and largest_integer(executable.step_graph) > 2**24:
        raise Untraceable("integers above 2**24, which float32 rounds (use dtype=np.float64)")


def _reduced(executable: Executable) -> Executable | None:
    small = executable.problem.reduced
    if small is None:
        return None
    noise = systems.make_noise(executable.noise.name, small.model.noise_dim, executable.noise.merge)
    return dataclasses.replace(executable, problem=small, noise=noise)


def _routines(results: Graph) -> list[Node]:
    """Return a graph's transforms, sorts and library calls, with the calls first."""
    nodes = [node for node in ordered(*results.values()) if node.op in ROUTINES]
    return sorted(nodes, key=lambda node: node.op != "call")


def _with_routines(executable: Executable, is_gradient: bool, reasons: list[str]) -> Executable:
    """Decide where a step or a payoff runs, if it has transforms, sorts or library calls."""
    step, payoff = (
        _routines(getattr(executable, f"{part}_graph"))
        if getattr(executable, f"{part}_backend") in ("compiled", "numpy")
        else []
        for part in ("step", "payoff")
    )
    problem = executable.problem
    dim, kernel = problem.arrays.size, problem.step.kernel

    def in_numpy(part: str, node: Node) -> Executable:
        what = node.data.reason if node.op == "call" else f"{_NAMES[node.op]} at dim={dim}"
        reasons.append(f"the model uses {what}, so it runs batched in NumPy.")
        return _lowered(executable, **{part: "numpy"})

    has_calls = bool(step) and step[0].op == "call"
    if step and (dim > _MOST_DIM_WITH_ROUTINES or (has_calls and is_gradient)):
        return in_numpy("step", step[0])
    if has_calls:
        from cyem._runtime.library_calls import CallingExecutable

        reasons.append(f"the model uses {step[0].data.reason}, so that call runs batched in NumPy.")
        executable = CallingExecutable(
            problem, executable.noise, executable.step_backend, executable.payoff_backend
        )
    # A payoff runs seldom, so it must not take the step out of its best layout.
    is_across_paths = dim <= native.MOST_DIM_ACROSS_PATHS
    if executable.step_backend == "prebuilt" and kernel is not None:
        is_across_paths = kernel.prefers_paths(executable.noise)
    if payoff and (payoff[0].op == "call" or not (step or is_gradient or is_across_paths)):
        return in_numpy("payoff", payoff[0])
    return executable
