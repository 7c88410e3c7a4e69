"""Where a derivative along the paths would be wrong, the call says so."""

import math
import textwrap

import numpy as np
import pytest

import cyem

pytestmark = [
    pytest.mark.usefixtures("no_compiler"),
    pytest.mark.filterwarnings("ignore::cyem.PerformanceWarning"),
]

RUN = {"steps": 16, "paths": 64, "seed": 0, "system": "gaussian"}


def model(drift=None, diffusion=1.0, x0=(0.1, 0.2), **more):
    return cyem.SDE(np.array(x0), drift, diffusion, args={"k": 0.5}, **more)


def jumping(rate, size=lambda t, x, z, k: k * x * z, **more):
    return model(jumps=cyem.Jumps(rate, size), **more)


def branching(x, k):
    if x[0] > k:
        return x[0] - k
    return 0.0


class Counting:
    calls = 0

    def __call__(self, t, x):
        self.calls += 1
        return -x * self.calls


# The model, f, wrt, the trackers, and the cause.
WRONG = {
    "digital": (model(), lambda x: x[0] > 0.5, "x0", {}, "digital"),
    "distant digital": (model(), lambda x: 1.0 * (x[0] > 50), "x0", {}, "digital"),
    "rare rebate": (model(), lambda x: x[1] + 9 * (x[0] > 3.5), "x0", {}, "f has a jump"),
    "asset or nothing": (model(), lambda x, k: x[0] * (x[0] > k), "k", {}, "digital"),
    "gap": (model(), lambda x, k: np.where(x[0] > k, x[0], 0), "x0", {}, "f has a jump"),
    "friction": (model(lambda t, x: -np.sign(x)), np.sum, "x0", {}, "drift jumps with the state"),
    "regimes": (
        model(lambda t, x, k: -k * x, lambda t, x: np.where(x > 1, 0.5, 1)),
        np.sum,
        "k",
        {},
        "diffusion jumps",
    ),
    "switching time": (
        model(lambda t, x, k: np.where(t < k, x, -x)),
        np.sum,
        "k",
        {},
        "drift jumps with the parameter",
    ),
    "exit": (model(), lambda x: x[0], "x0", {"out": cyem.Exit(lambda t, x: 2 - x)}, "an Exit"),
    "earlier digital": (
        model(),
        lambda x, was: x[0] + was,
        "x0",
        {"was": cyem.At(0.25, lambda t, x: x[0] > 0)},
        "jumps with the state",
    ),
    "knock-out": (
        model(),
        lambda x, top: x[0] * (top < 1),
        "x0",
        {"top": cyem.Maximum(lambda t, x: x[0])},
        "f has a jump",
    ),
    "reset": (
        model(after_step=lambda t, x: np.where(x > 1, 0, x)),
        np.sum,
        "x0",
        {},
        "after_step jumps",
    ),
    "rate by state": (jumping(lambda t, x: 1 + x[0] ** 2), np.sum, "x0", {}, "jump rate"),
    "rate by parameter": (jumping(lambda t, x, k: k), np.sum, "k", {}, "jump rate"),
    "odds of a jump's size": (
        jumping(0.01, lambda t, x, z, k: np.where(z < k, 1, -1)),
        np.sum,
        "k",
        {},
        "jump size jumps with the parameter",
    ),
    "own state": (model(Counting()), np.sum, "x0", {}, "could not be traced"),
}
RIGHT = {
    "where": (model(), lambda x, k: np.where(x[0] > k, x[0] - k, 0), ["x0", "k"], {}),
    "if": (model(), branching, ["x0", "k"], {}),
    "root": (model(lambda t, x: np.where(x > 0, np.sqrt(x), 0)), np.sum, ["x0"], {}),
    "jump in time": (model(lambda t, x, k: np.where(t < 0.5, k * x, -x)), np.sum, ["k", "x0"], {}),
    "jump that k cannot move": (model(lambda t, x: -np.sign(x)), lambda x, k: k * x[0], ["k"], {}),
    "wrapped angle": (
        model(lambda t, x: np.sin(x[::-1] - x), after_step=lambda t, x: x % (2 * np.pi)),
        lambda x: np.cos(x).sum(),
        ["x0"],
        {},
    ),
    "jumps between walls": (jumping(3.0, reflect=(-1, 1)), np.sum, ["x0", "k"], {}),
    "rate that x0 cannot move": (jumping(lambda t, x, k: k + t), np.sum, ["x0"], {}),
    "out of reach": (
        model(None, lambda t, x: 0.2 * x),
        lambda x: np.where(x > 0, np.log(x), 0).sum(),
        ["x0"],
        {},
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_wrong_derivatives_are_refused(name):
    sde, f, wrt, track, cause = WRONG[name]
    with pytest.raises(ValueError, match=f"(?s){cause}.*central differences with one seed"):
        cyem.gradient(sde, f, wrt=wrt, track=track, **RUN)


@pytest.mark.parametrize("name", RIGHT)
def test_kinks_and_guards_are_accepted(name):
    sde, f, wrt, track = RIGHT[name]
    for found in cyem.gradient(sde, f, wrt=wrt, track=track, **RUN).values():
        assert np.isfinite(found.stderr).all()
        assert np.any(found.mean)


def test_the_code_in_the_message_gives_a_digitals_delta():
    sde, f = cyem.SDE(0.0, None, 1.0), lambda x: x[0] > 0
    with pytest.raises(ValueError, match="digital") as caught:
        cyem.gradient(sde, f, **RUN)
    names = {"sde": sde, "f": f, "e": 0.05, "options": {"steps": 1, "paths": 10**5}}
    exec(
        "import cyem, dataclasses\n"
        + textwrap.dedent(str(caught.value).split("\n\n", 1)[1].rsplit("\n\n", 1)[0]),
        names,
    )
    slopes = names["slopes"]
    assert abs(slopes.mean() - 1 / math.sqrt(2 * math.pi)) < 4 * slopes.std() / 10**2.5


@pytest.mark.parametrize(
    ("sde", "f", "wrt", "error", "message"),
    [
        (model(), lambda x: x, "x0", ValueError, "one real scalar"),
        (model(), np.sum, "kappa", ValueError, "not among 'x0', 'k'"),
        (model(), np.sum, [], ValueError, "at least one"),
        (model(), np.sum, 0, TypeError, "wrt must be"),
        (cyem.SDE(1.0, lambda t, x, a: a * x, args=(1,)), np.sum, "a", ValueError, "a dict"),
        (cyem.SDE(1.0, args={"a": "text"}), np.sum, "a", TypeError, "which wrt names"),
        (cyem.SDE(lambda rng, a: a, args={"a": 1.0}), np.sum, "a", ValueError, "x0 takes 'a'"),
        (model(), lambda x: np.log(x[0]), "x0", cyem.NonFiniteError, "f, or its derivative"),
        (model(lambda t, x: np.sqrt(x)), np.sum, "x0", cyem.NonFiniteError, "became NaN"),
    ],
)
def test_bad_input(sde, f, wrt, error, message):
    with pytest.raises(error, match=message):
        cyem.gradient(sde, f, wrt=wrt, **RUN)
