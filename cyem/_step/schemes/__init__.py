"""The schemes: each is the first piece of a step, and moves the state by drift and noise."""

from cyem._model.model import Model
from cyem._model.options import Options
from cyem._step.schemes import stratonovich, weak2
from cyem._step.schemes.euler import Euler
from cyem._step.schemes.sk_rock import SkRock
from cyem._step.schemes.terms import Scheme, Terms


def build(model: Model, options: Options) -> Scheme:
    """`options.scheme_detail` is the noise's structure for weak2, and the stiffness for sk-rock."""
    terms, detail = Terms(model.drift, model.diffusion_term), options.scheme_detail
    sde = model.sde
    is_stratonovich = sde.calculus == "stratonovich" and any(
        map(callable, (sde.noise, sde.diffusion))
    )
    if options.order == 2:
        if detail == "additive":
            return weak2.Additive(terms)
        columns = weak2.Columns(model, options.grid, detail == "diagonal")
        terms = stratonovich.corrected(terms, columns) if is_stratonovich else terms
        return (weak2.Diagonal if detail == "diagonal" else weak2.General)(terms, columns)
    terms = stratonovich.predicted(terms) if is_stratonovich else terms
    return SkRock(terms, options.grid, detail) if options.scheme == "sk-rock" else Euler(terms)
