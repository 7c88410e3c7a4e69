"""Expands the terms of some sums into products: of a constant, a row's factor and a column's."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cyem._ir import gathering, views
from cyem._ir import nodes as graph
from cyem._ir.addresses import Addresses
from cyem._ir.nodes import MOVES, Node
from cyem._ir.operations import OPERATIONS

_MOST_VISITS, _MOST_PRODUCTS = 128, 6


class Inseparable(Exception):
    """The sums are best left as they are."""


class Grouping(NamedTuple):
    """A partition of a sum's terms into groups."""

    numbers: Any  # of each term's group
    examples: Any  # a term of each group

    @classmethod
    def of(cls, numbers: Any, count: int) -> "Grouping":
        examples = np.zeros(count, np.int64)
        examples[numbers] = np.arange(len(numbers))
        return cls(numbers, examples)

    @property
    def size(self) -> int:
        return len(self.examples)


@dataclasses.dataclass
class Factor:
    """A number for each term. A scalar that all of them share has no places and no constants."""

    at: Callable[[Any], Node]  # the vector of its values at some of the terms
    places: Sequence[Any] = ()  # for each small array that it reads, each term's place there
    constants: Sequence[Any] = ()
    values: Any = None  # a function that gives them all, if they are constants
    op: str | None = None
    args: Sequence["Factor"] = ()

    def follows(self, groups: Grouping) -> bool:
        """Whether it is the same throughout each group."""
        columns = (*self.places, *self.constants)
        return all((each == each[groups.examples][groups.numbers]).all() for each in columns)

    def grouping(self) -> Grouping | None:
        """Group the terms by the element that this factor reads, if that decides it."""
        if not self.places:
            return None
        is_read = np.bincount(self.places[0]) > 0
        regrouped = Grouping.of(np.cumsum(is_read)[self.places[0]] - 1, int(is_read.sum()))
        return regrouped if self.follows(regrouped) else None

    def reads_own_first(self, rows: Grouping) -> Any:
        """Return, for each term, whether its first end is the one that its whole row reads."""
        second = next((each for each in self.places if (each != self.places[0]).any()), None)
        if second is None:
            raise Inseparable
        first = self.places[0]
        own, other = (end[rows.examples][rows.numbers] for end in (first, second))
        misses = np.bincount(rows.numbers, (first != own) & (second != own), rows.size)
        return first == np.where(misses[rows.numbers], other, own)


def combined(op: str, *args: Factor, dtype: graph.DType = graph.FLOAT) -> Factor:
    def values() -> Any:
        return np.asarray(OPERATIONS[op].numpy(*(arg.values() for arg in args)), float)

    return Factor(
        lambda terms: graph.elementwise(op, *(arg.at(terms) for arg in args), dtype=dtype),
        [places for arg in args for places in arg.places],
        [constants for arg in args for constants in arg.constants],
        values if all(arg.values for arg in args) else None,
        op,
        args,
    )


def _shared(scalar: Node) -> Factor:
    values = functools.partial(views.value_of, scalar) if views.is_known(scalar) else None
    return Factor(lambda terms: graph.broadcast(scalar, terms.shape), values=values)


class Product(NamedTuple):
    """One term of an expansion, as factors that are constant, of the row, and of the column.

    None stands for 1.
    """

    fixed: Factor | None = None
    outer: Factor | None = None  # the same throughout each sum
    inner: Factor | None = None
    sign: int = 1

    @property
    def factors(self) -> tuple[Factor | None, ...]:
        return self[:3]

    def by(self, op: str, other: "Product") -> "Product":
        def part(a: Factor | None, b: Factor | None) -> Factor | None:
            if b is None or (a is None and op == "multiply"):
                return a or b
            return combined(op, a or _shared(graph.constant(1.0)), b)

        fixed, outer, inner = map(part, self.factors, other.factors)
        if self.inner and other.inner and inner and not inner.grouping():
            raise Inseparable
        return Product(fixed, outer, inner, self.sign * other.sign)

    def unsigned(self) -> Factor:
        return functools.reduce(functools.partial(combined, "multiply"), filter(None, self.factors))


