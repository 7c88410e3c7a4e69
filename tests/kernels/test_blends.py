"""Four-point increments, blends and merged steps, in every layout, against NumPy."""

import numpy as np
import pytest

import cyem
from cyem._analysis.backends import choose
from cyem._runtime.sampler import RunSpec, unreported
from cyem._streams import systems
from tests.kernels.test_streams import defined_increment
from tests.reference import assert_close, discretised, euler, splitmix


def ring(dim):
    def noise(t, x, dw):
        return 0.3 * (x * dw + np.roll(dw, 1)) + 0.1 * dw[2]

    x0 = np.linspace(0, 1, dim)
    return cyem.SDE(x0, lambda t, x: np.roll(x, -1) - x.mean(), noise=noise)


MODELS = {"ring": ring, "case 1": lambda d: cyem.paper.case(1, d)[0]}
MODELS["case 2"] = lambda d: cyem.paper.case(2, d)[0]
FORMS = [(70, np.float64), (70, np.float32), (16384 + 300, np.float64), (2100, np.float32)]


def test_four_point_atoms_have_a_gaussians_first_five_moments():
    atoms = cyem.atoms("four-point", 2)
    for p, moment in enumerate([1, 0, 1, 0, 3, 0]):
        assert np.mean(atoms[:, 0] ** p * atoms[:, 1] ** 2) == pytest.approx(moment, abs=1e-14)


@pytest.mark.parametrize("dim", [3, 21, 30, 100])
def test_four_point_sizes_and_signs_are_independent(dim):
    z = cyem.increments("four-point", dim, steps=1, paths=40_000, seed=0)[0]
    bits = np.hstack([np.sign(z), (z * z - 1) / 2**0.5])
    gaps = bits.T @ bits / len(z) - np.eye(2 * dim)
    assert np.abs(gaps).max() < 5.5 * 1.2 / len(z) ** 0.5


@pytest.mark.parametrize("name", systems.BLENDS)
def test_a_blend_follows_the_documented_stream(name):
    label = (100 + systems.BLENDS.index(name), 0, 0, 5)
    root = int(np.random.SeedSequence(7, spawn_key=label).generate_state(1, np.uint64)[0])
    found = cyem.increments(name, 5, steps=70, paths=2, t_end=70.0, seed=7)
    for step in range(70):
        system = name.partition("+")[0] if step % 31 else "gaussian"
        key = splitmix(splitmix(root, 1), step)
        assert_close(found[step, 1], defined_increment(system, 5, key, range(5)), 1e-14)


@pytest.mark.usefixtures("no_audit")
@pytest.mark.parametrize(("dim", "dtype"), FORMS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("system", systems.BLENDS)
def test_kernels_take_a_blend(system, model, dim, dtype):
    sde, options = MODELS[model](dim), {"steps": 70, "paths": 3, "seed": 0, "system": system}
    found = cyem.simulate(sde, dtype=dtype, save_at=[31 / 70, 1], **options)
    assert_close(found, euler(sde, **options)[[31, 70]], 1e-11 if dtype == np.float64 else 3e-5)


@pytest.mark.parametrize(("dim", "dtype"), [(1, np.float32), *FORMS])
@pytest.mark.parametrize("system", ["four-point+gaussian", "gaussian"])
@pytest.mark.parametrize("merge", [2, 16])
def test_a_merged_step_sums_the_fine_increments(merge, system, dim, dtype):
    sde, options = cyem.paper.case(3, dim)[0], {"seed": 0, "system": system, "dtype": dtype}
    found = discretised(sde, steps=40, **options)
    spec = RunSpec(systems.root_key(0, system, dim), 1 / 40, 40**-0.5, np.array([3, 40]))
    paths = 37 if dim < 100 else 1
    out, in_numpy = np.empty((2, paths, dim), dtype), np.empty((3, paths, dim))
    choose(found, merge).sampler.run(spec, 0, out, unreported)
    systems.draw(systems.make_noise(system, dim, merge), spec.root_key, spec.scale, 0, 0, in_numpy)
    fine = cyem.simulate(sde, steps=40 * merge, paths=paths, save_at=[3 / 40, 1], **options)
    assert_close(out, fine, 1e-12 if dtype == np.float64 else 1e-5)
    assert_close(in_numpy.sum(axis=0), fine[0], 1e-12 if dtype == np.float64 else 1e-5)
