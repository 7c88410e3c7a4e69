"""The schemes: each is the first part of a step, and moves the state by drift and noise."""

from cyem._model.request import Request
from cyem._step.schemes.euler import Euler
from cyem._step.schemes.exponential import Exponential
from cyem._step.schemes.own_step import OwnStep
from cyem._step.schemes.sk_rock import SkRock
from cyem._step.schemes.terms import Scheme
from cyem._step.schemes.weak2 import Weak2

SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (Euler, Weak2, SkRock, Exponential)
}


def scheme_of(request: Request) -> type[Scheme]:
    """Return the class of the request's scheme."""
    if request.sde.step is not None:
        return OwnStep
    return SCHEMES[request.options.scheme or Euler.name]


def order_of(request: Request) -> int:
    """Return the weak order of one run, on a smooth problem."""
    return scheme_of(request).order_under(request.decisions)
