"""What a function's bytecode shows of its side effects, without running it."""

import dis
import functools
import itertools
import types
from typing import NamedTuple

from cyem._support import libraries

_GENERATOR_MAKERS = frozenset(
    ["default_rng", "RandomState", "SeedSequence", "Random", "PCG64", "Philox", "SFC64", "MT19937"]
)
# What these give cannot be seen in any object that the function holds.
OUTSIDE_SOURCES = (
    _GENERATOR_MAKERS | libraries.CLOCK_NAMES | libraries.TIMERS | {"secrets", "uuid4", "__next__"}
)
_WRITING_NAMES = frozenset(
    "out output fill sort put at copyto place putmask shuffle fill_diagonal inplace".split()  # noqa: SIM905
)


class CodeFacts(NamedTuple):
    """Facts about a code object, with the code that is nested in it."""

    names: frozenset[str]  # of attributes and globals
    globals: tuple[str, ...]
    outside_sources: frozenset[str]  # of randomness or state
    may_write_arrays: bool
    has_while: bool


@functools.lru_cache(maxsize=1024)
def facts_of(code: types.CodeType) -> CodeFacts:
    """Read a code object's instructions."""
    inner = [facts_of(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    names = frozenset(code.co_names).union(*(each.names for each in inner))
    sources = set().union(*(each.outside_sources for each in inner))
    keywords = {k for each in code.co_consts if type(each) is tuple for k in each if type(k) is str}
    is_unknown = not libraries.CAN_INTERPRET  # then its instructions may do anything
    may_write = is_unknown or bool(_WRITING_NAMES & (names | keywords))
    instructions = [each for each in dis.get_instructions(code) if each.opname != "PUSH_NULL"]
    for one, following in itertools.pairwise(instructions):
        may_write |= one.opname in ("STORE_SUBSCR", "STORE_SLICE")
        may_write |= one.opname == "BINARY_OP" and one.argrepr.endswith("=")
        if one.opcode in dis.hasname and one.argval == following.argval == "time":
            sources.add("time")
        if one.opcode in dis.hasname and one.argval in OUTSIDE_SOURCES:
            is_seeded = following.opname.startswith(("LOAD_CONST", "LOAD_SMALL_INT"))
            if not (one.argval in _GENERATOR_MAKERS and is_seeded and following.argval is not None):
                sources.add(one.argval)
    used = {each.argval for each in instructions if each.opname.endswith(("_GLOBAL", "_NAME"))}
    if is_unknown:
        used = set(code.co_names)
    return CodeFacts(
        names,
        tuple(sorted(used.union(*(each.globals for each in inner)))),
        frozenset(sources),
        may_write or any(each.may_write_arrays for each in inner),
        is_unknown or _has_while(instructions) or any(each.has_while for each in inner),
    )


def _has_while(instructions: list[dis.Instruction]) -> bool:
    """Whether some jump goes back to another place than the top of a `for`."""
    tops = {each.offset for each in instructions if each.opname in ("FOR_ITER", "EXTENDED_ARG")}
    return any("BACKWARD" in each.opname and each.argval not in tops for each in instructions)
