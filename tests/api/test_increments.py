import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cyem
from cyem._kernels import scalar
from cyem._streams import systems
from tests import reference

FINITE = [system for system in cyem.SYSTEMS if system not in ("gaussian", "four-point")]


def theta(k):
    return 2 if k % 2 == 0 else ((k - 1) & (1 - k)).bit_length() + 1


def test_example_2_1():
    assert [cyem.odd_ordered_map(k) for k in (1, 2, 3, 4)] == [0b1, 0b10, 0b111, 0b100]


def test_theorem_2_4_exhaustively():
    count = 2**21
    masks = cyem.odd_ordered_map(np.arange(1, count + 1))
    factors = np.array([1] + [1 | 1 << theta(k) - 1 for k in range(2, count + 1)])
    np.testing.assert_array_equal(masks, np.bitwise_xor.accumulate(factors))
    for order in range(1, 23):
        sets = np.arange(2**order)
        odd_sets = sets[np.bitwise_count(sets) % 2 == 1]
        np.testing.assert_array_equal(np.sort(masks[: 2 ** (order - 1)]), odd_sets)


@given(
    st.integers(2, 63).flatmap(
        lambda order: st.tuples(st.just(order), st.integers(2, 2 ** (order - 1)))
    )
)
def test_theorem_2_4_up_to_order_63(pair):
    order, k = pair
    mask = cyem.odd_ordered_map(k)
    assert mask == cyem.odd_ordered_map(k - 1) ^ 1 ^ 1 << theta(k) - 1
    assert mask < 2**order
    assert mask.bit_count() % 2 == 1
    # It has an inverse, so it is one to one, and by counting onto.
    decoded = 0
    for shift in range(order):
        decoded ^= mask >> shift
    assert decoded == 2 * k - 1


@pytest.mark.parametrize("k", [0, -1, 2**62 + 1, 2**80, 1.5, "3", [1, 0], [1.5], [2**70], True])
def test_odd_ordered_map_refuses(k):
    with pytest.raises((ValueError, TypeError), match="k must"):
        cyem.odd_ordered_map(k)


@pytest.mark.parametrize("order", range(1, 13))
def test_bitmask_order_is_a_bijection_but_not_odd_ordered(order):
    masks = np.empty(2 ** (order - 1), np.uint64)
    scalar.masks_by_size(order, 0, masks)
    assert masks.tolist() == list(reference.odd_sets_by_size(order))
    assert sorted(masks.tolist()) == [m for m in range(2**order) if m.bit_count() % 2]
    is_odd_ordered = all(masks[: 2 ** (k - 1)].max() < 2**k for k in range(1, order + 1))
    assert is_odd_ordered == (order < 4)


@pytest.mark.parametrize("system", FINITE)
@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5, 8, 11, 16, 33, 70])
def test_moment_conditions_hold_exactly(system, dim):
    dim = min(dim, 13) if system == "rademacher" else dim
    atoms = cyem.atoms(system, dim)
    height = np.abs(atoms).max()
    signs = atoms / height  # whole numbers, so the sums below are exact
    assert set(np.unique(signs)) <= {-1, 0, 1}
    assert not signs.sum(axis=0).any()
    np.testing.assert_array_equal(signs.T @ signs * round(height**2), len(atoms) * np.eye(dim))
    assert not any(((signs.T * column) @ signs).any() for column in signs.T)


@pytest.mark.parametrize(("dim", "order"), [(1, 1), (2, 2), (3, 3), (32, 6), (40, 7), (256, 9)])
def test_the_order_is_minimal(dim, order):
    assert cyem.theory.order(dim) == order
    assert {len(cyem.atoms(s, dim)) for s in ("haar", "walsh", "walsh-bitmask")} == {2**order}


@pytest.mark.parametrize("dim", [5, 8, 13, 16, 19])
def test_any_five_bch_coordinates_are_independent(dim):
    bits = (cyem.atoms("walsh-bch", dim) < 0).astype(int)
    for five in itertools.combinations(range(dim), 5):
        counts = np.bincount(bits[:, five] @ [1, 2, 4, 8, 16], minlength=32)
        assert counts.min() == counts.max()


@pytest.mark.parametrize("degree", range(1, 49))
def test_field_polynomials_are_irreducible(degree):
    # Ben-Or: a factor of degree i would also divide x^(2^i) - x.
    modulus, power = systems.field_polynomial(degree), 2
    assert modulus.bit_length() == degree + 1
    for _ in range(degree // 2):
        power = reference.field_product(power, power, modulus)
        a, b = modulus, power ^ 2
        while b:
            a, b = b, reference.polynomial_remainder(a, b)
        assert a == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cyem.atoms("gaussian", 2), "no atoms"),
        (lambda: cyem.atoms("rademacher", 10**9), "needs .* of memory"),
        (lambda: cyem.atoms("walsh", 0), "dim must"),
        (
            lambda: cyem.increments("walsh", 10**6, steps=10**6, paths=10**6, seed=0),
            "steps=.*needs",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
