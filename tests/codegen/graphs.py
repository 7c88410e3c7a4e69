"""Runs graphs as kernels and in the NumPy interpreter, from the same arbitrary arrays."""

import math

import numpy as np

from cyem._ir import nodes as graph
from cyem._ir.interpret import Inputs, Interpreter
from cyem._kernels import Layout
from cyem._runtime import native, planning
from cyem._runtime.generated import Generated
from cyem._streams import draws, systems

ROOT_KEY, SCALE = 12345, 0.25


def op(name, *args):
    nodes = (arg if isinstance(arg, graph.Node) else graph.constant(arg) for arg in args)
    return graph.elementwise(name, *nodes)


class _InLayout(Generated):
    """Takes the first layout that suits it, from `layout` on, whatever its size."""

    layout = None

    def prefers_paths(self, noise):
        return self.layout is Layout.PATHS if self.layout else super().prefers_paths(noise)

    def suits(self, layout, noise, dtype):
        if self.layout is None:
            return super().suits(layout, noise, dtype)
        return layout.value >= self.layout.value and self._program(layout, noise, dtype) is not None


def layout_of(plan):
    return Layout.PATHS if plan.across_paths else Layout.FLAT if plan.step.is_flat else Layout.TILES


def plan_for(step, payoff=None, noise_dim=1, system="rademacher", dtype=np.float64, layout=None):
    shapes = {name: node.shape for name, node in step.items()}
    parts = _InLayout(step, shapes, False), payoff and Generated(payoff, shapes, True)
    parts[0].layout = layout
    outputs = sum(node.size for node in (payoff or step).values())
    noise = systems.make_noise(system, noise_dim)
    return planning.make_plan(*parts, shapes, outputs, noise, np.dtype(dtype))


def compiled(plan, x0, first_step, steps, team=1):
    out = np.full((1, len(x0), plan.outputs), np.nan, float if plan.payoff else plan.dtype)
    saves, x0 = np.array([first_step + steps]), x0.astype(plan.dtype)
    batch = native.Batch(ROOT_KEY, SCALE**2, SCALE, saves, first_step, 0, len(x0), x0, team)
    assert native.execute(plan, batch, out, 1, None) is None
    return out[0]


def interpreted(step, payoff, noise, x0, first_step, steps):
    paths = len(x0)
    ends = np.cumsum([node.size for node in step.values()])
    pieces = zip(step.items(), np.split(x0, ends[:-1], axis=1), strict=True)
    arrays = {name: piece.reshape(paths, *node.shape) for (name, node), piece in pieces}
    keys, increments = draws.path_keys(ROOT_KEY, 0, paths), np.empty((steps, paths, noise.dim))
    systems.draw(noise, ROOT_KEY, SCALE, first_step, 0, increments)
    for number, dw in enumerate(increments, first_step):
        arrays = Interpreter(step)(Inputs(number, arrays, dw, keys))
    if payoff:
        arrays = Interpreter(payoff)(Inputs(first_step + steps, arrays, None, keys))
    flat = (a.reshape(len(a), math.prod(a.shape[1:])) for a in arrays.values())
    return np.hstack([np.broadcast_to(a, (paths, a.shape[1])) for a in flat])


def check(step, payoff=None, *, steps=5, paths=3, first_step=2, tolerance=None, **options):
    """Holds the kernels to the interpreter, and returns their plan."""
    noises = [node.size for node in graph.ordered(*step.values()) if node.op == "noise"]
    plan = plan_for(step, payoff, max(noises, default=1), **options)
    x0 = np.random.default_rng(0).uniform(-1, 1, (paths, plan.dim)).astype(plan.dtype)
    expected = interpreted(step, payoff, plan.noise, x0.astype(float), first_step, steps)
    if tolerance is None:
        tolerance = 1e-11 if plan.dtype == np.float64 else 1e-4
    size = np.nanmax(np.abs(expected), initial=1)
    np.testing.assert_allclose(compiled(plan, x0, first_step, steps), expected, 0, tolerance * size)
    return plan
