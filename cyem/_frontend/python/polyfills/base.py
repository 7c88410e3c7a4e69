"""The base of polyfills. It refuses what they lack, since an AttributeError might be caught."""

from typing import Any, NoReturn

from cyem._frontend.arrays import refuse


class Polyfill:
    """An object of plain NumPy code that takes the place of a library's while it holds tracers."""

    called = "an object"
    advice = "write it with NumPy"

    def refuse(self, use: str) -> NoReturn:
        refuse(f"{self.called} made from the state, {use} ({self.advice})")

    def __getattr__(self, name: str) -> Any:
        self.refuse(f"and its .{name}")

    def as_array(self) -> Any:
        self.refuse("as a result")
