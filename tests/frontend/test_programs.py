"""Random functions with loops and branches, against the same functions on plain arrays."""

import math
import types

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from cyem._frontend.limits import Loops
from cyem._ir.nodes import Untraceable
from tests.frontend.interpreted import assert_traces, evaluated, states, traced

NAMES = st.sampled_from(["a", "b", "k"])
INDICES = st.sampled_from(["0", "2", "-1", "i", "i - 1", "(i + j) % 4", "j"])
ITEMS = st.builds("{}[{}]".format, st.sampled_from(["x", "x", "out", "items", "BUFFER"]), INDICES)
ATOMS = st.one_of(NAMES, ITEMS, st.sampled_from(["t", "1", "0.5", "i", "LEVELS[int(3 * t)]"]))


def formatted(patterns, *parts):
    return st.builds(str.format, st.sampled_from(patterns), *parts)


def numbers(inner):
    return formatted(
        [
            "({} + {})",
            "({} - 0.3 * {})",
            "math.sin({} * {})",
            "max({}, {})",
            "min({}, {}, 0.7)",
            "abs({})",
            "({0} if {1} > 0.11 else -{0})",
            "sum(v for v in x if v > {} + 0.013)",
            "clamped({})",
        ],
        inner,
        inner,
    )


NUMBERS = st.recursive(ATOMS, numbers, max_leaves=3)
TESTS = st.recursive(
    formatted(
        ["{} > {} + 0.017", "{} < 0.23", "t < 0.4", "i == 1", "-0.6 < {} < 0.9"], ATOMS, ATOMS
    ),
    lambda inner: formatted(["({} and {})", "({} or {})", "(not {})"], inner, inner),
    max_leaves=3,
)
SIMPLE = st.one_of(
    formatted(["{} = {}", "{} += {}"], st.one_of(NAMES, ITEMS), NUMBERS),
    formatted(["out[1:] = x[:-1] * {}", "extra.append({})", "out = out + {}"], NUMBERS),
    st.sampled_from(
        [
            "k += 1",
            "a, b = b, a",
            "out, x = x, out",
            "items = items[::-1]",
            "label = 'up'",
            "label = None",
            "k += label == 'up'",
            "a = x[: 1 + (label is None)].sum()",
            "STORE.value = a",
            "b += STORE.value",
            "a = x[int(b > 0.3)]",
            "assert a < 2.5",
        ]
    ),
)


def indented(lines):
    return ["    " + line for line in lines]


@st.composite
def blocks(draw, depth=0, loops=0):
    lines = []
    for _ in range(draw(st.integers(1, 3))):
        kind = draw(st.sampled_from(["simple", "if", "if", "for", "while", "exit", "try"]))
        if kind == "simple" or depth == 2 or (kind in ("for", "while") and loops == 2):
            lines.append(draw(SIMPLE))
        elif kind == "exit":
            exits = ["return out + a", "return x * b", *["break", "continue"] * (2 * loops)]
            lines += [f"if {draw(TESTS)}:", f"    {draw(st.sampled_from(exits))}"]
        elif kind == "if":
            for head in ["if {}:", *draw(st.sampled_from([[], ["else:"], ["elif {}:", "else:"]]))]:
                lines += [head.format(draw(TESTS)), *indented(draw(blocks(depth + 1, loops)))]
        elif kind == "try":
            lines += ["try:", f"    a = math.sqrt({draw(ATOMS)} - 0.013)", "except ValueError:"]
            lines += indented(draw(blocks(depth + 1, loops)))
        else:
            name, count = "ij"[loops], f"count{loops}"
            head = [f"for {name} in range(3):"]
            if kind == "while":
                head = [f"{count} = 0", f"while {count} < 3:", f"    {name} = {count}"]
                head.append(f"    {count} += 1")
            lines += [*head, *indented(draw(blocks(depth + 1, loops + 1)))]
    return lines


def clamped(value):
    if value > 0.8:
        return 0.8
    return value if value > -0.8 else -0.8


def function_of(lines):
    start = [
        "a, b, k, i, j = x[0], 0.25, 0, 0, 1",
        "out, items, extra = np.zeros(4), [0.0, 1.0, x[1], t], []",
        "BUFFER[:], STORE.value, label = 0.5, 1, 'down'",
    ]
    end = "return out + np.array(items) * a + b + k + sum(extra) + len(extra) + BUFFER * x"
    scope = {"np": np, "math": math, "clamped": clamped, "STORE": types.SimpleNamespace()}
    scope |= {"BUFFER": np.zeros(4), "LEVELS": [0.3, -1.0, 2.0, 0.0]}
    exec("\n".join(["def function(t, x):", *indented([*start, *lines, end])]), scope)
    return scope["function"]


def fails(function, t, x):
    try:
        function(t, x)
    except AssertionError:
        return True
    return False


@settings(max_examples=25, phases=[Phase.generate])  # shrinking one takes minutes
@given(blocks())
def test_loops_and_branches_are_traced_exactly(lines):
    function = function_of(lines)
    try:
        assert_traces(function, (4,), steps=4, at=[0, 3], errors=AssertionError, count=12)
    except Untraceable:  # which is right only if some step fails whatever the state
        assert any(all(fails(function, k / 4, x) for x in states((4,))) for k in range(4))


def test_a_loop_that_is_cut_gives_the_true_result_or_nan():
    is_traced = []

    @settings(max_examples=15, phases=[Phase.generate])
    @given(blocks(1, 1), blocks(1), st.sampled_from([1, 2, 5]))
    def check(body, after, rounds):
        loop = ["left = 3 * x[3]", "while left > 0:", *indented(["left -= 1", *body])]
        function, x = function_of([*loop, *after]), states((4,))
        try:
            found = evaluated(traced(function, (4,), 4, Loops(rounds, are_cut=True)), 1, x)
        except (
            Untraceable
        ):  # an inner loop's counter now depends on the state, and may index a list
            is_traced.append(False)
            return
        is_traced.append(True)
        for state, result in zip(x, found, strict=True):
            if fails(function, 0.25, state.copy()):
                assert np.isnan(result).all()
            elif state[3] <= 0 or not np.isnan(result).all():
                np.testing.assert_allclose(result, function(0.25, state.copy()), 1e-11, 1e-12)

    check()
    assert np.mean(is_traced) >= 0.9
