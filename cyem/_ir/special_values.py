"""Finds an input that sits exactly where a branch changes, and checks the derivative there."""

import numpy as np

from cyem._ir import adjoint, discontinuities
from cyem._ir import nodes as graph
from cyem._ir.autodiff import pullback
from cyem._ir.interpret import Inputs, Interpreter
from cyem._ir.nodes import Graph

_DIFFERENCE_STEP = 1e-5  # relative: a central difference then has some ten digits
_TOLERANCE = 1e-3  # which a one-sided difference also meets


def has_wrong_derivative(results: Graph, samples: Inputs, name: str, only_isolated: bool) -> bool:
    """Whether a branch that the array `name` only just takes gives another derivative.

    With `only_isolated`, only a branch that is left on both sides counts. A side on which the
    results are not finite is outside the model's domain, and the other side decides.
    """
    value, rng = samples.arrays[name], np.random.default_rng(0)
    direction = np.where(value[:1], abs(value[:1]), 1) * rng.uniform(0.5, 1, value[:1].shape)

    def moved(share: float) -> Inputs:
        return samples._replace(arrays={**samples.arrays, name: value + share * direction})

    others = adjoint.arrays_read(results)
    on_paths = adjoint.moved_by(results, {each for each in others if not each.startswith("args[")})
    switches = discontinuities.switches(results, lambda node: node.detail == name)
    switches = [n for n in switches if n.is_bool and (only_isolated or n not in on_paths)]
    sides = Interpreter({str(number): node for number, node in enumerate(switches)})
    below, here, above = (sides(moved(share * 1e-9)) for share in (-1, 0, 1))
    join = np.logical_and if only_isolated else np.logical_or
    if not any(join(below[n] != here[n], above[n] != here[n]).any() for n in here):
        return False
    array = graph.state(name, value.shape[1:])
    results = adjoint.with_arrays(results, {name: array})
    weights = {n: rng.uniform(0.5, 1, node.shape) for n, node in results.items() if n != name}
    if only_isolated:
        weights[name] = rng.uniform(0.5, 1, array.shape)
    pairs = [(results[n], graph.constant(weight)) for n, weight in weights.items()]
    (cotangent,) = pullback(pairs, [array])

    def summed(arrays: Graph, factors: dict[str, np.ndarray], inputs: Inputs) -> np.ndarray:
        values = Interpreter(arrays)(inputs)
        parts = (values[n] * factor for n, factor in factors.items())
        return np.asarray(sum(part.reshape(len(part), -1).sum(axis=1) for part in parts))

    exact = 0.0 if cotangent is None else summed({"": cotangent}, {"": direction[0]}, samples)
    low, middle, high = (
        summed(results, weights, moved(share * _DIFFERENCE_STEP)) for share in (-1, 0, 1)
    )
    left, right = (middle - low) / _DIFFERENCE_STEP, (high - middle) / _DIFFERENCE_STEP
    central = np.where(
        np.isfinite(left), np.where(np.isfinite(right), (left + right) / 2, left), right
    )
    # The state's own part of a step, a derivative of 1, must not hide an error in the rest.
    size = np.abs(central - (np.sum(weights[name] * direction[0]) if only_isolated else 0.0))
    return bool((np.abs(central - exact) > _TOLERANCE * size + 1e-9 * np.abs(middle)).any())
