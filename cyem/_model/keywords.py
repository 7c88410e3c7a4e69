"""The options of the public calls, each declared and documented once.

Editors read the typed dictionaries. `with_options` copies them into what `help()` shows.
"""

import inspect
import textwrap
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


class Doc(NamedTuple):
    """An option's default, type and description."""

    default: Any
    kind: str
    text: str


# fmt: off
class _Stepping(TypedDict, total=False):
    """The options that set the steps and the increments."""

    steps: Annotated[float | None, Doc(
        None, "int, optional",
        "The number of equal time steps. With `t_end=np.inf` it is the limit for one path.")]
    dt: Annotated[float | None, Doc(
        None, "float, optional",
        "Instead of `steps`: the fewest equal steps no longer than this. If the call names times "
        "that those miss, each interval between the times is cut into equal steps.")]
    grid: Annotated[Any, Doc(
        None, "array_like, optional",
        "Instead of `steps`, `dt`, `t_start` and `t_end`: the start, and the end of each step.")]
    system: Annotated[str, Doc(
        "auto", "str",
        'The increments: one of `SYSTEMS`, or a name from `Estimate.system`. "auto" is '
        '"rademacher" wherever that is sound.')]
    increments: Annotated[Any, Doc(
        None, "array_like, optional",
        "Instead of `system`: your own noise, shaped (steps, paths, *dw.shape). `steps` and "
        "`paths` default to its lengths. It may be a memory map. Not with a tolerance.")]


class _Running(TypedDict, total=False):
    """The options of every call that runs paths."""

    paths: Annotated[float | None, Doc(
        None, "int, optional",
        "The number of paths. With a tolerance it is an optional cap. "
        "With `PerPath` inputs it defaults to their length.")]
    t_start: Annotated[float, Doc(0.0, "float", "The time of `x0`.")]
    t_end: Annotated[float, Doc(
        1.0, "float", "The time horizon T. With `dt` and an `Exit` it may be `np.inf`.")]
    scheme: Annotated[str | None, Doc(
        None, '{"euler", "weak2", "sk-rock", "exponential"}, optional',
        'How a step is taken. With `steps` or `dt` the default is "euler", or "exponential" for '
        'an SDE with `linear`.')]
    seed: Annotated[Any, Doc(
        None, "int, Generator or SeedSequence, optional",
        "By default a fresh one. `Estimate.seed` is an integer that repeats the run.")]
    threads: Annotated[int | None, Doc(
        None, "int, optional",
        "By default the cores that this process may use; one for each task of an executor. The "
        "result does not depend on it.")]
    save_at: Annotated[Any, Doc(
        None, 'array_like or "steps", optional',
        "Times to give results for, instead of `t_end`. They are the first axis. With `steps` or "
        '`grid` they must lie on the grid. "steps" is every point of it, the start included.')]
    dtype: Annotated[Any, Doc(
        np.float64, "np.float64 or np.float32",
        "The state's precision. `f` and the averages are always in float64.")]
    progress: Annotated[bool | None, Doc(
        None, "bool, optional",
        "Whether to show a bar. By default, long runs in a terminal or notebook do.")]
    executor: Annotated[Any, Doc(
        None, "concurrent.futures.Executor or dask.distributed.Client, optional",
        "Where to run the paths.")]
    sampling: Annotated[str | None, Doc(
        None, '{"independent", "walsh", "sobol"}, optional',
        "How the paths relate to each other. The last two spread them evenly, which cuts the "
        'variance of a mean; an estimate then rounds `paths` up. With `steps` or `dt` the default '
        'is "independent".')]


class _Tracking(TypedDict, total=False):
    """The option for functionals of the path."""

    track: Annotated[Mapping[str, Any] | None, Doc(
        None, "dict, optional",
        "Trackers, such as `Average` or `Exit`. `f` gets each one's value under its name.")]


class _Averaging(TypedDict, total=False):
    """The options of a call that estimates a mean."""

    atol: Annotated[float | None, Doc(
        None, "float, optional",
        "The error allowed in each entry, at 95%. With neither `steps` nor `dt` it bounds the "
        "whole error; with them, the sampling error alone.")]
    rtol: Annotated[float | None, Doc(
        None, "float, optional",
        "The same, as a share of the estimate. Given both, the error allowed is their sum.")]
    antithetic: Annotated[bool, Doc(
        False, "bool", "Run paths in pairs with opposite increments. `paths` must then be even.")]
    extrapolate: Annotated[bool, Doc(
        False, "bool",
        "Remove the leading bias, by Richardson extrapolation from `steps` and `2 * steps` steps.")]
# fmt: on


class RunOptions(_Stepping, _Running):
    """The options of `simulate`."""


class SampleOptions(RunOptions, _Tracking):
    """The options of `sample`."""


class EstimateOptions(SampleOptions, _Averaging):
    """The options of `expectation` and `gradient`."""


class StudyOptions(_Running, _Tracking, _Averaging):
    """The options of `convergence`, which varies the steps and the system itself."""


def _docs(options: Any) -> dict[str, Doc]:
    return {name: hint.__metadata__[0] for name, hint in options.__annotations__.items()}


DEFAULTS = {name: doc.default for name, doc in _docs(EstimateOptions).items()}


def with_options(function: Function) -> Function:
    """Spell out `**options: Unpack[...]` in the signature, and `**options` in the docstring."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    docs = _docs(typing.get_args(rest.annotation)[0])
    only = inspect.Parameter.KEYWORD_ONLY
    own += [inspect.Parameter(name, only, default=doc.default) for name, doc in docs.items()]
    function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    wrapper = textwrap.TextWrapper(96, initial_indent="    ", subsequent_indent="    ")
    entries = "\n".join(f"{name} : {d.kind}\n{wrapper.fill(d.text)}" for name, d in docs.items())
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options", entries)
    return function


def check_names(function: Any, given: Mapping[str, Any]) -> None:
    allowed = function.__signature__.parameters
    for name in given.keys() - allowed.keys():
        import difflib

        similar = difflib.get_close_matches(name, allowed, 1)
        hint = f". Did you mean {similar[0]!r}?" if similar else ""
        raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}{hint}")
