"""The compiled systems against their definitions, one integer at a time."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cyem
from cyem import _kernels
from cyem._streams import systems
from tests import reference
from tests.reference import splitmix


def defined_increment(system, dim, key, coordinates):
    order = (dim - 1).bit_length() + 1
    if system == "gaussian":
        return [defined_normal(key, j) for j in coordinates]
    if system == "haar":
        u = key % 2**order + 1
        height = 2 ** ((order - 1) / 2)
        return [height * ((u == 2 * j + 1) - (u == 2 * j + 2)) for j in coordinates]
    if system == "four-point":
        signs = defined_increment("rademacher", dim, key, coordinates)
        return [
            sign * defined_size(dim, key, j) for sign, j in zip(signs, coordinates, strict=True)
        ]
    if system == "rademacher":
        bits = [(splitmix(key, j // 64) if j >= 64 else key) >> j % 64 & 1 for j in coordinates]
    elif system == "walsh":
        bits = [(key & ((2 * j + 1) ^ j)).bit_count() for j in coordinates]
    elif system == "walsh-bitmask":
        masks = list(itertools.islice(reference.odd_sets_by_size(order), max(coordinates) + 1))
        bits = [(key & masks[j]).bit_count() for j in coordinates]
    else:
        k = max(1, order - 1)
        modulus = systems.field_polynomial(k)
        u1, u2 = (key >> 1) % 2**k, (splitmix(key, 0) if k > 31 else key >> k + 1) % 2**k
        cubes = [
            reference.field_product(reference.field_product(j, j, modulus), j, modulus)
            for j in coordinates
        ]
        bits = [
            key + (u1 & j).bit_count() + (u2 & c).bit_count()
            for j, c in zip(coordinates, cubes, strict=True)
        ]
    return [1 - 2 * (bit % 2) for bit in bits]


def defined_size(dim, key, j):
    a, b = (splitmix(key, 2**48 + 2 * (j // 64) + n) for n in (0, 1))
    if dim <= 32:
        a, b = (key >> 21, key >> 42) if dim <= 21 else (a, a >> 32)
    return math.sqrt(1 + math.sqrt(6) if (a & b) >> j % 64 & 1 else 1 - math.sqrt(2 / 3))


def defined_normal(key, j):
    first, second = splitmix(key, j // 2 * 2), splitmix(key, j // 2 * 2 + 1)
    radius = math.sqrt(-2 * math.log(((first >> 12) + 0.5) / 2**52)) * (1 - 2 * (second & 1))
    angle = ((second >> 12) / 2**52 - 0.5) * math.pi / 2
    return radius * (math.cos, math.sin)[(j ^ second >> 1) & 1](angle)


def expand(noise, key, first_word, count):
    out = np.empty((1, count))
    _kernels.engine().expand(noise, np.array([key], dtype=np.uint64), first_word, 1.0, out)
    return out[0]


def test_splitmix_gives_its_published_answers():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert [splitmix(1234567, i) for i in range(4)] == published
    signs = expand(systems.make_noise("rademacher", 256), 1234567, 0, 256)
    assert np.packbits(signs < 0, bitorder="little").view(np.uint64).tolist()[1:] == published[1:]


# For seed 7: a sum over all the increments, and the last three of path 1234.
SMALL, LARGE = 0.4283729905961322, 1.8572802003960462
NET_ANSWERS = {
    ("walsh", "rademacher", 3, 5): (137.44253881060553, [-1, -1, 1]),
    ("walsh", "rademacher", 70, 40): (-2303.8283180879744, [-1, 1, -1]),
    ("walsh", "four-point", 3, 5): (-4.268805015561824, [-SMALL, SMALL, SMALL]),
    ("walsh", "four-point", 70, 40): (-531.3786427458449, [SMALL, -LARGE, -LARGE]),
    ("sobol", "gaussian", 3, 5): (-187.5940531598542, [1.5529715221, 0.0785817652, -0.0638724214]),
    ("sobol", "gaussian", 70, 40): (415.893385491, [0.1397936775, -0.9227473585, 0.8261411139]),
}


@pytest.mark.parametrize(("sampling", "system", "dim", "steps"), NET_ANSWERS)
def test_nets_give_their_recorded_answers(sampling, system, dim, steps, level):
    sizes = {"steps": steps, "t_end": steps, "paths": 2048}
    found = cyem.increments(system, dim, seed=7, sampling=sampling, **sizes)
    total, last = NET_ANSWERS[sampling, system, dim, steps]
    assert np.cos(np.arange(found.size)) @ found.ravel() == pytest.approx(total, abs=1e-7)
    np.testing.assert_allclose(found[-1, 1234, -3:], last, rtol=0, atol=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 21, 22, 32, 33, 64, 65, 600, 4099, 9000])
@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_increments_follow_the_documented_stream(system, dim, level):
    label = (cyem.SYSTEMS.index(system), 0, 0, dim)
    root = int(np.random.SeedSequence(7, spawn_key=label).generate_state(1, np.uint64)[0])
    found = cyem.increments(system, dim, steps=4, paths=3, t_end=4.0, seed=7)
    for step, path in ((0, 0), (3, 2)):
        key = splitmix(splitmix(root, path), step)
        expected = defined_increment(system, dim, key, range(dim))
        np.testing.assert_allclose(found[step, path], expected, rtol=2e-15, atol=0)


@settings(max_examples=120)
@given(
    system=st.sampled_from(["gaussian", "haar", "walsh", "walsh-bch", "rademacher", "four-point"]),
    bits=st.integers(13, 48),
    key=st.integers(0, 2**64 - 1),
    place=st.integers(0, 2**64),
)
def test_any_stretch_of_a_huge_increment_can_be_made_alone(system, bits, key, place):
    word = place % (2**bits // 64 - 2)
    if system == "haar":
        word = min(key % 2 ** (bits + 1) // 128, 2**bits // 64 - 3)
    expected = defined_increment(system, 2**bits, key, range(64 * word, 64 * word + 130))
    found = expand(systems.make_noise(system, 2**bits), key, word, 130)
    np.testing.assert_allclose(found, expected, rtol=2e-15, atol=0)


def test_bitmask_signs_are_the_same_without_their_table():
    noise, key = systems.make_noise("walsh-bitmask", 20_000), 0x1234_5678_9ABC
    for word, count in ((0, 20_000), (100, 5000)):
        walked = expand(noise._replace(table=None), key, word, count)
        np.testing.assert_array_equal(walked, expand(noise, key, word, count))


def test_gaussian_moments_tails_and_independence(level):
    z = cyem.increments("gaussian", 100, steps=10, paths=4000, t_end=10.0, seed=0)
    flat, root_count = z.ravel(), math.sqrt(z.size)
    for power in range(1, 9):
        spread = math.sqrt(stats.norm.moment(2 * power) - stats.norm.moment(power) ** 2)
        assert abs(np.mean(flat**power) - stats.norm.moment(power)) < 4 * spread / root_count
    for threshold, side in itertools.product((1, 2, 3, 4), (1, -1)):
        expected = z.size * stats.norm.sf(threshold)
        assert abs(np.sum(side * flat > threshold) - expected) < 4 * math.sqrt(expected)
    assert stats.kstest(flat, "norm").pvalue > 1e-4
    for axis in range(3):
        other = np.roll(z, 1, axis)
        assert abs(np.mean(z * other)) < 4 / root_count
        assert abs(np.mean((z**2 - 1) * (other**2 - 1))) < 4 * 2 / root_count


@pytest.mark.parametrize("system", cyem.SYSTEMS)
def test_a_path_does_not_depend_on_how_many_are_drawn(system):
    many = cyem.increments(system, 70, steps=9, paths=20, t_end=9.0, seed=1)
    few = cyem.increments(system, 70, steps=4, paths=3, t_end=4.0, seed=1)
    np.testing.assert_array_equal(few, many[:4, :3])
    assert not np.array_equal(
        many, cyem.increments(system, 70, steps=9, paths=20, t_end=9.0, seed=2)
    )
