"""Turns the terms of a Stratonovich SDE into ones that an Ito scheme can step."""

from typing import Any

from cyem._step.schemes.terms import Terms
from cyem._step.schemes.weak2 import Columns


def predicted(terms: Terms) -> Terms:
    """For order 1: the noise is averaged over the two ends of the move that it makes."""
    diffusion_term = terms.or_zeros()[1]

    def averaged(t: Any, x: Any, dw: Any) -> Any:
        first = diffusion_term(t, x, dw)
        return 0.5 * (first + diffusion_term(t, x + first, dw))

    return terms._replace(diffusion_term=averaged)


def corrected(terms: Terms, columns: Columns) -> Terms:
    """For order 2: the drift of the same SDE in Ito's form."""
    drift = terms.or_zeros()[0]
    return terms._replace(drift=lambda t, x: drift(t, x) + 0.5 * columns.correction(t, x))
