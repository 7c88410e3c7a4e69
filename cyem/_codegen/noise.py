"""Writes the C that reads an increment, in each form that the driver makes noise in."""

import math
from collections.abc import Sequence
from typing import Protocol

from cyem._codegen.index import Index
from cyem._codegen.scope import Scope, Target


class Code(Protocol):
    def text(self, at: Index) -> str: ...
    def define(self, scope: Scope, expression: str, kind: str = "vec") -> str: ...


class Increments:
    def __init__(self, code: Code, target: Target) -> None:
        self.code, self.target = code, target
        offset = "noise_stride / 2" if target.across_paths else "SIZES_AT"
        self._sizes = f"(const char *)noise + {offset}"
        self._signs: dict[str, str] = {}  # of each increment: where its bit is
        self._unscaled: dict[str, str] = {}  # of each value that is `scale` times another

    def _times_scale(self, scope: Scope, expression: str) -> str:
        unscaled = self.code.define(scope, expression)
        name = self.code.define(scope, f"scale * {unscaled}")
        self._unscaled[name] = unscaled
        return name

    def linear(self, scope: Scope, template: str, args: Sequence[str]) -> str:
        """Factors `scale` out, so that a stencil of noise terms multiplies by it only once."""
        if all(arg in self._unscaled for arg in args):
            return self._times_scale(scope, template.format(*map(self._unscaled.get, args)))
        return self.code.define(scope, template.format(*args))

    def product(self, scope: Scope, a: str, b: str) -> str | None:
        """A flip of the sign bit, if either factor is an increment made of a sign."""
        for factor, increment in ((a, b), (b, a)):
            if increment in self._signs:
                return self._times_scale(scope, f"flip({factor}, {self._signs[increment]})")
        return None

    def increment(self, scope: Scope, at: Index) -> str:
        j = self.code.text(at)
        if not self.target.across_paths and not scope.in_tile:
            unit = f"splat(f->increment(f, {j}))"
        elif self.target.sized:
            size = f"four_point_size(scale, {self._bit(scope, at, self._sizes)})"
            return self.code.define(scope, f"flip({size}, {self._bit(scope, at, 'noise')})")
        elif self.target.signs:
            sign = self._bit(scope, at, "noise")
            name = self.code.define(scope, f"flip(scale, {sign})")
            self._signs[name] = sign
            return name
        elif self.target.across_paths:
            unit = f"load((const real *)noise + {j} * LANES)"
        else:
            cell = f"(const real *)noise + ({j} - start)"
            unit = f"load({cell})" if at.vector_step() else f"splat(*({cell}))"
        return self.code.define(scope, f"scale * {unit}")

    def _bit(self, scope: Scope, at: Index, words: str) -> str:
        """The arguments of `flip` that pick an increment's bit."""
        j, across_paths = self.code.text(at), self.target.across_paths
        if not across_paths and not at.vector_step():
            return f"coordinate_bits({words}, ({j} - start) >> 3), path_bit({j} & 7)"
        # Neighbours in an unrolled loop share one window of bits, at offsets known here.
        is_folded = at.spacing() > 1
        span = 8 if across_paths or is_folded or at.offset % self.target.lanes else 32
        bit = at.offset % math.gcd(span, *(c.multiple * factor for c, factor in at.terms))
        first = self.code.text(at.plus(-bit))
        if across_paths:
            window, where = f"path_bits({words}, {first})", f"path_bit({bit})"
        elif is_folded:
            window, where = f"folded_bits({words}, ({first} - start) >> 3)", f"folded_bit({bit})"
        else:
            window = f"coordinate_bits({words}, ({first} - start) >> 3)"
            where = f"coordinate_bit({bit})"
        bits = scope.once(window, lambda: self.code.define(scope, window, "bvec"))
        return f"{bits}, {where}"
