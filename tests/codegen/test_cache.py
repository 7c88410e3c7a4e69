"""Kernels under odd compilers, and in caches that are shared, full or not executable."""

import ctypes
import errno
import os
import platform
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import cyem
from cyem import _kernels
from cyem._codegen import cache, compiler
from tests.reference import assert_close, euler

SIZES = {"steps": 4, "paths": 37, "seed": 0}
MODEL = cyem.SDE([1.0, 2.0], lambda t, x: -x, 1.0)
SEVEN = "int kernel(void) { return 7; }"
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 flags")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CYEM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("CC", "cc")
    monkeypatch.setattr(compiler, "_loaded", {})
    return tmp_path / "cache"


def call(source):
    return ctypes.CFUNCTYPE(ctypes.c_int)(compiler.load(source, "float64"))()


@on_x86
def test_a_kernel_has_the_engines_width_whatever_cc_holds(level, monkeypatch):
    monkeypatch.setenv("CC", "cc -march=native -mavx512f -DCYEM_FLOAT32 -fvisibility=hidden")
    monkeypatch.setenv("CFLAGS", "-mavx512f")
    assert_close(cyem.simulate(MODEL, **SIZES), euler(MODEL, **SIZES)[-1])


@on_x86
def test_a_kernel_of_another_width_is_never_called(tmp_path, monkeypatch):
    wrapper = tmp_path / "wrapper"
    last = "-mno-avx512f" if _kernels.LEVEL == "avx512" else "-mavx512f"
    wrapper.write_text(f'#!/bin/sh\nexec cc "$@" {last}\n')
    wrapper.chmod(0o700)
    monkeypatch.setenv("CC", str(wrapper))
    with pytest.warns(cyem.PerformanceWarning, match="but the engine's are"):
        assert_close(cyem.simulate(MODEL, **SIZES), euler(MODEL, **SIZES)[-1])


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-funsafe-math-optimizations"])
def test_fast_maths_in_cc_neither_hides_nan_nor_flushes_subnormals(flag, monkeypatch):
    monkeypatch.setenv("CC", f"cc {flag} -Wall -Werror")
    assert call("int kernel(void) { volatile double z = 0; double x = z / z; return x != x; }")
    assert np.float64(1e-308) / 100 > 0


def test_a_library_without_the_kernel_is_a_compiler_error():
    with pytest.raises(compiler.CompilerError, match="does not export"):
        compiler.load("int other(void) { return 0; }", "float64")


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_the_first_library_published_stays(has_hard_links, folder, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    if not has_hard_links:
        monkeypatch.setattr(os, "link", refuse)
    inode = cache.publish("a.so", b"first").stat().st_ino
    entry = cache.publish("a.so", b"second")
    assert (entry.stat().st_ino, entry.read_bytes()[:5]) == (inode, b"first")
    assert list(folder.iterdir()) == [entry]


def test_a_cache_that_cannot_execute_still_saves_compiling(folder, monkeypatch):
    load = ctypes.CDLL

    def noexec(path):
        if Path(path).parent == folder:
            raise OSError(f"{path}: failed to map segment from shared object")
        return load(path)

    monkeypatch.setattr(ctypes, "CDLL", noexec)
    assert call(SEVEN) == 7
    compiler._loaded.clear()
    monkeypatch.delattr(compiler, "_build")
    assert call(SEVEN) == 7


def test_a_full_cache_is_left_clean(folder, monkeypatch):
    write = Path.write_bytes

    def full(path, content):
        if path.parent != folder:
            return write(path, content)
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert call(SEVEN) == 7
    assert not list(folder.iterdir())


def test_an_entry_that_does_not_load_here_is_kept_for_others(folder):
    entry = cache.publish(compiler._recipe(SEVEN, "float64").name, b"for another C library")
    assert call(SEVEN) == 7
    assert entry.read_bytes().startswith(b"for another")


@pytest.mark.parametrize("setting", ["", "/on/the/login/node/cc"])
def test_a_warm_cache_needs_no_compiler(setting, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", shutil.which("cc"))
    assert call(SEVEN) == 7
    monkeypatch.setenv("CC", setting)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert call(SEVEN) == 7
    with pytest.raises(compiler.CompilerError, match="no C compiler"):
        call(SEVEN.replace("7", "8"))
    assert cyem.get_config()["compiler"].startswith("none")


def test_a_group_writable_cache_warns_once_and_show_config_says_so(folder):
    folder.mkdir()
    folder.chmod(0o775)
    with pytest.warns(RuntimeWarning, match="chmod go-w") as heard:
        assert (call(SEVEN), call(SEVEN.replace("7", "8"))) == (7, 8)
    assert len(heard) == 1
    assert "is not used: other users can write" in cyem.get_config()["cache"]
    assert not list(folder.iterdir())
    folder.chmod(0o755)
    assert cyem.get_config()["cache"] == str(folder)


def test_the_least_recently_used_entries_go_and_nothing_else(folder, monkeypatch):
    def publish(number, days_ago=0):
        entry = cache.publish(f"{number:064x}-{0:016x}.so", bytes(968))  # 1000 with its checksum
        os.utime(entry, (time.time() - days_ago * 86400,) * 2)
        return entry

    monkeypatch.setattr(cache, "MOST_BYTES", 3000)
    oldest, older, old = publish(0, 9), publish(1, 8), publish(2, 7)
    (users := folder / "library.so").write_bytes(bytes(5000))
    os.utime(users, (0, 0))
    assert cache.find(oldest.name) == oldest
    new = publish(3)
    assert set(folder.iterdir()) == {users, oldest, old, new}
    assert not older.exists()
    newer = [publish(4), publish(5)]  # another machine may be running any of today's
    assert set(folder.iterdir()) == {users, oldest, new, *newer}


def test_a_kernels_entry_counts_towards_the_cap(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    assert call(SEVEN) == 7
    (first,) = folder.iterdir()
    os.utime(first, (0, 0))
    assert call(SEVEN.replace("7", "8")) == 8
    assert not first.exists()
    assert call(SEVEN) == 7  # it stays loaded
