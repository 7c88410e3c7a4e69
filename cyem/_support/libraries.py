"""Tells the user's own code, which is interpreted, from libraries, which are called."""

import functools
import os
import sys
from pathlib import Path
from types import FrameType, FunctionType, ModuleType
from typing import Any

NEWEST_PYTHON = (3, 15)  # whose bytecode is known
CAN_INTERPRET = sys.implementation.name == "cpython" and sys.version_info[:2] <= NEWEST_PYTHON
PYTHON = f"{sys.implementation.name} {sys.version.split()[0]}".replace("cpython", "CPython")
USE_KNOWN = "use CPython 3.11 to {}.{}, or a newer cyem".format(*NEWEST_PYTHON)

_INSTALLED = (
    "numpy scipy pandas numba jax jaxlib torch sympy mpmath matplotlib sklearn xarray tqdm pytest "
    "networkx"
)
_LIBRARIES = frozenset(_INSTALLED.split()) | sys.stdlib_module_names
# Other libraries have settings that change results, which a worker must share.
_WITHOUT_PARAMETERS = frozenset({"cyem", "numpy", "scipy", "pandas", "numba", "cloudpickle"})
ARRAY_FRAMEWORKS = frozenset({"jax", "jaxlib", "torch"})  # each call costs tens of microseconds
_POLYFILLS = "cyem._frontend.python.polyfills."

# Calling these has no effect but on their arguments.
PURE = frozenset(
    "builtins math cmath numpy scipy pandas operator functools itertools bisect collections copy "  # noqa: SIM905
    "dataclasses typing enum numbers fractions decimal statistics datetime calendar re string "
    "types abc sympy mpmath sklearn xarray networkx contextlib array".split()
)
# But for these, which reach files, the terminal or the interpreter.
IMPURE_NAMES = frozenset(
    "open input save savez savez_compressed savetxt savemat save_npz "  # noqa: SIM905
    "tofile dump to_csv to_pickle to_excel to_json to_parquet seterr insort insort_left "
    "insort_right shuffle".split()
)

TIMERS = frozenset({"perf_counter", "perf_counter_ns", "monotonic", "process_time", "time_ns"})
CLOCKS = frozenset({"time", "secrets", "uuid"})
CLOCK_NAMES = frozenset({"urandom", "getpid", "now", "utcnow", "today", "SystemRandom"})


@functools.cache
def _package(module: str) -> str:
    package = module.partition(".")[0]
    return package.lstrip("_") if package.lstrip("_") in _LIBRARIES else package


def package_of(value: Any) -> str:
    """Return the top-level package of a module, a class or a callable."""
    if isinstance(value, ModuleType):
        return _package(value.__name__)
    if type(value) is FunctionType:
        if value.__code__.co_filename.startswith("<lambdify"):
            return "__main__"
        return _package(str(value.__globals__.get("__name__")))
    module = getattr(value, "__module__", None)
    if module is None:
        owner = getattr(value, "__self__", value)
        module = getattr(value, "__objclass__", owner if isinstance(owner, type) else type(owner))
        module = module.__module__
    return _package(str(module))


def is_library(value: Any) -> bool:
    return package_of(value) in _LIBRARIES


def is_users_package(package: str) -> bool:
    return package not in _LIBRARIES and package != "cyem"


def is_users_frame(frame: FrameType) -> bool:
    return is_users_package(_package(str(frame.f_globals.get("__name__"))))


@functools.cache
def _is_installed(file: str, package: str) -> bool:
    folders = Path(file).parents
    if {"site-packages", "dist-packages"} & {folder.name for folder in folders}:
        return True
    roots = (folder.parent for folder in folders if folder.name == package)
    return any(any(root.glob(f"{package}-*.dist-info")) for root in roots)  # pip's --target


def holds_no_parameters(module: ModuleType) -> bool:
    """Whether it is known to hold no parameter of a model. A user's module may shadow its name."""
    package = module.__name__.partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _WITHOUT_PARAMETERS
    file = vars(module).get("__file__") or os.__file__
    return not file.endswith(".py") or file.startswith(os.path.dirname(os.__file__))


def is_users_module(module: ModuleType) -> bool:
    """Whether it is the user's own source, and not part of an installed package."""
    if module.__name__ == "__main__":
        return True
    # A namespace package has a folder but no file, and a module made at run time has neither.
    file = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), "") + "/.py"
    package = module.__name__.partition(".")[0]
    return (
        file.endswith(".py")
        and not holds_no_parameters(module)
        and not _is_installed(file, package)
    )


def is_pandas_table(value: Any) -> bool:
    return type(value).__name__ in ("Series", "DataFrame") and package_of(type(value)) == "pandas"


def is_interpreted(value: Any) -> bool:
    """Whether it is a Python function, other than a library's or the tracer's own."""
    if type(value) is not FunctionType or is_library(value):
        return False
    module = str(value.__globals__.get("__name__"))
    return not module.startswith("cyem._frontend.") or is_polyfill(value)


def is_polyfill(function: FunctionType) -> bool:
    """Whether it is our own code, interpreted in place of Python's or a library's."""
    return str(function.__globals__.get("__name__")).startswith(_POLYFILLS)


def own_method(value: Any, name: str) -> Any:
    """A method that the user wrote, or None."""
    method = getattr(type(value), name, None)
    return method if is_interpreted(method) else None


def jitted_source(value: Any) -> Any:
    """The Python function behind one of Numba's, or None."""
    if type(value) is FunctionType:  # a method of a jitclass
        is_jitted = value.__code__.co_name == "wrapper" and package_of(value) == "numba"
        return getattr(value, "__wrapped__", None) if is_jitted else None
    if not type(value).__module__.startswith("numba"):
        return None
    return getattr(getattr(value, "_dispatcher", value), "py_func", None)
