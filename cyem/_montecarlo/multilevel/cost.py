"""What a sample costs, in nanoseconds, but from counts alone, so that a seed repeats its search.

The coefficients are rough fits to the kernels' timings. An error in one costs time, never truth.
"""

from cyem._ir import nodes as graph
from cyem._runtime.discretisation import Discretisation, TracedFunction

SETUP = 4e6  # of a new level: its graphs, its tables and its audit
_PYTHON_CALL = 1e4


def _call(part: TracedFunction | None, size: int) -> float:
    if part is None or part.graph is None:
        return 0.15 * size + (_PYTHON_CALL if part and part.obstacle else 0.0)
    # What depends on the time alone is looked up in a table.
    nodes = graph.ordered(*part.graph.values())
    moving = graph.dependents(nodes, lambda node: node.op in graph.PATH_INPUTS)
    return 0.05 * (size + graph.operation_count([node for node in nodes if node in moving]))


def _runs(problem: Discretisation) -> int:
    """Return the runs in a sample. A gradient goes forward twice, and back."""
    return (1 + problem.request.options.antithetic) * (3 if problem.gradient else 1)


def of_path(problem: Discretisation) -> tuple[float, float]:
    """Return the cost of starting and reading a path, and that of each of its steps."""
    size, options = problem.arrays.size, problem.request.options
    fixed = 8.0 + 2 * size + _PYTHON_CALL * callable(problem.request.sde.x0)
    fixed += (_call(problem.payoff, size) + 4 * problem.outputs.size) * len(options.saves()[0])
    step, runs = 0.5 + _call(problem.step, size), _runs(problem)
    return runs * fixed, runs * step + of_draws(problem)[0]


def of_draws(problem: Discretisation) -> tuple[float, float]:
    """Return the cost of a step's draws, and what Sobol' points and their bridge add to it."""
    count, is_gaussian = problem.model.noise_dim, problem.request.options.system == "gaussian"
    draws = _runs(problem) * count
    # With many noises, fewer paths share each reading of the net's table, and it leaves the cache.
    return draws * (1.3 if is_gaussian else 0.2), draws * (0.8 + min(2.5, count / 200))
