"""Plain Python and NumPy versions of what the library compiles, written from the definitions."""

import itertools

import numpy as np
import scipy.sparse

import cyem
from cyem._analysis.backends import choose
from cyem._analysis.discretise import discretise
from cyem._frontend.program import Program
from cyem._model.checked_request import check_request
from cyem._montecarlo.resolve_options import with_scheme_needs

WORD = 2**64 - 1


def splitmix(seed, index):
    z = (seed + (index + 1) * 0x9E3779B97F4A7C15) & WORD
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & WORD
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & WORD
    return z ^ z >> 31


def odd_sets_by_size(order):
    for size in range(1, order + 1, 2):
        yield from sorted(
            sum(1 << i for i in s) for s in itertools.combinations(range(order), size)
        )


def polynomial_remainder(a, modulus):
    while a.bit_length() >= modulus.bit_length():
        a ^= modulus << (a.bit_length() - modulus.bit_length())
    return a


def field_product(a, b, modulus):
    product = 0
    for i in range(b.bit_length()):
        product ^= (b >> i & 1) * (a << i)
    return polynomial_remainder(product, modulus)


def euler(sde, *, steps, paths, seed, system="rademacher", t_end=1.0, noise_dim=None, sign=1):
    """The states after every step, from step 0, by calling the SDE's own functions."""
    h, count = t_end / steps, noise_dim or sde.noise_dim or sde.dim
    dw = sign * cyem.increments(system, count, steps=steps, paths=paths, t_end=t_end, seed=seed)
    states = np.empty((steps + 1, paths, sde.dim))
    states[0] = sde.x0

    def value(term, t, x):
        return term(t, x.copy()) if callable(term) else term

    for step, path in itertools.product(range(steps), range(paths)):
        t, x, w = step * t_end / steps, states[step, path], dw[step, path]
        new = x.copy()
        if sde.drift is not None:
            new += h * np.asarray(value(sde.drift, t, x))
        if sde.noise is not None:
            new += sde.noise(t, x.copy(), w.copy())
        elif sde.diffusion is not None:
            sigma = value(sde.diffusion, t, x)
            sigma = sigma if scipy.sparse.issparse(sigma) else np.asarray(sigma)
            new += sigma @ w if sigma.ndim == 2 else sigma * w
        states[step + 1, path] = new
    return states


def assert_close(found, expected, tolerance=1e-11):
    """Relative to the largest finite entry expected. Other entries must be the very same."""
    expected = np.asarray(expected)
    expected = expected.astype(np.result_type(expected, float))
    assert np.shape(found) == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)


def discretised(sde, f=None, **options):
    """The step and the payoff that a call would run."""
    request = check_request(cyem.simulate if f is None else cyem.sample, sde, f, options)
    program = Program(request)
    return discretise(program, with_scheme_needs(program, request, is_averaged=False))


def plan_for(sde, f=None, **options):
    """The kernels and the layout that a call would run."""
    return choose(discretised(sde, f, **options)).executable.plan


def assert_within(estimate, true, allowance=0.0):
    """Within four standard errors, and `allowance` for a bias that is known to be there."""
    assert np.all(np.abs(estimate.mean - true) <= 4 * estimate.stderr + allowance), (estimate, true)
