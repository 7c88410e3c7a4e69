"""The error for a derivative that would be wrong, with the way around it."""

from typing import NoReturn

from cyem._model.request import Request


def refuse(request: Request, cause: str) -> NoReturn:
    """Raise the error that explains why the request's gradient cannot be taken."""
    name = request.options.wrt[0]
    moved = "x0=sde.x0 + e"
    if name != "x0":
        moved = f"args={{**sde.args, {name!r}: sde.args[{name!r}] + e}}"
    raise ValueError(
        f"gradient cannot differentiate along the paths: {cause}.\n"
        "Use central differences with one seed instead, for one entry at a time:\n\n"
        "    def values(e):\n"
        f"        moved = dataclasses.replace(sde, {moved})\n"
        '        return cyem.sample(moved, f, seed=0, system="gaussian", **options)\n\n'
        "    slopes = (values(e) - values(-e)) / (2 * e)\n"
        "    slopes.mean(), slopes.std() / len(slopes) ** 0.5\n\n"
        "Across a jump the noise grows as e shrinks; start with a hundredth of the usual spread."
    )
