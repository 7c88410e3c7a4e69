"""Calls a user's function on tracers, and says where it left the traced subset if it did."""

import linecache
import traceback
from collections.abc import Callable, Mapping, Sequence
from types import FrameType
from typing import Any

from cyem._graph import nodes as graph
from cyem._graph.nodes import Untraceable
from cyem._support import checks
from cyem._trace.arrays import tracer

_LIBRARIES = ("cyem", "numpy", "scipy", "functools")


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def location(filename: str, line: int) -> str:
    source = linecache.getline(filename, line).strip()
    return f"{filename}, line {line}" + (f": {source}" if source else "")


def _explain(error: BaseException) -> Untraceable:
    operation = (
        str(error) if isinstance(error, Untraceable) else f"an operation that gave {error!r}"
    )
    frames = list(traceback.walk_tb(error.__traceback__))
    own = [n for n, (frame, _) in enumerate(frames) if _package(frame) not in _LIBRARIES]
    if not own:
        return Untraceable(operation)
    frame, line = frames[own[-1]]
    for callee, _ in frames[own[-1] + 1 :]:
        name = callee.f_code.co_name
        if _package(callee) == "scipy" and not name.startswith(("_", "wrapper")):
            operation = f"SciPy's {name}"
            break
    return Untraceable(operation, location(frame.f_code.co_filename, line))


def call(function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """Within a recording: a tracer or a constant, or else an Untraceable that names the line."""
    refusals: list[Untraceable] = []
    token = tracer.refusals.set(refusals)
    try:
        result = function(*args, **keywords)
        if not checks.is_sparse(result):
            result = tracer.wrap(tracer.lift(result))
            if len(graph.ordered(result.node)) > tracer.MOST_NODES:
                graph.too_large()
    except Exception as error:
        raise _explain(error if _escaped(error, refusals) else refusals[-1]) from None
    finally:
        tracer.refusals.reset(token)
    if refusals:
        raise _explain(refusals[-1])
    return result


def _escaped(error: Exception, refusals: list[Untraceable]) -> bool:
    """False if `error` only reports a refusal, as NumPy's own errors do, which says more."""
    return not refusals or isinstance(error, Untraceable)
