"""A private folder of compiled libraries, which many processes and machines may fill at once."""

import contextlib
import ctypes
import hashlib
import os
from pathlib import Path

_DIGEST_BYTES = 32


def folder() -> Path:
    if chosen := os.environ.get("CYEM_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "cyem"
    ).absolute()


def _trusted_folder() -> Path | None:
    """Return the cache's folder; None if it cannot be made, or others could plant code in it."""
    path = folder()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError:
        return None
    return path if status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022 else None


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
    return next(filter(_is_intact, entries), None)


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
            draft.unlink()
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
