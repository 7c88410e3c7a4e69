"""Closed forms from section 3 of the paper, extended to "rademacher" and "walsh-bch"."""

import math

import numpy as np

from cyem._streams import systems
from cyem._support import checks

__all__ = ["dimension_factor", "fourth_power_error", "minimum_steps", "moment", "order"]


def order(dim: int) -> int:
    """Return the paper's K, the least integer with dim <= 2**(K - 1).

    Parameters
    ----------
    dim : int
        The noise dimension.

    Returns
    -------
    int
    """
    return systems.minimal_order(checks.dimension("dim", dim))


def moment(system: str, dim: int, p: int, h: float = 1.0) -> float:
    """Return M_2p = E |dZ|^(2p), for one increment dZ.

    Parameters
    ----------
    system : str
        One of `SYSTEMS`.
    dim : int
        The noise dimension.
    p : int
        Half the power, from 0.
    h : float
        The step size.

    Returns
    -------
    float

    Examples
    --------
    >>> moment("gaussian", 3, 2), moment("haar", 3, 2), moment("walsh", 3, 2)
    (15.0, 12.0, 9.0)
    """
    system, dim = systems.system_name(system, systems.SYSTEMS), checks.dimension("dim", dim)
    p, h = checks.whole_number("p", p, least=0, most=10_000), checks.positive_number("h", h)
    if system == "four-point":
        return _four_point_moment(dim, p, h)
    if system == "gaussian":
        factors = [dim + 2 * i for i in range(p)]
    elif system == "haar":
        factors = [2 ** (order(dim) - 1) if i else dim for i in range(p)]
    else:
        factors = [dim] * p
    return math.prod((factor * h for factor in factors), start=1.0)


def _four_point_moment(dim: int, p: int, h: float) -> float:
    """|dZ|^2 is d small^2 + B gap, for a binomial B whose factorial moments are simple."""
    small, large = (h * size**2 for size in systems.FOUR_POINT_SIZES)
    gap, terms = large - small, np.zeros(min(p, dim) + 1)  # by the order of the factorial moment
    terms[0], orders = 1.0, np.arange(len(terms))
    with np.errstate(over="ignore"):
        for _ in range(p):
            raised = terms[:-1] * (gap * (dim - orders[:-1]) / 4)
            terms *= dim * small + gap * orders
            terms[1:] += raised
        return float(terms.sum())


def minimum_steps(system: str, dim: int, t_end: float = 1.0, r: int = 0) -> int:
    """Return the least step count n for which the bound of Theorem 3.3 applies.

    The conditions are n >= (8r + 5) T d for Gaussians, n >= T 2**(K - 1) for Haar, and
    n >= T d for the systems of signs. Four-point increments are held to the last.

    Parameters
    ----------
    system : str
        One of `SYSTEMS`.
    dim : int
        The noise dimension.
    t_end : float
        The time horizon T.
    r : int
        The derivatives of f and of the coefficients grow no faster than |x|^(2r).

    Returns
    -------
    int
    """
    system, dim = systems.system_name(system, systems.SYSTEMS), checks.dimension("dim", dim)
    r = checks.whole_number("r", r, least=0)
    per_time = {"gaussian": (8 * r + 5) * dim, "haar": 2 ** (order(dim) - 1)}.get(system, dim)
    bound = checks.positive_number("t_end", t_end) * per_time
    return math.ceil(bound * (1 - 4e-16))  # 1.1 * 100 is a hair above 110


def dimension_factor(system: str, dim: int) -> float:
    """Return the factor F in Theorem 3.3's bound 2 C exp(C (1 + d T)) (1 + T^2 F) / n.

    F is sqrt(M_8) at h = 1: sqrt(d (d+2) (d+4) (d+6)) for Gaussians, which the paper only
    bounds; sqrt(d 2**(3 (K - 1))) for Haar; and d^2 for the systems of signs.

    Parameters
    ----------
    system : str
        One of `SYSTEMS`.
    dim : int
        The noise dimension.

    Returns
    -------
    float
    """
    return math.sqrt(moment(system, dim, 4))


def fourth_power_error(system: str, dim: int, steps: int, t_end: float = 1.0) -> float:
    """Return E |W_T|^4 - E |X_T|^4 exactly, where X is the scheme's Brownian motion.

    It is (2d + d (d - 2**(K - 1))) T^2 / n for Haar, 2 d T^2 / n for the systems of signs, and
    0 for Gaussians and four-point increments.

    Parameters
    ----------
    system : str
        One of `SYSTEMS`.
    dim, steps : int
        The dimension d and the step count n.
    t_end : float
        The time horizon T.

    Returns
    -------
    float
    """
    system, dim = systems.system_name(system, systems.SYSTEMS), checks.dimension("dim", dim)
    steps, t_end = checks.whole_number("steps", steps), checks.positive_number("t_end", t_end)
    partner = {"gaussian": dim + 2, "four-point": dim + 2, "haar": 2 ** (order(dim) - 1)}.get(
        system, dim
    )
    return dim * (dim + 2 - partner) * t_end**2 / steps