def _times(left: list[Product], right: list[Product]) -> list[Product]:
    return [a.by("multiply", b) for a in left for b in right]


def _negated(products: list[Product]) -> list[Product]:
    return [product._replace(sign=-product.sign) for product in products]


class Expansion:
    """Expands the formula of a sum's terms into products.

    Nodes of the `formula` with at most `largest` elements are read, and not looked into.
    With `may_cancel`, it multiplies a difference out. That errs as an ulp in each operand would.
    """

    def __init__(
        self, formula: Sequence[Node], largest: int, rows: Grouping, may_cancel: bool
    ) -> None:
        self._largest, self._rows, self._may_cancel, self._visits = largest, rows, may_cancel, 0
        self._addresses = Addresses(formula, self._is_read)

    def _is_read(self, node: Node) -> bool:
        return node.size <= self._largest or views.is_known(node)

    def factor(self, node: Node, places: Any) -> Factor:
        """The node's elements at these places."""
        self._visits += 1
        if self._visits > _MOST_VISITS or node.op == "rarely":
            raise Inseparable
        if (scalar := views.repeated(node)) is not None:
            return _shared(scalar)
        if views.is_known(node):
            values = views.value_of(node).ravel()[places]
            return Factor(
                lambda terms: views.known(values[terms], node.dtype), (), [values], lambda: values
            )
        if self._is_read(node):
            return Factor(lambda terms: gathering.pick(node, places[terms]), [places])
        if node.op not in MOVES:
            args = [self.factor(arg, places) for arg in node.args]
            return combined(node.op, *args, dtype=node.dtype)
        addresses = self._addresses.of([node]).ravel()[places]
        first, last = self._addresses.owners([addresses.min(), addresses.max()])
        if first != last:
            raise Inseparable
        source, start = self._addresses.sources[first], self._addresses.starts[first]
        return self.factor(source, addresses - start)

    def _simple(self, factor: Factor) -> Product:
        if factor.follows(self._rows):
            return Product(outer=factor)
        if factor.values:
            return Product(fixed=factor)
        if factor.grouping():
            return Product(inner=factor)
        raise Inseparable

    def products(self, factor: Factor) -> list[Product]:
        """Expand a factor into products that add up to it."""
        with contextlib.suppress(Inseparable):
            return [self._simple(factor)]
        exact, inexact = ("multiply", "divide", "negative"), ("add", "subtract", "sin", "cos")
        if factor.op not in exact + inexact * self._may_cancel:
            raise Inseparable
        first, *rest = map(self.products, factor.args)
        second = rest[0] if rest else []
        match factor.op:
            case "negative":
                expanded = _negated(first)
            case "add" | "subtract":
                expanded = first + (second if factor.op == "add" else _negated(second))
            case "sin" | "cos":
                expanded = self._cos_and_sin(first)[factor.op == "sin"]
            # A product of two differences would lose twice the digits.
            case "multiply" if 1 in (len(first), len(second)):
                expanded = _times(first, second)
            case "divide" if len(second) == 1:
                expanded = [product.by("divide", second[0]) for product in first]
            case _:
                raise Inseparable
        if len(expanded) > _MOST_PRODUCTS:
            raise Inseparable
        return expanded

    def _cos_and_sin(self, angles: list[Product]) -> tuple[list[Product], list[Product]]:
        """The cosine and the sine of their sum."""
        by_kind: dict[tuple[bool, ...], tuple[int, Factor]] = {}
        for product in angles:
            sign, angle = product.sign, product.unsigned()
            kind = tuple(map(bool, self._simple(angle).factors))
            if kind in by_kind:
                sign, earlier = by_kind[kind]
                angle = combined("add" if sign == product.sign else "subtract", earlier, angle)
            by_kind[kind] = sign, angle
        cos, sin = [Product()], list[Product]()
        for sign, angle in by_kind.values():
            own_cos = [self._simple(combined("cos", angle))]
            own_sin = [self._simple(combined("sin", angle))._replace(sign=sign)]
            cos, sin = (
                _times(cos, own_cos) + _negated(_times(sin, own_sin)),
                _times(sin, own_cos) + _times(cos, own_sin),
            )
        return cos, sin
