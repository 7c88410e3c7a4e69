"""Weak Euler-Maruyama for SDEs in very high dimensions, with cheap orthogonal increments."""

from cyem import paper, theory
from cyem._api.convergence import Convergence, convergence
from cyem._api.gradient import gradient
from cyem._api.increments import atoms, increments, odd_ordered_map
from cyem._api.installation import get_config, show_config
from cyem._api.solve import expectation, sample, simulate
from cyem._kernels import LEVEL as CPU_LEVEL
from cyem._model.impulses import Impulse
from cyem._model.jumps import Jumps
from cyem._model.per_path import PerPath
from cyem._model.sde import SDE
from cyem._model.trackers import At, Average, Exit, Integral, Maximum, Minimum
from cyem._montecarlo.estimate import Estimate
from cyem._streams.systems import SYSTEMS
from cyem._support.errors import BiasWarning, NonFiniteError, PerformanceWarning
from cyem._version import __version__

__all__ = [
    "CPU_LEVEL",
    "SDE",
    "SYSTEMS",
    "At",
    "Average",
    "BiasWarning",
    "Convergence",
    "Estimate",
    "Exit",
    "Impulse",
    "Integral",
    "Jumps",
    "Maximum",
    "Minimum",
    "NonFiniteError",
    "PerPath",
    "PerformanceWarning",
    "__version__",
    "atoms",
    "convergence",
    "expectation",
    "get_config",
    "gradient",
    "increments",
    "odd_ordered_map",
    "paper",
    "sample",
    "show_config",
    "simulate",
    "theory",
]
