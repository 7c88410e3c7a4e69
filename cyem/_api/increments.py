"""Public views of the systems: their atoms, their increments and the odd-ordered map."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cyem import _kernels
from cyem._kernels import scalar
from cyem._model.options import check_options
from cyem._montecarlo import designs
from cyem._runtime.sampler import RunSpec
from cyem._streams import systems
from cyem._support import checks, machine

_PIECE = 2**22  # numbers made between two chances for Ctrl-C


def odd_ordered_map(k: ArrayLike) -> Any:
    """Return the paper's odd-ordered map phi(k), as a bit mask.

    Parameters
    ----------
    k : int or array of int
        From 1 to 2**62.

    Returns
    -------
    int or ndarray of int64
        Bit i - 1 is set if tau_i is a factor of phi(k).

    Examples
    --------
    >>> odd_ordered_map([1, 2, 3, 4]).tolist()
    [1, 2, 7, 4]
    """
    if np.ndim(k) == 0 and not isinstance(k, np.ndarray):
        return int(odd_ordered_map([checks.whole_number("k", k, most=2**62)])[0])
    values = np.asarray(k)
    if values.size and values.dtype.kind not in "iu":
        raise TypeError(f"k must hold integers from 1 to 2**62; got an array of {values.dtype}")
    if values.size and not 1 <= int(values.min()) <= int(values.max()) <= 2**62:
        raise ValueError(f"k must be from 1 to 2**62; got {values.min()} to {values.max()}")
    masks = values.astype(np.uint64, order="C")
    scalar.odd_ordered_masks(masks.reshape(-1))
    return masks.view(np.int64)


def atoms(system: str, dim: int) -> NDArray[np.float64]:
    """List every equally likely increment of a finite system, at step size 1.

    Parameters
    ----------
    system : str
        Any of `SYSTEMS` but "gaussian".
    dim : int
        The noise dimension.

    Returns
    -------
    ndarray of shape (count, dim)
        The count is 2**K for Haar and Walsh, 2**dim for "rademacher", 8**dim for "four-point" and
        2**(2k + 1) for "walsh-bch". A row is repeated if several draws give it.

    Examples
    --------
    >>> atoms("walsh", 2).tolist()
    [[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]]
    """
    system, dim = systems.system_name(system, systems.SYSTEMS), checks.dimension("dim", dim)
    if system == "gaussian":
        raise ValueError("system 'gaussian' has no atoms; choose one of the finite systems")
    order = systems.minimal_order(dim)
    counts = {"rademacher": dim, "four-point": 3 * dim, "walsh-bch": 2 * max(1, order - 1) + 1}
    bits = counts.get(system, order)
    machine.require_memory(
        8 * (dim + 1) << min(bits, 200),
        f"listing 2**{bits} atoms of dim={dim}",
        "Use a smaller dim, or sample with increments().",
    )
    draws = np.arange(2**bits, dtype=np.uint64)
    out = np.empty((draws.size, dim))
    if system in ("rademacher", "four-point"):
        sizes = np.array(systems.FOUR_POINT_SIZES if system == "four-point" else [1.0])
        for j in range(dim):
            is_large = draws >> dim + j & draws >> 2 * dim + j & 1
            out[:, j] = (1.0 - 2.0 * (draws >> j & 1)) * sizes[is_large]
        return out
    noise, rows = systems.make_noise(system, dim), max(1, _PIECE // dim)
    for first in range(0, draws.size, rows):
        _kernels.engine().expand(noise, draws[first:][:rows], 0, 1.0, out[first:][:rows])
    return out


def increments(
    system: str,
    dim: int | tuple[int, ...],
    *,
    steps: int | None = None,
    paths: int,
    t_end: float | None = None,
    seed: Any,
    dt: float | None = None,
    t_start: float | None = None,
    grid: Any = None,
    sampling: str = "independent",
) -> NDArray[np.float64]:
    """Return exactly the increments that `simulate` and `expectation` use for a seed.

    Parameters
    ----------
    system : str
        One of `SYSTEMS`, or a name from `Estimate.system`.
    dim : int or tuple of int
        The noise dimension, or the shape of `dw`.
    steps, dt, grid, paths, t_start, t_end, seed, sampling
        As in the run. Each increment's variance is the length of a step.

    Returns
    -------
    ndarray of shape (steps, paths, dim)
    """
    shape = tuple(checks.dimension("dim", n) for n in (dim if isinstance(dim, tuple) else [dim]))
    system, dim = systems.system_name(system), checks.dimension("dim", math.prod(shape))
    if seed is None or (steps is None and dt is None and grid is None):
        raise TypeError(f"increments needs {'a seed' if seed is None else 'steps or dt, or grid'}")
    given = {"steps": steps, "dt": dt, "t_start": t_start, "t_end": t_end, "grid": grid}
    given = {"seed": seed, **{name: value for name, value in given.items() if value is not None}}
    paths = checks.whole_number("paths", paths)
    options = check_options({**given, "system": system, "sampling": sampling, "paths": paths})
    steps, scale = options.grid.steps, math.sqrt(options.grid.h)
    key = systems.root_key(options.seed, system, dim)
    machine.require_memory(
        8 * steps * paths * dim,
        f"a result of steps={steps} x paths={paths} x dim={dim}",
        "Ask for fewer steps or paths.",
    )
    noise, out = systems.make_noise(system, dim), np.empty((steps, paths, dim))
    net = designs.net_of(options, noise, key)
    spec = RunSpec(key, options.grid.h, scale, options.saves()[0], design=net)
    some_paths, some_steps = max(1, _PIECE // dim), max(1, _PIECE // (dim * paths))
    for step in range(0, steps, some_steps):
        for path in range(0, paths, some_paths):
            piece = out[step : step + some_steps, path : path + some_paths]
            spec.draw(noise, step, path, piece)
    if options.points is not None:
        out *= np.sqrt(options.grid.lengths / options.grid.h)[:, None, None]
    return out.reshape(steps, paths, *shape)
