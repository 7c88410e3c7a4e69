"""Writes random functions of statements, views and writes, and compares their traces with NumPy.

For a long run:  python -m tests.frontend.arrays.programs COUNT
"""

import collections
import random
import re
import sys
import warnings

import numpy as np

from cyem._frontend import arrays
from cyem._ir.nodes import Untraceable
from tests.frontend.arrays.harness import Intercepting, evaluated, trace

DIM, STEPS = 24, 4
# Quarters make ties common and sums exact, so that no comparison hangs on a rounding.
STATES = np.random.default_rng(0).integers(-12, 13, (3, DIM)) / 4

# A is any variable, S the one that S last stood for, N a number, I an index and T a dtype.
VIEWS = """
A[I]; A[I]; A[I, I]; A[I, ...]; A.T; A.reshape(-1); A.reshape(2, -1); A.reshape(-1, 3); A.ravel()
A.reshape(2, -1, 2); A.reshape(-1, 2, order="F"); np.flip(A); np.asarray(A); np.atleast_2d(A)
A.real
np.array_split(A, 3)[1]; np.split(A, [1, 3], -1)[1]; np.squeeze(A); np.swapaxes(A, 0, -1); A.imag; A
A.astype(T, copy=False); np.asarray(A, T); np.ascontiguousarray(A)
np.broadcast_to(A, (2, *A.shape))
A.diagonal(); np.rot90(A); A[None]; A.view(); A.conj(); A.ravel("K"); np.expand_dims(A, -1)
"""
VALUES = """
A + A; A - N; N - A; A * N; A * A; A / 4; A // 2; A % 3; A % -1.5; A**2; -A; +A; abs(A); ~A; A & A
A | A
A ^ A; A > N; A <= A; A == N; A != A; np.logical_and(A, A); np.maximum(A, N); np.minimum(A, A)
S + S
np.where(A > N, A, N); np.where(S, S, N); np.clip(A, -1, N); np.floor(A); np.sign(A); np.round(A)
round(A)
A.copy(); np.array(A); A.flatten(); A.astype(T); np.zeros_like(A); np.ones_like(A, T)
np.full_like(A, N)
A.sum(); A.sum(0); A.max(-1); A.any(); np.cumsum(A); np.argmax(A); np.diff(A); np.roll(A, 1, -1)
S @ S.T
np.sum([v > N for v in A]); sum(v > N for v in A); np.array([A, A]); np.array([A, N])
np.append(A, N)
np.concatenate([S, S[::-1]]); np.stack([S, S], -1); np.pad(A, 1); S[S > N].sum(); A[[0, -1, 0]]
A[:, [1, 0]]
A + 1j * N; S * (1j * S); np.outer(A, [1, 2]); np.sort(A); np.take(A, k % 2); S[(S > N).argmax()]
np.diag(A)
t; k; t * N; k * N; k // 2; k % 3; -k; (t >= 0.5) + (t >= 0.25); (t > 0) & (k < 3); ~(t > 0)
round(3 * t)
(t > 0) * A; A + k; A * t; k**2; 2 ** -1 * k; divmod(k, -2)[0]; abs(N - k); (k > 1) - (k > 2)
np.add(t > 0, k > 1)
"""
WRITES = """
A[I] = N; A[I] = A; A[I, I] = A; A[...] = A; A[I] += N; A[I] *= A; A += A; A -= N; A *= N; A //= 2
A |= A
S[S > N] = N; S[S > N] *= 2; S[S < 0] = -S[S < 0]; S[1:] = S[:-1]; S[::-1] = S; S[::2] += S[1::2]
S += S.T
S[[0, -1]] = S[[-1, 0]]; A[[0, 0, 1]] += N; S[0], S[-1] = S[-1], S[0]; A[k % 2] = N; A.fill(N)
A.flat[I] = N
np.add(A, N, out=A); np.maximum(S, N, out=S); np.multiply(S, 2, out=S, where=S > 0)
np.negative(A, A)
np.clip(S, -1, 1, out=S); np.copyto(A, A); np.add.at(A, [0, 0, -1], N); np.fill_diagonal(A, N)
A.sort(); A.real = N; A.imag += 1; np.cumsum(S, 0, out=S); A[I] = t; A[I] = k; A[I] = t > 0
for i in range(1, len(S)): S[i] += S[i - 1]
for i in range(len(S)): S[i] = S[i - 1] * 2 - i
for row in A: row += N
"""
FILLERS = {
    "N": ["0", "1", "-2", "3", "0.5", "-1.25", "True", "np.float64(2)", "np.int64(1)"],
    "I": [
        "0",
        "1",
        "-1",
        "2",
        ":",
        "1:",
        ":-1",
        "::2",
        "1::3",
        "::-1",
        "-2::-2",
        "1:3",
        ":0",
        "None",
    ],
    "T": ["float", "int", "bool", "complex"],
}


