"""Runs a long nogil call so that Ctrl-C, progress bars and fork all work.

The call gets a thread of its own, which leaves the caller free to take signals. GNU OpenMP keeps
its pool per calling thread, so the pool ends with that thread, and a forked child never waits for
workers that it did not inherit.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_POLL_SECONDS = 0.1


def call(
    work: Callable[[], Result], cancel: Callable[[], None], poll: Callable[[], None]
) -> Result:
    """Run compiled work on a thread, so that this one can report progress and take Ctrl-C."""
    results: list[Result] = []
    errors: list[BaseException] = []
    finished = threading.Event()

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        finally:
            finished.set()

    thread = threading.Thread(target=run, name="cyem")
    try:
        thread.start()
        while not finished.wait(_POLL_SECONDS):
            poll()
    except BaseException:
        cancel()
        with contextlib.suppress(RuntimeError):  # it may not have started
            thread.join()  # so that the next call finds the memory free
        raise
    if errors:
        raise errors.pop()
    return results[0]
