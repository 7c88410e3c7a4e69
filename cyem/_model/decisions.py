"""What cyem decides about a call, beyond the options that a user can give."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

_MOST_LOOP_ROUNDS = 128


class Decisions(NamedTuple):
    """The choices that an analysis or an earlier attempt has made for a call."""

    # "additive", "diagonal" or "general", for a scheme that needs it. "extrapolated" if the noise
    # is too general for the scheme, whose order then comes from extrapolating Euler's.
    noise_structure: str | None = None
    stiffness: float | None = None  # the fastest decay rate to allow for
    found_linear: Any = None  # a `FoundLinear`: the part of the drift to integrate exactly
    is_paired: bool = False  # two steps of the grid make one of the scheme: see `coupled_coarse`
    loop_rounds: int = 8  # after which a kernel cuts a long `while`; 0 never cuts one
    payoff_in_python: bool = False  # a run showed that the traced payoff is not the user's
    is_level: bool = False  # one of the runs from which a tolerance makes its estimate
    longest_step: float = math.inf  # a tolerance met states that were not finite above this
    has_overflowed: bool = False  # and did so even on a much finer grid than its first

    def longer_loops(self) -> dict[str, object]:
        """Return the changes to try after a NaN, where a `while` was cut short."""
        rounds = 4 * self.loop_rounds
        return {"loop_rounds": rounds if rounds <= _MOST_LOOP_ROUNDS else 0}


class Restart(Exception):
    """A run has shown that the call must begin again, with changes to its decisions."""

    def __init__(self, changes: Mapping[str, object]) -> None:
        super().__init__(changes)
        self.changes = changes
