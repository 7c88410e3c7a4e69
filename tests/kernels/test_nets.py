"""The digital nets, against their definitions; and every layout, against NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri
from scipy.stats import qmc

import cyem
from cyem._runtime.sampler import RunSpec
from cyem._streams import nets, systems
from cyem._streams.nets import Design
from tests.kernels.test_blends import ring
from tests.reference import assert_close, euler, splitmix

PAIRS = [(sampling, system) for sampling, served in nets.SERVED.items() for system in served]


def unit_increments(sampling, system, dim, steps, paths, seed=0):
    options = {"steps": steps, "t_end": steps, "paths": paths, "seed": seed, "sampling": sampling}
    return cyem.increments(system, dim, **options)


def drawn(net, noise, steps, first, count):
    out = np.empty((steps, count, noise.dim))
    RunSpec(5, 1.0, 1.0, np.array([steps]), design=net).draw(noise, 0, first, out)
    return out


def net_words(table, points):
    chosen = points[:, None] >> np.arange(32, dtype=np.uint64) & 1
    return np.bitwise_xor.reduce(chosen[..., None].astype(table.dtype) * table, axis=1)


def bridge_matrix(lengths):
    """Rows are the unit Haar functions of the steps, coarsest first."""
    steps, roots = len(lengths), np.sqrt(lengths)
    rows = [roots]
    for level in reversed(range((steps - 1).bit_length())):
        for middle in range(2**level, steps, 2 ** (level + 1)):
            rows.append(np.zeros(steps))
            before, after = slice(middle - 2**level, middle), slice(middle, middle + 2**level)
            rows[-1][before] = roots[before] / lengths[before].sum()
            rows[-1][after] = -roots[after] / lengths[after].sum()
    return np.array(rows) / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize(("steps", "dim"), [(32, 1), (5, 6), (1, 32)])
def test_walsh_signs_cancel_up_to_degree_three_in_every_replicate(steps, dim):
    z = unit_increments("walsh", "rademacher", dim, steps, 32 * 64)
    for signs in z.transpose(1, 0, 2).reshape(32, 64, steps * dim):
        assert not signs.sum(axis=0).any()
        assert np.array_equal(signs.T @ signs, 64 * np.eye(steps * dim))
        assert not np.einsum("pa,pb,pc->abc", signs, signs, signs).any()


def test_four_point_replicates_have_exact_means_and_variances():
    z = unit_increments("walsh", "four-point", 2, 5, 32 * 64).reshape(5, 32, 64, 2)
    assert np.abs(z.mean(axis=2)).max() < 1e-15
    assert_close((z * z).mean(axis=2), np.ones((5, 32, 2)), 1e-14)


@settings(max_examples=60)
@given(st.integers(1, 3000), st.integers(1, 9), st.integers(0, 2**64 - 1))
def test_masks_stay_balanced_as_the_net_doubles(count, bits, key):
    masks = nets.walsh_masks(count, bits, key)
    for m in range(bits, 15):
        low = masks % 2**m
        assert low.all()
        assert np.bincount(low).max() <= -(-count // (2**m - 2 ** (m - bits)))
        if m > (2 * count).bit_length():
            assert np.bitwise_and.reduce(low)


def test_unscrambled_sobol_points_are_scipys():
    numbers, order = nets.direction_numbers(4096), np.arange(64, dtype=np.uint64)
    expected = qmc.Sobol(4096, scramble=False, bits=32).random(64)
    assert np.array_equal(net_words(numbers, order ^ order >> 1) / 2**32, expected)  # Gray's order
    # SciPy's point 2^k - 1 is one row of the table, which shows the recurrence too.
    for row in (8, 13, 17):
        far = qmc.Sobol(70, scramble=False, bits=32).fast_forward(2 ** (row + 1) - 1).random(1)
        assert np.array_equal(numbers[row, :70] / 2**32, far[0])


@pytest.mark.parametrize(("dim", "steps"), [(1, 1), (1, 13), (3, 32), (70, 5)])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_sobol_increments_are_a_bridge_of_the_nets_normals(level, dim, steps, is_uneven):
    lengths = 1 + is_uneven * np.arange(steps) ** 2.0
    noise, paths = systems.make_noise("gaussian", dim), np.arange(3, 403, dtype=np.uint64)
    net = nets.make_net("sobol", Design(3, 4), noise, 5, steps, lengths if is_uneven else None)
    keys = [splitmix(net.key, replicate) for replicate in range(3)]
    shifts = np.array([[splitmix(key, e) for e in range(steps * dim)] for key in keys], np.uint64)
    words = net_words(net.table[:, : steps * dim], paths // 48 * 16 + paths % 16)
    nodes = ndtri((((words ^ shifts[paths // 16 % 3]) >> 12) + 0.5) / 2**52)
    expected = np.einsum("ns,pnj->spj", bridge_matrix(lengths), nodes.reshape(-1, steps, dim))
    assert_close(drawn(net, noise, steps, 3, len(paths)), expected)


def test_the_bridge_serves_more_noises_than_a_span():
    dim, noise = 4200, systems.make_noise("gaussian", 4200)
    net = nets.make_net("sobol", Design(1, 4), noise, 5, 3)
    shifts = np.array([splitmix(splitmix(net.key, 0), e) for e in range(3 * dim)], np.uint64)
    words = net_words(net.table[:, : 3 * dim], np.arange(4, dtype=np.uint64))
    nodes = ndtri((((words ^ shifts) >> 12) + 0.5) / 2**52).reshape(4, 3, dim)
    expected = np.einsum("ns,pnj->spj", bridge_matrix(np.ones(3)), nodes)
    assert_close(drawn(net, noise, 3, 0, 4), expected)


def test_the_normal_quantile_is_accurate_far_into_both_tails(level):
    noise = systems.make_noise("gaussian", 4096)
    net = nets.make_net("sobol", Design(1, 4), noise, 5, 1)
    cells = np.geomspace(1, 2**51, 2048).astype(np.uint64) - 1
    cells = np.concatenate([cells, 2**52 - 1 - cells])
    shifts = np.array([splitmix(splitmix(net.key, 0), e) for e in range(4096)], np.uint64)
    net.table[0, :4096] = shifts ^ cells << 12
    found = drawn(net, noise, 1, 1, 1).ravel()
    np.testing.assert_allclose(found, ndtri((cells + 0.5) / 2**52), rtol=1e-11, atol=1e-15)


def test_scrambled_points_are_stratified_after_each_doubling():
    noise = systems.make_noise("gaussian", 40)
    z = drawn(nets.make_net("sobol", Design(2, 3), noise, 5, 1), noise, 1, 0, 512)[0]
    second = z.reshape(-1, 2, 8, 40)[:, 1].reshape(-1, 40)
    for count in (8, 16, 256):
        cells = np.searchsorted(ndtri(np.arange(1, count) / count), second[:count])
        assert (np.arange(count) == np.sort(cells, axis=0).T).all()


@pytest.mark.parametrize(("sampling", "system"), PAIRS)
def test_one_path_has_the_law_of_an_independent_one(sampling, system):
    noise, count = systems.make_noise(system, 2), 1500
    net = nets.make_net(sampling, Design(count, 1), noise, 5, 3)
    z = drawn(net, noise, 3, 0, 2 * count)[:, 1::2].transpose(1, 0, 2).reshape(count, 6)
    terms = np.hstack([np.ones((count, 1)), z, (z * z - 1)[:, np.ptp(z * z, axis=0) > 0.1]])
    for a, b in itertools.combinations(terms.T, 2):
        assert abs(np.mean(a * b)) < 4.5 * np.std(a * b) / count**0.5


@pytest.mark.parametrize("noises", [33, 4500])
def test_each_of_many_noises_has_sobols_points_in_an_order_of_its_own(noises):
    numbers = nets.blocked_numbers(5, noises)
    for bits in (3, 6):
        points = net_words(numbers, np.arange(2**bits, dtype=np.uint64)).reshape(-1, 5, noises)
        expected = qmc.Sobol(5, scramble=False, bits=32).random_base2(bits)
        for noise in (0, 1, noises - 1):
            own = points[..., noise] / 2**32
            assert np.array_equal(np.unique(own, axis=0), np.unique(expected, axis=0))
    assert np.unique(nets.blocked_numbers(64, 200), axis=1).shape[1] == 64 * 200
    assert np.unique(numbers, axis=1).shape[1] == 5 * noises


@pytest.mark.parametrize(
    ("dim", "steps", "served"),
    [(9, 500, 4095), (40, 70, 2560), (9000, 9, 63000), (33000, 1, 2**15)],
)
def test_draws_past_the_sobol_table_are_independent_normals(dim, steps, served):
    z = unit_increments("sobol", "gaussian", dim, steps, 32)
    nodes = np.einsum("ns,spj->pnj", bridge_matrix(np.ones(steps)), z).reshape(32, -1)[:, served:]
    assert len(np.unique(nodes)) == nodes.size
    assert abs(nodes.var() - 1) < 4.5 * (2 / nodes.size) ** 0.5


@pytest.mark.parametrize(("sampling", "system"), [PAIRS[1], PAIRS[3], PAIRS[4]])
@pytest.mark.parametrize(("dim", "steps"), [(1, 37), (70, 33), (4200, 3), (2, None)])
def test_a_coarse_step_is_the_sum_of_two_fine_ones(sampling, system, dim, steps):
    count, runs = steps or 520, []
    for merge in (2, 1):
        noise, own = systems.make_noise(system, dim, merge), steps and 2 * steps // merge
        net = nets.make_net(sampling, Design(16, 2), noise, 5, own)
        runs.append(drawn(net, noise, 2 * count // merge, 1, 9))
    assert_close(runs[0], (runs[1][::2] + runs[1][1::2]) / 2**0.5)


@pytest.mark.parametrize(("sampling", "system"), PAIRS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_prebuilt_kernels_take_a_net_in_both_layouts(level, sampling, system, dtype):
    sizes = [
        (1, 150, 600),
        (2, 100, 2000),
        (3, 70, 300),
        (20, 37, 40),
        (130, 9, 270),
        (4200, 3, 9),
        (33000, 3, 3),
    ]
    for dim, steps, paths in sizes:
        options = {"steps": steps, "paths": paths, "seed": dim, "sampling": sampling}
        found = cyem.simulate(cyem.paper.case(3, dim)[0], system=system, dtype=dtype, **options)
        expected = cyem.increments(system, dim, **options).sum(axis=0)
        assert_close(found, expected, 1e-11 if dtype == np.float64 else 1e-5)


@pytest.mark.usefixtures("no_audit")
@pytest.mark.parametrize(("sampling", "system"), PAIRS[-2:])
@pytest.mark.parametrize("dim", [70, 33000])
def test_generated_kernels_take_a_net(monkeypatch, sampling, system, dim):
    options = {"steps": 5, "paths": 35, "seed": 0, "system": system}
    found = cyem.simulate(ring(dim), sampling=sampling, **options)
    plain = cyem.increments
    monkeypatch.setattr(cyem, "increments", lambda *a, **k: plain(*a, sampling=sampling, **k))
    assert_close(found, euler(ring(dim), **options)[-1])


def test_steps_past_the_walsh_table_are_the_paths_own(monkeypatch):
    monkeypatch.setattr(nets, "MOST_WALSH_WORDS", 1)
    options = {"steps": 40, "paths": 300, "seed": 0, "system": "rademacher"}
    dw = cyem.increments(dim=3, sampling="walsh", **options)
    assert np.array_equal(dw[16:], cyem.increments(dim=3, **options)[16:])
    assert_close(cyem.simulate(cyem.paper.case(3, 3)[0], sampling="walsh", **options), dw.sum(0))
    with pytest.raises(ValueError, match="at most 64 noises"):
        cyem.increments(dim=65, sampling="walsh", **options)
