import contextlib
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import cyem
from cyem import _kernels
from cyem._codegen import compiler
from tests.reference import assert_close, euler

SIZES = {"steps": 4, "paths": 3, "seed": 0}
SCRIPT = """
    import cyem
    print(cyem.simulate(cyem.SDE([1.0], lambda t, x: -x, 1.0), steps=4, paths=1, seed=0))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    folder = tmp_path / "a cache; $(with) 'odd' names"
    monkeypatch.setenv("CYEM_CACHE_DIR", str(folder))
    monkeypatch.setattr(compiler, "_loaded", {})
    return folder


def test_a_sweep_compiles_once_and_is_never_stale(cache):
    weights, x0, parameters = np.ones(3), np.ones(3), {}
    sde = cyem.SDE(
        x0, lambda t, x: -parameters["rate"] * abs(x) ** parameters["power"] * weights, weights
    )
    # Exponents such as 2 and 0.5 are left out: they are worth kernels of their own.
    for parameters["rate"], parameters["power"] in ((1, 2.2), (0.0, 1.1), (0.5, 0.4), (2, 1.3)):
        weights[1] += 0.25
        x0[2] -= 0.1
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])
    assert len(list(cache.iterdir())) == 1
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700


def test_large_dimensions_share_a_kernel(cache):
    for dim in (2**12, 2**16):
        cyem.simulate(cyem.SDE(1.0, lambda t, x: np.roll(x, 1) - x.mean(), 1.0, dim=dim), **SIZES)
    assert len(list(cache.iterdir())) == 1


def test_the_key_covers_source_flags_and_cpu(monkeypatch):
    names = {
        compiler._recipe(source, dtype).name for source in "ab" for dtype in ("float32", "float64")
    }
    monkeypatch.setattr(_kernels, "LEVEL", "avx2" if _kernels.LEVEL == "baseline" else "baseline")
    names.add(compiler._recipe("a", "float64").name)
    monkeypatch.setenv("CC", "cc -DOTHER")
    names.add(compiler._recipe("a", "float64").name)
    monkeypatch.setattr(compiler, "_headers", lambda: "edited")
    names.add(compiler._recipe("a", "float64").name)
    assert len(names) == 7


def test_processes_fill_one_cache_and_mend_a_damaged_entry(cache, python):
    with ThreadPoolExecutor(3) as pool:
        (output,) = {done.stdout for done in pool.map(python, [SCRIPT] * 3)}
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert python(SCRIPT).stdout == output
    assert entry.stat().st_size == len(whole)


def test_a_folder_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    os.chmod(cache, 0o777)
    with pytest.warns(RuntimeWarning, match="is not used"):
        found = cyem.expectation(cyem.SDE([1.0], diffusion=1.0), lambda x: x, **SIZES)
    assert found.backend == "compiled"
    assert not list(cache.iterdir())


def test_no_user_text_or_number_enters_the_source(monkeypatch):
    sources, load = [], compiler.load
    monkeypatch.setattr(
        compiler, "load", lambda source, dtype: sources.append(source) or load(source, dtype)
    )

    def secret_name(t, secret_argument):
        return 0.987654 * secret_argument

    secret_name.__name__ = '"); secret(); //'
    cyem.simulate(cyem.SDE([1.0], secret_name), **SIZES)
    assert sources
    assert not any("secret" in source or "987654" in source for source in sources)


@pytest.mark.parametrize("command", ["false", "no-such-compiler", "'unbalanced"])
def test_a_broken_compiler_means_numpy(command, cache, monkeypatch):
    monkeypatch.setenv("CC", command)
    sde = cyem.SDE([1.0, 2.0], lambda t, x: x.mean() - x, 1.0)
    with pytest.warns(cyem.PerformanceWarning, match="batched in NumPy"):
        found = cyem.expectation(sde, lambda x: x, **SIZES)
    assert found.backend == "numpy"
    assert_close(found.mean, euler(sde, **SIZES)[-1].mean(axis=0))
    assert cyem.get_config()["compiler"].startswith("none")


def test_a_miscompiled_kernel_is_not_trusted(monkeypatch):
    load = compiler.load
    monkeypatch.setattr(
        compiler, "load", lambda source, dtype: load(source.replace("v_subtract", "v_add"), dtype)
    )
    sde = cyem.SDE([1.0, 2.0], lambda t, x: 1 - x, 1.0)
    with pytest.warns(cyem.PerformanceWarning, match="did not reproduce"):
        assert_close(cyem.simulate(sde, **SIZES), euler(sde, **SIZES)[-1])


@pytest.mark.parametrize("sources", [["a"], ["a", "b"]])
def test_ctrl_c_ends_the_compilers_and_their_children(sources, cache, tmp_path, python):
    endless, pids = tmp_path / "endless", tmp_path / "pids"
    endless.write_text(f"#!/bin/sh\nsleep 1000 &\necho $! >> '{pids}'\nwait\n")
    endless.chmod(0o700)
    pids.touch()
    script = f"""
        import os, pathlib, signal, threading, time
        from cyem._codegen import compiler
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def press():
            while len(pathlib.Path("pids").read_text().split()) < {len(sources)}:
                time.sleep(0.01)
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGINT)
        threading.Thread(target=press).start()
        try:
            compiler.load_together({sources}, "float64")
            compiler.load("a", "float64")
        except KeyboardInterrupt:
            del os.environ["CC"]
            print(bool(compiler.working_compiler()))
    """
    assert python(script, CC=str(endless)).stdout.strip() == "True"
    for pid in pids.read_text().split():
        with contextlib.suppress(psutil.NoSuchProcess):
            assert psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE


def test_a_gcc_that_is_too_old_is_told_which_is_needed(cache, monkeypatch):
    monkeypatch.setenv("CC", "cc -U__clang__ -U__GNUC__ -D__GNUC__=7")
    assert "cyem needs GCC 8 or later" in cyem.get_config()["compiler"]
