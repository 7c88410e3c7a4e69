"""Warnings of errors that a confidence interval does not show."""

from cyem import theory
from cyem._problem.options import Settings
from cyem._support.errors import BiasWarning, warn_user

# Equal increments round the same way at every step, so the error grows as n, not as its root.
_MOST_FLOAT32_STEPS = 2**14


def warn_of_bias(settings: Settings, noise_dim: int) -> None:
    if settings.dtype.itemsize == 4 and settings.steps > _MOST_FLOAT32_STEPS:
        warn_user(
            f"in float32, rounding can add up over steps={settings.steps} to a relative error of "
            f"{settings.steps * 2.0**-24:.1g} in the state. Use dtype=np.float64, or fewer steps.",
            BiasWarning,
        )
    if settings.system not in ("haar", "walsh", "walsh-bitmask"):
        return
    needed = theory.minimum_steps(settings.system, noise_dim, max(1.0, settings.t_end))
    if settings.steps < needed:
        warn_user(
            f"system {settings.system!r} needs at least {needed} steps at noise dimension "
            f"{noise_dim} and t_end={settings.t_end:g}, but steps is {settings.steps}. The result "
            "can be far off, with a tight confidence interval. 'rademacher', 'walsh-bch' and "
            "'gaussian' are safe here.",
            BiasWarning,
        )
