"""Finds the C compiler, and keeps what it builds in a private, content-addressed cache."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
from pathlib import Path

from cyem import _kernels
from cyem._kernels import flags

INCLUDE = Path(_kernels.__file__).parent / "include"
_DIGEST_BYTES = 32
_PROBE = '#include "ufuncs.h"\nvoid kernel(const Frame *f) { (void)f; }\n'

_loaded: dict[str, int] = {}


class CompilerError(Exception):
    """The message says why nothing could be compiled."""


def find_compiler() -> list[str]:
    """The command in CC, or else the first usual compiler on the path."""
    setting = os.environ.get("CC", "").strip()
    try:
        commands = [shlex.split(setting)] if setting else [["cc"], ["gcc"], ["clang"]]
    except ValueError as error:
        raise CompilerError(f"CC={setting!r} is not a command: {error}") from None
    for name, *options in commands:
        if found := shutil.which(name):
            return [os.path.abspath(found), *options]
    raise CompilerError("no C compiler was found" + (f" (CC is {setting!r})" if setting else ""))


def working_compiler() -> list[str]:
    """Like `find_compiler`, but only after it has built a kernel."""
    load(_PROBE, "float64")
    return find_compiler()


def cache_folder() -> Path:
    if chosen := os.environ.get("CYEM_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "cyem"
    ).absolute()


def _private_cache() -> Path | None:
    """None if the folder is unusable, or if another user could plant code in it."""
    folder = cache_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    is_private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if is_private and os.access(folder, os.W_OK) else None


@functools.cache
def _headers() -> bytes:
    return b"".join(header.read_bytes() for header in sorted(INCLUDE.glob("*.h")))


def _is_intact(path: Path) -> bool:
    # Loading a truncated library can kill the process, so each carries its checksum at its end.
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def _build(command: list[str], source: str, destination: Path) -> None:
    import subprocess  # slow to import, and a cached kernel needs neither
    import tempfile

    with tempfile.TemporaryDirectory(dir=destination.parent) as folder:
        library = Path(folder, "kernel.so")
        Path(folder, "kernel.c").write_text(source)
        arguments = [*command, f"-I{INCLUDE}", "kernel.c", "-o", library.name, "-lm"]
        done = subprocess.run(
            arguments, cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode or not library.exists():
            lines = done.stderr.splitlines()
            reason = next((line for line in lines if "error" in line), "".join(lines[:1]))
            raise CompilerError(f"the C compiler {command[0]} failed: {reason or 'no output'}")
        content = library.read_bytes()
        library.write_bytes(content + hashlib.sha256(content).digest())
        library.replace(destination)


def _address(command: list[str], source: str, path: Path) -> int:
    if not _is_intact(path):
        _build(command, source, path)
    # ctypes never unloads a library, so the address stays good.
    return ctypes.cast(ctypes.CDLL(str(path)).kernel, ctypes.c_void_p).value or 0


def _recipe(source: str, dtype: str) -> tuple[list[str], str]:
    """The command, and a file name that covers all that the result depends on."""
    compiler = find_compiler()
    command = [*compiler, "-O2", "-shared", "-fPIC", "-fno-tree-vectorize", *flags.COMMON]
    command += flags.LEVELS[_kernels.LEVEL] + flags.DTYPES[dtype]
    binary = os.stat(compiler[0])
    identity = repr((command, binary.st_size, binary.st_mtime_ns, platform.machine(), source))
    return command, hashlib.sha256(identity.encode() + _headers()).hexdigest() + ".so"


def load_together(sources: list[str], dtype: str) -> None:
    """Compile in parallel whichever of these are not cached."""
    names = [_recipe(source, dtype)[1] for source in sources]
    if sum(name not in _loaded and not os.path.exists(cache_folder() / name) for name in names) > 1:
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda source: load(source, dtype), sources))


def load(source: str, dtype: str) -> int:
    """The address of the source's `kernel`, compiling it unless it is cached."""
    command, name = _recipe(source, dtype)
    if name not in _loaded:
        try:
            if folder := _private_cache():
                _loaded[name] = _address(command, source, folder / name)
            else:
                import tempfile

                with tempfile.TemporaryDirectory() as temporary:
                    _loaded[name] = _address(command, source, Path(temporary, name))
        except OSError as error:
            raise CompilerError(f"the kernel could not be built or loaded: {error}") from None
    return _loaded[name]
