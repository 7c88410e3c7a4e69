"""Finds the C compiler, and turns a kernel's source into an address that the engine can call."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cyem import _kernels
from cyem._codegen import cache
from cyem._kernels import flags

INCLUDE = Path(_kernels.__file__).parent / "include"
_OPTIONS = ["-O2", "-w", "-shared", "-fPIC", "-fno-tree-vectorize", "-fvisibility=default"]
_LIBRARIES = ["-lm"]
# No later flag fully undoes these. A cached kernel must run on any CPU of its level.
_DROPPED_OPTIONS = ("-march=", "-mcpu=", "-Ofast", "-funsafe-math", "-fsingle-precision")
_PROBE = '#include "ufuncs.h"\nvoid kernel(const Frame *f) { (void)f; }\n'
_FOOTER = """
#if __FINITE_MATH_ONLY__
#error "fast maths would hide NaN"
#endif
#ifdef VECTOR_BYTES
const int cyem_layout[2] = {ROW, sizeof(stored)};
#endif
"""

_loaded: dict[tuple[str | None, ...], int] = {}


class CompilerError(Exception):
    """The message says why nothing could be compiled."""


class BuildCommand(NamedTuple):
    """All that decides the library that a kernel's source compiles to."""

    source: str
    dtype: str
    compiler: str | None
    options: list[str]
    name: str  # covers all that the result depends on; with no compiler, any compiler's will do


def _setting() -> tuple[str | None, list[str]]:
    """The program in CC, or else the first usual compiler on the path; and CC's options."""
    setting = os.environ.get("CC", "")
    try:
        words = shlex.split(setting)
    except ValueError as error:
        raise CompilerError(f"CC={setting!r} is not a command: {error}") from None
    executable = next(filter(None, map(shutil.which, words[:1] or ["cc", "gcc", "clang"])), None)
    options = [word for word in words[1:] if not word.startswith(_DROPPED_OPTIONS)]
    return executable and os.path.abspath(executable), options


def _no_compiler() -> CompilerError:
    setting = os.environ.get("CC", "").strip()
    return CompilerError("no C compiler was found" + (f" (CC is {setting!r})" if setting else ""))


def working_compiler() -> list[str]:
    """The compiler's command, but only after it has built a kernel."""
    compiler, options = _setting()
    if compiler is None:
        raise _no_compiler()
    load(_PROBE, "float64")
    return [compiler, *options]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _headers() -> str:
    contents = (header.read_bytes() for header in sorted(INCLUDE.rglob("*.h")))
    return hashlib.sha256(b"".join(contents)).hexdigest()


def _recipe(source: str, dtype: str) -> BuildCommand:
    compiler, options = _setting()
    options += _OPTIONS + flags.for_engine(_kernels.LEVEL, dtype, platform.machine())
    source += _FOOTER
    what = _digest(source, options, _LIBRARIES, _headers(), platform.system(), platform.machine())
    by_whom = "*"
    if compiler is not None:
        binary = os.stat(compiler)
        by_whom = _digest(compiler, binary.st_size, binary.st_mtime_ns)[:16]
    return BuildCommand(source, dtype, compiler, options, f"{what}-{by_whom}.so")


@contextlib.contextmanager
def _compiling(build: BuildCommand) -> Iterator[Callable[[], bytes]]:
    """Start the compiler, and yield a function that waits for the library's bytes.

    Leaving the block early, as Ctrl-C does, ends the compiler and the programs that it started.
    """
    import signal
    import subprocess  # slow to import, and a cached kernel needs none of these
    import tempfile

    if build.compiler is None:
        raise _no_compiler()
    files = [f"-I{INCLUDE}", "kernel.c", "-o", "kernel.so"]

    def wait() -> bytes:
        library = Path(folder, "kernel.so")
        if process.wait() or not library.exists():
            lines = Path(folder, "messages").read_text(errors="replace").splitlines()
            reason = next((line for line in lines if "error" in line), "".join(lines[:1]))
            raise CompilerError(f"the C compiler {build.compiler} failed: {reason or 'no output'}")
        return library.read_bytes()

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "kernel.c").write_text(build.source)
        with Path(folder, "messages").open("wb") as messages:
            process = subprocess.Popen(
                [build.compiler, *build.options, *files, *_LIBRARIES],
                cwd=folder,
                env={**os.environ, "TMPDIR": folder},  # a killed compiler does not clean up
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=messages,
                process_group=0,
            )
        try:
            yield wait
        finally:
            if process.poll() is None:
                with contextlib.suppress(OSError):  # it has just ended
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def _build(build: BuildCommand) -> bytes:
    """Run the compiler, and return the bytes of the shared library."""
    with _compiling(build) as wait:
        return wait()


def _open(build: BuildCommand, wait: Callable[[], bytes] | None) -> ctypes.CDLL:
    """Open a kernel's library: from a compiler that is running, the cache, or a new build."""
    if wait is None and (entry := cache.find(build.name)):
        with contextlib.suppress(OSError):  # it may need another machine's C library
            return cache.open_entry(entry)
        return cache.open_uncached(_build(build))
    library = wait() if wait else _build(build)
    entry = cache.publish(build.name, library)
    return cache.open_entry(entry) if entry else cache.open_uncached(library)


def _address(build: BuildCommand, wait: Callable[[], bytes] | None = None) -> int:
    """Load a kernel's library, and return the address of its entry point."""
    try:
        library = _open(build, wait)  # ctypes never unloads a library, so the address stays good
    except OSError as error:
        raise CompilerError(f"the kernel could not be built or loaded: {error}") from None
    if not hasattr(library, "kernel"):
        raise CompilerError("the C compiler built a library that does not export the kernel")
    if hasattr(library, "cyem_layout"):
        # A kernel of another width would write past the end of the engine's arrays.
        dtype = np.dtype(build.dtype)
        lanes, itemsize = (ctypes.c_int * 2).in_dll(library, "cyem_layout")
        if (lanes, itemsize) != (wanted := (_kernels.engine(dtype).lanes, dtype.itemsize)):
            raise CompilerError(
                f"the C compiler built vectors of {lanes} x {itemsize} bytes, but the engine's are "
                f"{wanted[0]} x {wanted[1]}. Name a compiler in CC that adds no flags of its own"
            )
    return ctypes.cast(library.kernel, ctypes.c_void_p).value or 0


def _key(source: str, dtype: str) -> tuple[str | None, ...]:
    return source, dtype, _kernels.LEVEL, *map(os.environ.get, ("CC", "PATH", "CYEM_CACHE_DIR"))


def load(source: str, dtype: str) -> int:
    """The address of the source's `kernel`, compiling it unless it is cached."""
    key = _key(source, dtype)
    if key not in _loaded:
        _loaded[key] = _address(_recipe(source, dtype))
    return _loaded[key]


def load_together(sources: list[str], dtype: str) -> None:
    """Compile in parallel whichever of these are not cached."""
    new = {source for source in sources if _key(source, dtype) not in _loaded}
    if len(new) < 2:
        return
    recipes = {_key(source, dtype): _recipe(source, dtype) for source in new}
    with contextlib.ExitStack() as stack:
        waits = {}
        for key, build in recipes.items():
            if cache.find(build.name) is None:
                with contextlib.suppress(OSError):  # _address meets it again, and explains it
                    waits[key] = stack.enter_context(_compiling(build))
        for key, build in recipes.items():
            _loaded[key] = _address(build, waits.get(key))
