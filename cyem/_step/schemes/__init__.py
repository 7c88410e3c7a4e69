"""The schemes: each is the first piece of a step, and moves the state by drift and noise."""

from cyem._problem.model import Model
from cyem._problem.options import Options
from cyem._step.piece import Piece
from cyem._step.schemes.euler import Euler


def build(model: Model, options: Options) -> Piece:
    if options.scheme != "euler" or model.sde.calculus != "ito":
        raise ValueError(f"scheme {options.scheme!r} cannot run under {model.sde.calculus!r}")
    return Euler(model)
