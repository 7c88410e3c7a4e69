"""Integer expressions that are affine in the loop counters, so their ranges are known."""

from collections.abc import Sequence
from typing import NamedTuple

from cyem._graph.nodes import Shape


class Counter(NamedTuple):
    """A C variable that takes multiples of `multiple` from `least` to `most`."""

    name: str
    least: int
    most: int
    multiple: int = 1
    is_loop: bool = True  # False for an index read from data, whose range cannot be split
    spacing: int = 0  # if not 0, it stands for a vector of coordinates this far apart


class Index(NamedTuple):
    offset: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    def plus(self, other: "Index | int") -> "Index":
        if isinstance(other, int):
            return Index(self.offset + other, self.terms)
        factors = dict(self.terms)
        for counter, factor in other.terms:
            factors[counter] = factors.get(counter, 0) + factor
        terms = sorted(term for term in factors.items() if term[1])
        return Index(self.offset + other.offset, tuple(terms))

    def times(self, factor: int) -> "Index":
        terms = tuple((counter, own * factor) for counter, own in self.terms if factor)
        return Index(self.offset * factor, terms)

    def bounds(self) -> tuple[int, int]:
        ends = [(counter.least * factor, counter.most * factor) for counter, factor in self.terms]
        return self.offset + sum(map(min, ends)), self.offset + sum(map(max, ends))

    def vector_step(self) -> int:
        """How far the index moves from one lane to the next."""
        return sum(counter.spacing * factor for counter, factor in self.terms)

    def spacing(self) -> int:
        """How far its counter moves from one lane to the next; 0 outside a vector loop."""
        return max((counter.spacing for counter, _ in self.terms), default=0)


Place = tuple[Index, ...]


def of(counter: Counter) -> Index:
    return Index(0, ((counter, 1),))


class Split(Exception):
    """The loop over `counter` must be cut before `point`: the formula differs on the two sides."""

    def __init__(self, counter: Counter, point: int) -> None:
        self.counter, self.point = counter, point


def split_at(index: Index, boundary: int) -> None:
    """Raise the Split that keeps `index` on one side of `boundary`, if one loop controls it."""
    moving = [(c, factor) for c, factor in index.terms if c.least < c.most]
    if len(moving) == 1 and moving[0][0].is_loop:
        counter, factor = moving[0]
        gap = boundary - index.plus(of(counter).times(-factor)).bounds()[0]
        raise Split(counter, -(-gap // factor) if factor > 0 else gap // factor + 1)


def ravel(place: Sequence[Index], shape: Shape) -> Index:
    flat = Index()
    for index, length in zip(place, shape, strict=True):
        flat = flat.times(length).plus(index)
    return flat


def unravel(flat: Index, shape: Shape) -> Place | None:
    """None if that would take a division at run time."""
    place: list[Index] = []
    for length in reversed(shape[1:]):
        whole = tuple((c, factor // length) for c, factor in flat.terms if factor % length == 0)
        rest = Index(flat.offset, tuple(term for term in flat.terms if term[1] % length))
        first, last = (end // length for end in rest.bounds())
        if first != last:
            if last - first < 8:
                split_at(rest, (first + 1) * length)
            return None
        place.append(rest.plus(-first * length))
        flat = Index(first, whole)
    return (flat, *reversed(place)) if shape else ()
