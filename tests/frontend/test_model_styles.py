"""Each style of model runs unedited, and agrees with a plain loop on the same increments."""

import numpy as np
import pytest

import cyem
from benchmarks import model_styles
from tests.reference import assert_close

STEPS, PATHS = 24, 3
COMPILED = ["physics.soft_discs", "fields.lorenz_96", "chemistry.repeated_doses"]


def plain_loop(sde, t_end, dw):
    """Calls the model's own functions, one path at a time."""

    def value(term, t, x, *more):
        if not callable(term):
            return term
        x = x.copy() if np.ndim(sde.x0) else x[0]
        names = getattr(getattr(term, "__code__", None), "co_varnames", "tx")
        return np.array(
            term(*((x, t) if names[0] != "t" and names[0] != "self" else (t, x)), *more, *sde.args)
        )

    finals = []
    for path in range(PATHS):
        x = np.array(np.broadcast_to(sde.x0, sde.shape))
        for step in range(STEPS):
            t, w = step * t_end / STEPS, dw[step, path]
            if sde.noise:
                diffusion_term = value(sde.noise, t, x, w)
            else:
                sigma = value(sde.diffusion, t, x)
                diffusion_term = (
                    sigma @ w if np.ndim(sigma) > x.ndim else sigma * w.reshape(x.shape)
                )
            x = x + t_end / STEPS * value(sde.drift, t, x) + diffusion_term
        finals.append(x)
    return np.array(finals)


def check(name):
    entry = model_styles.MODELS[name]()
    options = {"steps": STEPS, "paths": PATHS, "seed": 0, "t_end": entry.t_end}
    dw = cyem.increments("gaussian", entry.noise_dim or entry.sde.dim, **options)
    expected = plain_loop(entry.sde, entry.t_end, dw)
    assert_close(model_styles.by_hand(entry, STEPS, PATHS, dw.__getitem__), expected, 1e-9)
    assert_close(cyem.simulate(entry.sde, system="gaussian", **options), expected, 1e-9)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # np.matrix
@pytest.mark.filterwarnings("ignore:steps=24 is unstable")  # only the arithmetic is compared
@pytest.mark.parametrize("name", model_styles.MODELS)
def test_a_model_is_traced(name, no_audit, no_compiler):
    with pytest.warns(cyem.PerformanceWarning, match="batched in NumPy") as caught:
        check(name)
    assert not any("the model uses" in str(each.message) for each in caught)


@pytest.mark.parametrize("name", COMPILED)
def test_a_model_compiles(name, no_audit):
    check(name)
