"""What cannot be traced is declined soon, with its cause."""

import itertools

import numpy as np
import pytest
from scipy.optimize import fsolve

from cyem._frontend import limits
from cyem._ir.nodes import Untraceable
from tests.frontend.interpreted import traced

W = np.linspace(-1, 2, 6)


def endless(t, x):
    while x[0] > 1:
        x[0] /= 2
    return x


def halved(t, x):
    return halved(t, x / 2) if x[0] > 1 else x


def spins(t, x):
    while x[0] > 100:
        pass
    return x


def counts_for_ever(t, x):
    for n in itertools.count():
        if n < 0:
            return x


def pairs(t, x):
    return [sum(x[i % 6] * x[j % 6] for j in range(i, 2000)) for i in range(2000)]


def writes_a_file(t, x):
    if x[0] > 100:
        np.savetxt("never.txt", W)
    return x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (endless, r"a while loop.*for loop.*test_limits.py, line \d+"),
        (halved, "nested over 64 deep"),
        (spins, "a while loop"),
        (lambda t, x: fsolve(lambda u: u**3 - x[0], 1), "scipy's fsolve on the state"),
        (writes_a_file, r"savetxt.*line \d+: np.savetxt"),
        (lambda t, x: x[: int(x[0])].sum(), r"depends on the state.*line \d+"),
        (lambda t, x: x if x[0] > 0 else np.diag(x), r"shapes \(6,\) and \(6, 6\)"),
    ],
)
def test_what_cannot_be_traced_is_declined_with_its_cause(function, message):
    with pytest.raises(Untraceable, match=message):
        traced(function)


@pytest.mark.parametrize("function", [pairs, counts_for_ever])
def test_operations_and_plain_python_are_counted(function, monkeypatch):
    monkeypatch.setattr(limits, "OPERATIONS", 1000)
    with pytest.raises(Untraceable, match="more than 1,000 operations"):
        traced(function)
