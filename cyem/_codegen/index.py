"""Integer expressions that are affine in the loop counters, so their ranges are known."""

import math
from typing import NamedTuple

from cyem._ir.nodes import Node, Shape

_MOST_PEELED = 8  # iterations that may be taken one by one, where a border runs aslant


class Counter(NamedTuple):
    """A C variable that takes multiples of `multiple` from `least` to `most`."""

    name: str
    least: int
    most: int
    multiple: int = 1
    is_loop: bool = True  # False for an index read from data, whose range cannot be split
    spacing: int = 0  # if not 0, it stands for a vector of coordinates this far apart


class Index(NamedTuple):
    """A flat index: an offset plus multiples of loop counters."""

    offset: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    def plus(self, other: "Index | int") -> "Index":
        if isinstance(other, int):
            return Index(self.offset + other, self.terms)
        if not (self.terms and other.terms):
            return Index(self.offset + other.offset, self.terms or other.terms)
        factors = dict(self.terms)
        for counter, factor in other.terms:
            factors[counter] = factors.get(counter, 0) + factor
        terms = sorted(term for term in factors.items() if term[1])
        return Index(self.offset + other.offset, tuple(terms))

    def times(self, factor: int) -> "Index":
        terms = tuple((counter, own * factor) for counter, own in self.terms if factor)
        return Index(self.offset * factor, terms)

    def minus(self, other: "Index") -> "Index":
        return self.plus(other.times(-1))

    def bounds(self) -> tuple[int, int]:
        least = most = self.offset
        for counter, factor in self.terms:
            low, high = counter.least * factor, counter.most * factor
            least, most = least + min(low, high), most + max(low, high)
        return least, most

    def vector_step(self) -> int:
        """How far the index moves from one lane to the next."""
        return sum(counter.spacing * factor for counter, factor in self.terms)

    def spacing(self) -> int:
        """How far its counter moves from one lane to the next; 0 outside a vector loop."""
        return max((counter.spacing for counter, _ in self.terms), default=0)


def of(counter: Counter) -> Index:
    return Index(0, ((counter, 1),))


class Split(Exception):
    """The loop over `counter` must be cut before `point`: the formula differs on the two sides.

    With a `period`, the formula repeats from there, so the loop should become two nested ones.
    """

    def __init__(self, counter: Counter, point: int, period: int = 0) -> None:
        self.counter, self.point, self.period = counter, point, period


def split_at(at: Index, border: int, length: int = 0) -> None:
    """Raise a Split that helps to keep `at` on one side of `border`, if loops control it.

    With a `length`, there is a border at each multiple of that.
    """
    moving = [(c, factor) for c, factor in at.terms if c.least < c.most]
    if not all(counter.is_loop for counter, _ in moving):
        return
    counter, factor = max(moving, key=lambda term: abs(term[1]))
    gaps = (border - end for end in at.minus(of(counter).times(factor)).bounds())
    points = sorted(-(-gap // factor) if factor > 0 else gap // factor + 1 for gap in gaps)
    period, count = length // math.gcd(length, factor), counter.most - counter.least + 1
    if 0 < 2 * period <= count:
        raise Split(counter, points[1], period)
    for point in points:
        if counter.least < point <= counter.most:
            raise Split(counter, point)
    if count <= _MOST_PEELED:
        raise Split(counter, counter.least + 1)


def divide(at: Index, length: int) -> tuple[Index, Index] | None:
    """The quotient and the remainder; None if they would take a division at run time."""
    whole = tuple((c, factor // length) for c, factor in at.terms if factor % length == 0)
    rest = Index(at.offset, tuple(term for term in at.terms if term[1] % length))
    first, last = (end // length for end in rest.bounds())
    if first != last:
        split_at(rest, (first + 1) * length, length)
        return None
    return Index(first, whole), rest.plus(-first * length)


class Strides(NamedTuple):
    """Where a view finds its elements in its flat source, with as few axes as will do."""

    offset: int
    axes: tuple[tuple[int, int], ...]  # (length, stride), from the last axis to the first

    def source(self, at: Index) -> Index | None:
        address = Index(self.offset)
        for length, stride in self.axes[:-1]:
            if (parts := divide(at, length)) is None:
                return None
            at, address = parts[0], address.plus(parts[1].times(stride))
        return address.plus(at.times(self.axes[-1][1])) if self.axes else address


def strides(view: Node) -> Strides:
    """Return the offset and the strides by which a view reads its flat source."""
    shape: Shape = view.args[0].shape
    offset, by_axis = 0, [0] * len(view.shape)
    for number, (start, step, axis) in enumerate(view.detail):
        stride = math.prod(shape[number + 1 :])
        offset += int(start) * stride
        if axis >= 0:
            by_axis[axis] += int(step) * stride
    axes: list[tuple[int, int]] = []
    for length, stride in zip(view.shape[::-1], by_axis[::-1], strict=True):
        if axes and stride == math.prod(axes[-1]):
            axes[-1] = axes[-1][0] * int(length), axes[-1][1]
        elif length > 1:
            axes.append((int(length), stride))
    return Strides(offset, tuple(axes))