def _listed(text):
    return [item.strip() for item in text.replace("\n", ";").split(";") if item.strip()]


def source_of(lines, result):
    body = "".join(f"    {line}\n" for line in lines)
    return f"def f(k, x):\n    t = k / {STEPS}\n{body}    return {result}\n"


def function_of(source, namespace=np):
    names = {"np": namespace}
    exec(source, names)
    return names["f"]


def _runs(lines, names):
    """Whether NumPy runs it everywhere, with no warning and no value too large to be exact."""
    f = function_of(source_of(lines, f"[{', '.join(names)}]"))
    try:
        with warnings.catch_warnings(action="error"):
            values = [v for x in STATES for k in range(STEPS) for v in f(k, x.copy())]
            return all(np.size(v) <= 600 and np.all(abs(v + 0) < 2**14) for v in values)
    except Exception:
        return False


def program(rng, length):
    """Lines that NumPy runs, and the names of their variables."""
    lines, names = [], ["x"]
    for _ in range(6 * length):
        same = rng.choice(names)
        choices = {**FILLERS, "A": names + names[-2:], "S": [same]}
        kind = rng.choice([VIEWS, VALUES, WRITES])
        line = re.sub(
            r"(?<![\w.\"])[ASNIT]\b",
            lambda m, c=choices: rng.choice(c[m[0]]),
            rng.choice(_listed(kind)),
        )
        new = [] if kind is WRITES else [f"v{len(names)}"]
        line = f"{new[0]} = {line}" if new else line
        if _runs([*lines, line], names + new):
            lines, names = [*lines, line], names + new
        if len(lines) == length:
            break
    return lines, names


def check(lines, names):
    """Compares every variable's type, dtype, shape and values. Raises Untraceable if declined."""
    source = source_of(lines, f"[{', '.join(names)}]")
    real, seen = function_of(source), []

    def flattened(k, x):
        seen.extend(function_of(source, Intercepting(np))(k, x))
        return np.concatenate([x[:0], *(np.ravel(arrays.as_tracer(v)) + 0.0 for v in seen)])

    results, _ = trace(flattened, (DIM,), with_time=True)
    for name, found, value in zip(names, seen, real(0, STATES[0].copy()), strict=True):
        tracer = arrays.as_tracer(found)
        description = arrays.plain_type(found), tracer.dtype, tracer.shape
        assert description == (type(value), np.asarray(value).dtype, np.shape(value)), name + source
    for k in range(STEPS):
        expected = [np.concatenate([np.ravel(v) for v in real(k, x.copy())]) for x in STATES]
        np.testing.assert_allclose(evaluated(results, STATES, k), expected, 1e-12, err_msg=source)


def main(count, first=0):
    outcomes = collections.Counter()
    for seed in range(first, first + count):
        lines, names = program(random.Random(seed), 12)
        try:
            check(lines, names)
            outcomes["equal"] += 1
        except Untraceable as refusal:
            outcomes[f"declined: {str(refusal)[:150]}"] += 1
        except Exception as error:
            outcomes["WRONG"] += 1
            print(f"seed {seed}: {error!r:.60}", *lines, sep="\n    ")
    for outcome, number in outcomes.most_common():
        print(number, outcome)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
