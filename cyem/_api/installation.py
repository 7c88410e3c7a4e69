"""A report of how this installation runs."""

import shlex

from cyem import _kernels
from cyem._support import machine, openmp
from cyem._version import __version__


def get_config() -> dict[str, str]:
    """Return what `show_config` prints.

    Returns
    -------
    dict
        With the keys "version", "cpu_level", "cpu_levels", "openmp", "threads", "compiler" and
        "cache".
    """
    from cyem._codegen import cache, compiler

    try:
        command = shlex.join(compiler.working_compiler())
    except compiler.CompilerError as error:
        command = f"none, so models that are not cached run in NumPy: {error}"
    except ImportError:
        command = "not tried, since the engine does not load"
    return {
        "version": __version__,
        "cpu_level": _kernels.LEVEL,
        "cpu_levels": ", ".join(_kernels.LEVELS),
        "openmp": openmp.STATUS,
        "threads": str(machine.thread_count()),
        "compiler": command,
        "cache": str(cache.folder()),
    }


def show_config() -> None:
    """Print the version, the CPU level in use, OpenMP, threads, compiler and cache folder."""
    for key, value in get_config().items():
        print(f"{key:<11} {value}")
