"""Executors that cannot be used, and process pools under Ctrl-C."""

import concurrent.futures
import multiprocessing
import os

import pytest

import cyem

SIZES = {"steps": 4, "paths": 4, "seed": 0}


@pytest.mark.skipif(not hasattr(concurrent.futures, "InterpreterPoolExecutor"), reason="from 3.14")
def test_subinterpreters_are_refused():
    with (
        concurrent.futures.InterpreterPoolExecutor(1) as pool,
        pytest.raises(TypeError, match="Use a ProcessPoolExecutor"),
    ):
        cyem.expectation(*cyem.paper.case(3, 2), **SIZES, executor=pool)


def test_a_broken_pool_is_explained():
    context = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ProcessPoolExecutor(1, context, os._exit, (1,)) as pool,
        pytest.raises(concurrent.futures.BrokenExecutor, match="Make a new executor"),
    ):
        cyem.expectation(*cyem.paper.case(3, 2), **SIZES, executor=pool)


def test_the_manuals_pool_outlives_a_terminals_ctrl_c(python):
    done = python("""
        import multiprocessing, os, signal, time, cyem
        from concurrent.futures import ProcessPoolExecutor
        os.setpgid(0, 0)  # a terminal signals the whole group, so this must have its own
        signal.signal(signal.SIGINT, signal.default_int_handler)
        context, ignore = multiprocessing.get_context("fork"), (signal.SIGINT, signal.SIG_IGN)
        with ProcessPoolExecutor(1, context, initializer=signal.signal, initargs=ignore) as pool:
            def run():
                model = cyem.paper.case(3, 2)
                return cyem.expectation(*model, steps=4, paths=4, seed=0, executor=pool).mean
            before = run()
            try:
                os.killpg(os.getpid(), signal.SIGINT)
                time.sleep(60)
            except KeyboardInterrupt:
                print(run() == before)
    """)
    assert done.stdout.strip() == "True"
