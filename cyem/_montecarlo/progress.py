"""A progress bar that costs nothing until a run has lasted long enough to want one."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.0


def _someone_is_watching() -> bool:
    if "ipykernel" in sys.modules and "IPython" in sys.modules:
        shell = sys.modules["IPython"].get_ipython()
        if hasattr(shell, "kernel"):
            return True
    return bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts in the caller's paths; `paths_per_unit` is 2 for antithetic pairs."""

    def __init__(self, shown: bool | None, paths_per_unit: int = 1) -> None:
        self._shown, self._scale = shown, paths_per_unit
        self._due = time.monotonic() + (0 if shown else _QUIET_SECONDS)
        self._bar: Any = None
        self.others = 0, 0  # done and planned, by runners that share the bar with the current one

    def show(self, done: float, total: int) -> None:
        """Update the bar, and open it once the run has proved long."""
        if self._shown is False or time.monotonic() < self._due:
            return
        done, total = (done + self.others[0]) * self._scale, (total + self.others[1]) * self._scale
        if self._bar is None:
            self._shown = self._shown or _someone_is_watching()
            if not self._shown:
                return
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=total, initial=done, unit="path", unit_scale=True, miniters=0, leave=False
            )
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
