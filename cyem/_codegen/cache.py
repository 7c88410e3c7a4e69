"""A private folder of compiled libraries, which many processes and machines may fill at once."""

import contextlib
import ctypes
import hashlib
import os
import re
import time
from pathlib import Path

from cyem._support.errors import warn_user

MOST_BYTES = 2**27
# On NFS, removing a library kills the processes on other machines that have loaded it.
_SPARED_SECONDS = 24 * 3600
_MARK_SECONDS = 3600
# The folder may hold the user's files too.
_OWN_NAME = re.compile(r"[0-9a-f]{64}-[0-9a-f]{16}\.so|\.[0-9a-f]{16}\.draft")
_DIGEST_BYTES = 32

_warned_of: set[Path] = set()


def folder() -> Path:
    if chosen := os.environ.get("CYEM_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "cyem"
    ).absolute()


def _obstacle(path: Path) -> str | None:
    """Make the folder if need be, and return why it cannot be used, or None."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        return f"it cannot be made ({error.strerror}). Name another folder in CYEM_CACHE_DIR"
    if status.st_uid not in (0, os.getuid()):
        return "its owner could plant code in it. Name a folder of your own in CYEM_CACHE_DIR"
    if status.st_mode & 0o022:
        return (
            "other users can write to it, and so plant code in it. Run chmod go-w on it, or name "
            "another folder in CYEM_CACHE_DIR"
        )
    return None


def description() -> str:
    """Return the folder's path, and what keeps it from being used in full, if anything does."""
    path = folder()
    if obstacle := _obstacle(path):
        return f"{path} is not used: {obstacle}"
    return str(path) if os.access(path, os.W_OK) else f"{path} is read-only: no kernel is added"


def _trusted_folder() -> Path | None:
    """Return the cache's folder. If it cannot be used, warn once and return None."""
    path = folder()
    obstacle = _obstacle(path)
    if obstacle and path not in _warned_of:
        _warned_of.add(path)
        warn_user(
            f"each process compiles its models anew, since the cache {path} is not used: "
            f"{obstacle}.",
            RuntimeWarning,
        )
    return None if obstacle else path


def _mark_used(entry: Path) -> None:
    """Keep the time of last use as that of modification, since many mounts record no reads."""
    with contextlib.suppress(OSError):
        if time.time() - entry.stat().st_mtime > _MARK_SECONDS:
            os.utime(entry)


def _trim(trusted: Path) -> None:
    """Remove the least recently used entries until the rest are within the cap."""
    entries = []
    for name in filter(_OWN_NAME.fullmatch, os.listdir(trusted)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = os.stat(os.path.join(trusted, name))
            entries.append((status.st_mtime, status.st_size, name))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for used, size, name in sorted(entries):
        if excess <= 0 or time.time() - used < _SPARED_SECONDS:
            return
        (trusted / name).unlink(missing_ok=True)
        excess -= size


def _is_intact(path: Path) -> bool:
    # Loading a truncated library can kill the process, so each carries its checksum at its end.
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def find(pattern: str) -> Path | None:
    """An intact entry with this name, in which * matches anything."""
    if (trusted := _trusted_folder()) is None:
        return None
    entries = sorted(trusted.glob(pattern)) if "*" in pattern else [trusted / pattern]
    entry = next(filter(_is_intact, entries), None)
    if entry is not None:
        _mark_used(entry)
    return entry


def publish(name: str, library: bytes) -> Path | None:
    """The entry, or None if it cannot be stored.

    The first one published stays: on NFS, replacing a library kills the processes that loaded it.
    """
    if (trusted := _trusted_folder()) is None:
        return None
    entry, draft = trusted / name, trusted / f".{os.urandom(8).hex()}.draft"
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(library + hashlib.sha256(library).digest())
            try:
                os.link(draft, entry)
            except OSError:  # it exists, or the file system has no hard links
                if not _is_intact(entry):
                    draft.replace(entry)
        finally:
            draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        _trim(trusted)
    return entry if _is_intact(entry) else None


def open_entry(entry: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(entry))
    except OSError:  # as on a file system mounted noexec
        return open_uncached(entry.read_bytes())


def open_uncached(library: bytes) -> ctypes.CDLL:
    import tempfile  # slow to import, and a cached kernel does not need it

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        # The loader knows a library by its path, so a path must never mean two of them.
        path = Path(temporary, hashlib.sha256(library).hexdigest() + ".so")
        path.write_bytes(library)
        return ctypes.CDLL(str(path))
