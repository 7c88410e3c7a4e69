"""Says early what a tolerance would cost. The clock decides this, but never a result."""

import math

from cyem._support.errors import warn_user

_HOUR, _YEAR = 3600.0, 365.25 * 86400
_UNITS = {"years": _YEAR, "days": 86400.0, "hours": _HOUR}
_LEAST_SECONDS = 0.05  # a shorter round is mostly overhead


class Pace:
    """Seconds for each sample. The fastest round counts, since a first one may start workers."""

    def __init__(self) -> None:
        self.seconds, self._rounds, self._spent = math.inf, 0, 0.0

    def record(self, samples: int, seconds: float) -> None:
        self.seconds = min(self.seconds, seconds / samples)
        self._rounds += 1
        self._spent += seconds

    @property
    def is_known(self) -> bool:
        return self._rounds > 1 and self._spent >= _LEAST_SECONDS


class Forecast:
    """Warns once if reaching a tolerance will take very long."""

    def __init__(self, tolerance: str) -> None:
        self._tolerance, self._has_warned = tolerance, False

    def check(self, paths: float, seconds: float) -> None:
        """Warns of more than an hour, and gives up on more than a year."""
        if not seconds > _HOUR:
            return
        unit = next((name for name, size in _UNITS.items() if seconds >= 2 * size), "hours")
        amount = float(f"{seconds / _UNITS[unit]:.2g}")
        message = (
            f"{self._tolerance} needs about {paths:.2g} paths, which would take about "
            f"{amount:g} {unit}. Ten times the tolerance costs a hundredth or "
            "less; paths sets a cap."
        )
        if "atol" not in self._tolerance:
            message += " If the mean may be 0, give atol too."
        if not self._has_warned:
            self._has_warned = True
            warn_user(message, RuntimeWarning)
        if seconds > _YEAR:
            raise ValueError(message)
