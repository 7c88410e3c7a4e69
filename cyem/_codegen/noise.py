"""Writes the C that reads an increment, in each form that the driver makes noise in."""

import math
from collections.abc import Sequence
from typing import Protocol

from cyem._codegen.index import Index
from cyem._codegen.scope import Scope, Target


class Code(Protocol):
    """What the writer of increments needs of the function that it writes into."""

    steady: set[str]

    def integer(self, value: int) -> str: ...
    def text(self, at: Index) -> str: ...
    def define(self, scope: Scope, expression: str, kind: str = "vec") -> str: ...


class Increments:
    """Knows which values are a sign or a sum of signed terms, times a factor that is steady."""

    def __init__(self, code: Code, target: Target) -> None:
        self.code, self.target = code, target
        offset = "noise_stride / 2" if target.across_paths else "SIZES_AT"
        self._sizes = f"(const char *)noise + {offset}"
        self._signs: dict[str, tuple[str, str]] = {}  # the factor, and where the bit is
        self._scaled: dict[str, tuple[str, str]] = {}  # the factor, and the rest
        self._sums: dict[str, tuple[str, str]] = {}

    def _signed(self, scope: Scope, factor: str, sign: str) -> str:
        name = self.code.define(scope, f"with_sign({factor}, {sign})")
        self._signs[name] = factor, sign
        return name

    def _times(self, scope: Scope, factor: str, expression: str) -> str:
        rest = self.code.define(scope, expression)
        name = self.code.define(scope, f"{factor} * {rest}")
        self._scaled[name] = factor, rest
        return name

    def unscaled(self, value: str, like: str | None = None) -> str:
        """Return `value` without the factor that `like` has, which by default is its own."""
        return self._scaled[value][1] if (like or value) in self._scaled else value

    def scaled_like(self, scope: Scope, like: str, rest: str) -> str:
        if like in self._scaled:
            return self._times(scope, self._scaled[like][0], rest)
        return self.code.define(scope, rest)

    def _common_factor(self, values: Sequence[str]) -> str | None:
        factors = {self._scaled[value][0] if value in self._scaled else None for value in values}
        return factors.pop() if len(factors) == 1 else None

    def linear(self, scope: Scope, template: str, args: Sequence[str]) -> str:
        """Takes a common factor out, so that a stencil of noise terms multiplies by it once."""
        if factor := self._common_factor(args):
            return self._times(scope, factor, template.format(*map(self.unscaled, args)))
        return self.code.define(scope, template.format(*args))

    def sum(self, scope: Scope, a: str, b: str) -> str | None:
        """Write a sum with a sign increment as a choice of two values, if its form allows that."""
        for term, increment in ((a, b), (b, a)):
            if increment in self._signs and term in self.code.steady:
                factor, sign = self._signs[increment]
                return self.code.define(
                    scope, f"by_sign({term} + {factor}, {term} - {factor}, {sign})"
                )
        if not self._common_factor((a, b)):
            return None
        if a in self._sums and not scope.find(self._sums[a]):
            # (p + q) + b as p + (q + b): the next element of a running sum starts with q + b.
            p, q = self._sums[a]
            a, b = p, scope.once((q, b), lambda: self.linear(scope, "{} + {}", (q, b)))
        name = scope.find((a, b)) or self.linear(scope, "{} + {}", (a, b))
        self._sums[name] = a, b
        return name

    def product(self, scope: Scope, a: str, b: str) -> str | None:
        """A flip of the sign bit, if either factor is an increment made of a sign."""
        for other, noisy in ((a, b), (b, a)):
            if noisy in self._signs:
                factor, sign = self._signs[noisy]
                if other in self.code.steady:
                    return self._signed(scope, f"({other} * {factor})", sign)
                return self._times(scope, factor, f"flip({other}, {sign})")
            if noisy in self._scaled and other in self.code.steady:
                factor, rest = self._scaled[noisy]
                return self._times(scope, f"({other} * {factor})", rest)
        return None

    def increment(self, scope: Scope, at: Index) -> str:
        """Write one coordinate's increment, from signs, sizes or a dense vector."""
        j, step = self.code.text(at), at.vector_step()
        if not self.target.across_paths and not scope.in_tile:
            unit = f"splat(f->increment(f, {j}))"
        elif self.target.sized:
            size = f"four_point_size(scale, {self._bit(scope, at, self._sizes)})"
            return self.code.define(scope, f"flip({size}, {self._bit(scope, at, 'noise')})")
        elif self.target.signs:
            return self._signed(scope, "scale", self._bit(scope, at, "noise"))
        elif self.target.across_paths:
            unit = f"load((const real *)noise + {j} * LANES)"
        else:
            cell = f"(const real *)noise + ({j} - start)"
            unit = (
                f"load({cell})" if step == 1 else f"LOAD_STRIDED({cell}, {self.code.integer(step)})"
            )
        return self._times(scope, "scale", unit)

    def _bit(self, scope: Scope, at: Index, words: str) -> str:
        """The arguments of `flip` that pick an increment's bit."""
        text, step = self.code.text, at.vector_step()
        gap = None if scope.origin is None else at.minus(scope.origin)
        # Neighbours in an unrolled loop share one window of bits, at offsets known here.
        if self.target.across_paths:
            unit = math.gcd(8, *(c.multiple * factor for c, factor in at.terms))
            bit, kind = at.offset % unit, "path_byte" if unit == 8 else "path_bits"
            window, where = f"{kind}({words}, {text(at.plus(-bit))})", f"path_bit({bit})"
        elif not step:
            window = f"coordinate_bits({words}, ({text(at)} - start) >> 3)"
            where = f"path_bit({text(at)} & 7)"
        elif gap is None or gap.terms or not (scope.is_aligned or step == 1):
            window = f"strided_bits({words}, {text(at)} - start, {self.code.integer(step)})"
            where = "coordinate_bit(0)"
        elif not scope.is_aligned:
            lanes, word = self.target.lanes, 64 if self.target.is_double else 32
            bit = gap.offset % (word - 6 - lanes)  # up to 7 bits of the window are shifted out
            window = f"strided_bits({words}, {text(at.plus(-bit))} - start, 1)"
            where = f"coordinate_bit({bit})"
        else:
            is_folded = step > 1
            bit = gap.offset % (8 if is_folded or gap.offset % self.target.lanes else 32)
            kind = "folded" if is_folded else "coordinate"
            window = f"{kind}_bits({words}, ({text(at.plus(-bit))} - start) >> 3)"
            where = f"{kind}_bit({bit})"
        bits = scope.once(window, lambda: self.code.define(scope, window, "bvec"))
        return f"{bits}, {where}"
