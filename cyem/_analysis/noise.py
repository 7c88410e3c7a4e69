"""How an SDE's noise term depends on the increments and on the state."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from cyem._analysis import pilot
from cyem._frontend.inlining import TracedDraws
from cyem._ir import evaluation
from cyem._ir import nodes as graph
from cyem._ir.nodes import Node, Untraceable
from cyem._ir.operations import OPERATIONS, with_trait
from cyem._model.side_effects import trials
from cyem._runtime.discretisation import Discretisation
from cyem._step.component import Arrays

_LINEAR = with_trait("is_linear") | {*graph.MOVES, *graph.FOURIER, "cumsum", "sparse"}
_NONE, _MANY = -1.0, -2.0  # in place of the one coordinate that an entry reads


def noise_term(problem: Discretisation) -> "NoiseTerm":
    """Return the facts about a problem's noise, which are found once for each grid."""
    key = "noise", problem.grid, problem.request.decisions.loop_rounds
    return problem.program.cached(key, lambda: NoiseTerm(problem.reduced or problem))


class NoiseTerm:
    """Facts about the noise term. Proofs come from its graph, and real calls only disprove."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.model = problem, problem.model

    @functools.cached_property
    def nodes(self) -> list[Node] | None:
        """Its graph in order, so that the last is the term; None if it cannot be traced."""
        model, grid = self.model, self.problem.grid
        if not model.has_noise:
            return []

        def term(step: Any, arrays: Arrays) -> Arrays:
            dw = TracedDraws(model.noise_shape).dw
            return {"": model.noisy_part(grid.time(step), arrays["x"], grid.h, dw)}

        if self.problem.step.obstacle:
            return None
        try:
            with np.errstate(all="ignore"):
                result = self.problem.inline(term).results[""]
        except Untraceable:
            return None
        return graph.ordered(graph.broadcast(result, model.shape))

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether it is affine in `dw`."""
        if self.model.sde.step is not None:
            return self.nodes is not None and bool(_is_linear(self.nodes))
        if self.model.sde.noise is None or self.problem.step.kernel is not None:
            return True
        proved = None if self.nodes is None else _is_linear(self.nodes)
        return self._seems_linear() if proved is None else proved

    @functools.cached_property
    @trials.trial_calls()
    def is_diffusion(self) -> bool:
        """Whether it is a diffusion's noise, and does not make jumps out of `dw`.

        Over the usual range of `dw` it is then near a quadratic, as in Milstein's scheme. An own
        step is tried at a tiny h, where an implicit one is too.
        """
        if self.is_linear:
            return True
        model, generator = self.model, np.random.default_rng(0)
        h = self.problem.grid.h * (1e-6 if model.sde.step is not None else 1)
        for t, x in self._probes():
            with contextlib.suppress(Exception):  # it may refuse a state that no path reaches
                unit = math.sqrt(h) * generator.choice([-1.0, 1.0], model.noise_shape)
                far, low, zero, high, other = (
                    model.noisy_part(t, x, h, k * unit) for k in (-4, -1, 0, 1, 4)
                )
                slope, bend = (high - low) / 2, (high + low) / 2 - zero
                gaps = abs(far - (zero - 4 * slope + 16 * bend)) + abs(
                    other - (zero + 4 * slope + 16 * bend)
                )
                if np.max(gaps) > np.max(abs(slope)) + 1e-12 * np.max(abs(x)):
                    return False
        return True

    def _probes(self) -> list[tuple[float, Any]]:
        """Times and states at which the term may be called."""
        problem, grid = self.problem, self.problem.grid
        if problem.is_huge or problem.step.is_stateful:
            return []
        return [(grid.time(step), x) for step, x in pilot.probes(problem)]

    @trials.trial_calls()
    def _seems_linear(self) -> bool:
        """Whether real calls on large increments fail to show that it is not affine."""
        diffusion_term, root = self.model.diffusion_term, math.sqrt(self.problem.grid.h)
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

    @functools.cached_property
    @trials.trial_calls()
    def has_offset(self) -> bool:
        """Whether it moves the state even where `dw` is 0."""
        diffusion_term = self.model.diffusion_term
        for t, x in self._probes() if self.model.sde.noise is not None else ():
            with contextlib.suppress(Exception):
                assert diffusion_term is not None
                if np.any(np.abs(diffusion_term(t, x, np.zeros(self.model.noise_shape))) > 0):
                    return True
        return False

    @functools.cached_property
    def structure(self) -> str:
        """The simplest that is certain: "additive", "diagonal" or "general"."""
        sde, nodes = self.model.sde, self.nodes
        if sde.noise is None and sde.step is None and not callable(sde.diffusion):
            return "additive"
        if nodes is not None and not any(node.detail == "x" for node in nodes):
            return "additive"
        if self.model.noise_dim == 1:
            return "diagonal"
        is_square = self.model.noise_dim == sde.dim and not sde.is_complex
        if nodes is None or not is_square or self.problem.is_huge:
            return "general"
        return "diagonal" if _is_local(nodes) else "general"


def _is_linear(nodes: list[Node]) -> bool | None:
    """Whether a graph is affine in the noise; None if a library's call hides that."""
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
        if node.op == "noise" or node.detail == "x":
            reads[node] = np.arange(node.size, dtype=float).reshape(1, *node.shape)
        elif not reads.keys().isdisjoint(node.args):
            args = [reads.get(a, np.broadcast_to(_NONE, (1, *a.shape))) for a in node.args]
            if node.op in graph.MOVES:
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
