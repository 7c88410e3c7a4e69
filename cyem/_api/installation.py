"""A report of how this installation runs."""

import shlex
import sysconfig

from cyem import _kernels
from cyem._support import libraries, machine, openmp
from cyem._version import __version__


def _python() -> str:
    """Return this Python's name, and what cyem does differently on it."""
    facts = [libraries.PYTHON]
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        facts.append("free-threaded, but cyem needs the GIL")
    if not libraries.CAN_INTERPRET:
        facts.append(f"unknown to cyem, so only simple functions compile ({libraries.USE_KNOWN})")
    return ", ".join(facts)


def get_config() -> dict[str, str]:
    """Return what `show_config` prints.

    Returns
    -------
    dict
        With the keys "version", "python", "cpu_level", "cpu_levels", "openmp", "threads",
        "compiler" and "cache".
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
        "python": _python(),
        "cpu_level": _kernels.LEVEL,
        "cpu_levels": ", ".join(_kernels.LEVELS),
        "openmp": openmp.STATUS,
        "threads": str(machine.thread_count()),
        "compiler": command,
        "cache": cache.description(),
    }


def show_config() -> None:
    """Print the versions, the CPU level in use, OpenMP, threads, compiler and cache folder."""
    for key, value in get_config().items():
        print(f"{key:<11} {value}")
