"""How many steps' states the backward pass keeps at once."""

import math

TAPE_BYTES = 2**23  # about one core's share of the last cache


def segment_length(steps: int, step_bytes: int) -> int:
    """Every state if they fit the cache. Else the root, for as many checkpoints as taped steps."""
    fitting = TAPE_BYTES // step_bytes if step_bytes else steps
    return max(1, min(steps, max(math.isqrt(steps) + 1, fitting)))
