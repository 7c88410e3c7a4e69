"""How an SDE's noise term depends on the increments and on the state."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Untraceable
from cyem._ir.operations import OPERATIONS
from cyem._runtime import step_tracing
from cyem._runtime.discretisation import Discretisation
from cyem._step.component import Arrays

_REARRANGING = ("view", "reshape", "take", "concat")
_LINEAR = (*_REARRANGING, "add", "subtract", "negative", "cumsum", "sparse")
_KINKED = ("absolute", "sign", "maximum", "minimum", "fmax", "fmin")
_NONE, _MANY = -1.0, -2.0  # in place of the one coordinate that an entry reads


class NoiseTerm:
    """Proofs come from its graph. Without one, real calls can only show that it is not linear."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem = problem.reduced or problem
        self.model = self.problem.step_function.model

    @functools.cached_property
    def _nodes(self) -> list[Node] | None:
        """In order, so the last is the term."""
        model, grid, diffusion_term = (
            self.model,
            self.problem.step_function.grid,
            self.model.diffusion_term,
        )

        def term(step: Any, arrays: Arrays) -> Arrays:
            assert diffusion_term is not None
            dw = step_tracing.TracedDraws(model.noise_shape).dw
            return {"": diffusion_term(grid.time(step), arrays["x"], dw)}

        if self.problem.step.obstacle:
            return None
        try:
            result = step_tracing.trace(term, {"x": model.shape}, grid.steps)[""]
        except Untraceable:
            return None
        return graph.ordered(graph.broadcast(result, model.shape))

    @functools.cached_property
    def is_linear(self) -> bool:
        """In `dw`, but for a constant."""
        if self.model.sde.noise is None or self.problem.step.kernel is not None:
            return True
        proved = None if self._nodes is None else _is_linear(self._nodes)
        return self._seems_linear() if proved is None else proved

    def _probes(self) -> list[tuple[float, Any]]:
        """Times and states at which the term may be called."""
        problem, grid = self.problem, self.problem.step_function.grid
        if problem.is_huge or problem.step.is_stateful:
            return []
        x0 = self.model.example
        moved = x0 + (0.3 * np.abs(x0) + 0.2) * np.sin(1.0 + np.arange(x0.size)).reshape(x0.shape)
        places = (0, x0), (grid.steps // 2, moved), (grid.steps - 1, np.abs(moved) + 1)
        return [(grid.time(step), x) for step, x in places]

    def _seems_linear(self) -> bool:
        diffusion_term, root = (
            self.model.diffusion_term,
            math.sqrt(self.problem.step_function.grid.h),
        )
        assert diffusion_term is not None
        generator = np.random.default_rng(0)
        for t, x in self._probes():
            with contextlib.suppress(Exception):  # it may refuse a state that no path reaches
                u, v = root * generator.normal(size=(2, *self.model.noise_shape))
                zero = diffusion_term(t, x, 0 * u)
                first, second = diffusion_term(t, x, u) - zero, diffusion_term(t, x, v) - zero
                for factor in (-300.0, 300.0):  # past any threshold, on both sides
                    expected = zero + factor * first + second
                    gap = np.abs(diffusion_term(t, x, factor * u + v) - expected)
                    if np.max(gap) > 1e-5 * np.max(np.abs(expected)):  # it may work in float32
                        return False
        return True

    @property
    def has_offset(self) -> bool:
        diffusion_term = self.model.diffusion_term
        for t, x in self._probes() if self.model.sde.noise is not None else ():
            with contextlib.suppress(Exception):
                assert diffusion_term is not None
                if np.any(np.abs(diffusion_term(t, x, np.zeros(self.model.noise_shape))) > 0):
                    return True
        return False

    @property
    def is_smooth(self) -> bool:
        """False if it may have a kink in the state, as a guard for a domain makes."""
        nodes = self._nodes if self.model.diffusion_term else []
        moving = graph.dependents(nodes or [], lambda node: node.op == "state")
        return nodes is not None and not any(n.op in _KINKED or n.is_bool for n in moving)

    @property
    def structure(self) -> str:
        """The simplest that is certain: "additive", "diagonal" or "general"."""
        sde, nodes = self.model.sde, self._nodes if self.model.diffusion_term else None
        if sde.noise is None and not callable(sde.diffusion):
            return "additive"
        if nodes is not None and not any(node.op == "state" for node in nodes):
            return "additive"
        if self.model.noise_dim == 1:
            return "diagonal"
        is_square = self.model.noise_dim == sde.dim and not sde.is_complex
        if nodes is None or not is_square or self.problem.is_huge:
            return "general"
        return "diagonal" if _is_local(nodes) else "general"


def _is_linear(nodes: list[Node]) -> bool | None:
    """None if the increments pass through work that the graph does not show."""
    noisy = graph.dependents(nodes, lambda node: node.op == "noise")
    verdict: bool | None = True
    for node in filter(noisy.__contains__, nodes):
        marks = [arg in noisy for arg in node.args]
        if node.op in ("multiply", "matmul"):
            is_linear = not all(marks)
        elif node.op in ("divide", "gather"):
            is_linear = not marks[1]
        elif node.op in ("where", "rarely"):
            is_linear = not marks[0]
        elif node.op == "reduce":
            is_linear = node.detail[0] == "sum"
        else:
            is_linear = node.op in _LINEAR or node.op not in OPERATIONS
            verdict = verdict if node.op in (*_LINEAR, "noise") else None
        if not is_linear:
            return False
    return verdict


def _is_local(nodes: list[Node]) -> bool:
    """Follows, for each entry of each node, which coordinate of `x` and `dw` it reads."""
    reads: dict[Node, Any] = {}
    for node in nodes:
        if node.op in ("state", "noise"):
            reads[node] = np.arange(node.size, dtype=float).reshape(1, *node.shape)
        elif not reads.keys().isdisjoint(node.args):
            args = [reads.get(a, np.broadcast_to(_NONE, (1, *a.shape))) for a in node.args]
            if node.op in _REARRANGING:
                reads[node] = evaluation.evaluate(node, args)
            elif node.op in OPERATIONS:
                reads[node] = functools.reduce(_joined, args)
            else:
                return False
    last = reads.get(nodes[-1], np.array(_NONE)).ravel()
    return bool(np.all((last == np.arange(last.size)) | (last == _NONE)))


def _joined(first: Any, second: Any) -> Any:
    is_same = (first == second) | (second == _NONE)
    return np.where(is_same, first, np.where(first == _NONE, second, _MANY))
