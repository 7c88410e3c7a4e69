"""Warnings of errors that a confidence interval does not show."""

from cyem import theory
from cyem._problem.options import Options
from cyem._support.errors import BiasWarning, warn_user

# Equal increments round the same way at every step, so the error grows as n, not as its root.
_MOST_FLOAT32_STEPS = 2**14


def warn_of_bias(options: Options, noise_dim: int) -> None:
    steps = options.grid.steps
    if options.dtype.itemsize == 4 and steps > _MOST_FLOAT32_STEPS:
        warn_user(
            f"in float32, rounding can add up over steps={steps} to a relative error of "
            f"{steps * 2.0**-24:.1g} in the state. Use dtype=np.float64, or fewer steps.",
            BiasWarning,
        )
    if options.system not in ("haar", "walsh", "walsh-bitmask"):
        return
    needed = theory.minimum_steps(options.system, noise_dim, max(1.0, steps * options.grid.h))
    if steps < needed:
        warn_user(
            f"system {options.system!r} needs at least {needed} steps at noise dimension "
            f"{noise_dim} and t_end={options.t_end:g}, but steps is {steps}. The result "
            "can be far off, with a tight confidence interval. 'rademacher', 'walsh-bch' and "
            "'gaussian' are safe here.",
            BiasWarning,
        )
