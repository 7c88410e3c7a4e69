"""Brownian particles between walls, near targets and in fields."""

import math
from typing import Any

import numpy as np
from scipy import special

import cyem

from .problem import (
    Problem,
    Problems,
    exit_time,
    exited,
    first,
    leaving,
    position,
    reaching,
    survived,
)
from .references import Backward, linear_moments


def confined(x0: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance that Brownian motion stays in (-1, 1), by its Fourier series."""
    waves = np.pi * (np.arange(100) + 0.5)
    value = np.sum(2 * np.sin(waves) / waves * np.cos(waves * x0) * np.exp(-(waves**2) * t_end / 2))
    sde = cyem.SDE(x0, 0.0, 1.0)
    return Problem(sde, survived, value, t_end=t_end, track=leaving(-1, 1), **accuracy)


def near_wall(x0: float, **accuracy: Any) -> Problem:
    sde = cyem.SDE(x0, 0.0, 1.0)
    return Problem(sde, exit_time, 1 - x0**2, t_end=np.inf, track=leaving(-1, 1), **accuracy)


def box(force: float, width: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean place of a particle that is pushed towards one of two walls."""
    value = Backward(lambda x: force, lambda x: 1, 0, width).mean(lambda x: x, width / 2, t_end)
    sde = cyem.SDE(width / 2, force, 1.0, reflect=(0, width))
    return Problem(sde, first, value, t_end=t_end, **accuracy)


def periodic_medium(depth: float, wave: float, t_end: float, **accuracy: Any) -> Problem:
    """A particle lingers where its diffusion is small: the limit density is its inverse square."""
    sde = cyem.SDE(0.0, 0.0, lambda t, x: 1 + depth * np.sin(wave * x))
    return Problem(sde, lambda x: np.sin(wave * x[0]), -depth, t_end=t_end, **accuracy)


def interface(right: float, **accuracy: Any) -> Problem:
    """The chance of x > 0 for oscillating Brownian motion (Keilson and Wellner, 1978)."""
    sde = cyem.SDE(0.0, 0.0, lambda t, x: np.where(x > 0, right, 1.0))
    return Problem(sde, lambda x: x[0] > 0, 1 / (1 + right), **accuracy)


def small_ball(radius: float, t_end: float, **accuracy: Any) -> Problem:
    """The chance of hitting a ball in three dimensions, from a distance of 1."""
    value = radius * special.erfc((1 - radius) / math.sqrt(2 * t_end))
    track = {"out": cyem.Exit(lambda t, x: np.sqrt((x * x).sum()) - radius)}
    sde = cyem.SDE([1.0, 0.0, 0.0], 0.0, 1.0)
    return Problem(sde, exited, value, t_end=t_end, track=track, **accuracy)


def thin_barrier(height: float, width: float, centre: float, **accuracy: Any) -> Problem:
    """The mean time from -0.5 to 0.5 over a narrow Gaussian potential, with a wall at -1."""

    def force(x: Any) -> Any:
        return height * (x - centre) / width**2 * np.exp(-(((x - centre) / width) ** 2) / 2)

    value = Backward(force, lambda x: 1, -1, 0.5, (False, True)).exit_time(-0.5)
    sde = cyem.SDE(-0.5, lambda t, x: force(x), 1.0, reflect=(-1, np.inf))
    return Problem(sde, exit_time, value, t_end=np.inf, track=reaching(0.5), **accuracy)


def target_in_square(radius: float, x0: tuple[float, float], **accuracy: Any) -> Problem:
    """The mean time to reach a disc at the centre of a reflecting unit square.

    The value is a series of harmonics that vanish on the disc, fitted to no flux through a side.
    """
    orders = 4 * np.arange(1, 13)

    def terms(z: Any) -> Any:
        particular = np.log(np.abs(z) / radius) / np.pi - (np.abs(z) ** 2 - radius**2) / 2
        harmonics = z[:, None] ** orders - (radius**2 / z[:, None]) ** orders
        return np.column_stack([particular, harmonics.real])

    side = 0.5 + 1j * np.linspace(0, 0.5, 60)
    flux = terms(side + 1e-5) - terms(side - 1e-5)
    weights = np.linalg.lstsq(flux[:, 1:], -flux[:, 0], rcond=None)[0]
    value = terms(np.array([complex(*x0) - 0.5 - 0.5j]))[0] @ np.append(1, weights)
    track = {"out": cyem.Exit(lambda t, x: np.sqrt(((x - 0.5) ** 2).sum()) - radius)}
    sde = cyem.SDE(np.array(x0), 0.0, 1.0, reflect=(0, 1))
    return Problem(sde, exit_time, value, t_end=np.inf, track=track, **accuracy)


def modes(count: int, power: int, **accuracy: Any) -> Problem:
    """The energy of a noisy string or beam, in its Fourier modes."""
    rates = (np.pi * np.arange(1, count + 1)) ** power
    sde = cyem.SDE(np.zeros(count), lambda t, u: -rates * u, 1.0)
    value = np.sum(-np.expm1(-2 * rates) / (2 * rates))
    return Problem(sde, lambda u: (u * u).sum(), value, **accuracy)


def dyson(count: int, beta: float, **accuracy: Any) -> Problem:
    """Repelling eigenvalues, the sum of whose squares is a squared Bessel process."""
    x0, diagonal = np.linspace(-1, 1, count), np.eye(count)

    def drift(t: float, x: Any) -> Any:
        return beta / 2 * ((1 - diagonal) / (x[:, None] - x + diagonal)).sum(axis=1)

    value = x0 @ x0 + count + beta * count * (count - 1) / 2
    return Problem(cyem.SDE(x0, drift, 1.0), lambda x: (x * x).sum(), value, **accuracy)


def resonator(frequency: float, damping: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean square velocity of a lightly damped oscillator in a heat bath."""
    matrix = np.array([[0.0, 1.0], [-(frequency**2), -damping]])
    loadings = np.array([[0.0], [math.sqrt(2 * damping)]])
    value = linear_moments(matrix, loadings, np.zeros(2), t_end)[1][1, 1]
    sde = cyem.SDE(np.zeros(2), lambda t, x: matrix @ x, loadings)
    return Problem(sde, lambda x: x[1] ** 2, value, t_end=t_end, **accuracy)


def dephasing(frequency: float, noise: float, t_end: float, **accuracy: Any) -> Problem:
    """Kubo's oscillator: a complex amplitude whose frequency is white noise."""
    sde = cyem.SDE(
        1 + 0j,
        lambda t, z: 1j * frequency * z,
        lambda t, z: 1j * noise * z,
        calculus="stratonovich",
    )
    value = np.exp((1j * frequency - noise**2 / 2) * t_end)
    return Problem(sde, first, value, t_end=t_end, **accuracy)


def levy_area(field: float, **accuracy: Any) -> Problem:
    """The magnetic phase of a planar Brownian path, by Levy's formula."""
    sde = cyem.SDE(
        np.zeros(3),
        noise=lambda t, x, dw: np.array([dw[0], dw[1], x[0] * dw[1] - x[1] * dw[0]]),
        noise_dim=2,
    )
    return Problem(sde, lambda x: np.cos(field * x[2]), 1 / math.cosh(field), **accuracy)


def dry_friction(friction: float, t_end: float, **accuracy: Any) -> Problem:
    """The mean speed under a friction of fixed size."""
    equation = Backward(lambda v: -friction, lambda v: 1, 0, 10 / friction)
    sde = cyem.SDE(0.0, lambda t, v: -friction * np.sign(v), 1.0)
    value = equation.mean(np.abs, 0, t_end)
    return Problem(sde, lambda v: np.abs(v[0]), value, t_end=t_end, **accuracy)


def span(t_end: float, **accuracy: Any) -> Problem:
    """The first two moments of the range of Brownian motion (Feller, 1951)."""
    return Problem(
        cyem.SDE(0.0, 0.0, 1.0),
        lambda x, top, bottom: np.array([top - bottom, (top - bottom) ** 2]),
        np.array([math.sqrt(8 * t_end / math.pi), 4 * math.log(2) * t_end]),
        t_end=t_end,
        track={"top": cyem.Maximum(position), "bottom": cyem.Minimum(position)},
        **accuracy,
    )


DEVELOPMENT: Problems = {
    "long-confinement": lambda: confined(0.0, 6.0, rtol=0.2),
    "box": lambda: box(1.0, 1.0, 30.0, atol=0.01),
    "periodic-medium": lambda: periodic_medium(0.5, 1.0, 2000.0, atol=0.05),
    "interface": lambda: interface(2.0, atol=5e-3),
    "small-ball": lambda: small_ball(0.05, 100.0, atol=0.01),
    "thin-barrier": lambda: thin_barrier(2.0, 0.02, 0.0, rtol=0.15),
    "target-in-square": lambda: target_in_square(0.05, (0.1, 0.1), rtol=0.04),
    "near-wall": lambda: near_wall(0.98, rtol=0.03),
    "string-modes": lambda: modes(256, 2, rtol=0.03),
    "dyson": lambda: dyson(8, 1.0, rtol=0.01, may_warn=True),
    "resonator": lambda: resonator(5.0, 0.2, 100.0, rtol=0.06),
    "dephasing": lambda: dephasing(20.0, 0.7, 2.0, atol=0.01),
    "levy-area": lambda: levy_area(2.0, atol=4e-3),
    "dry-friction": lambda: dry_friction(3.0, 5.0, atol=4e-3),
}
