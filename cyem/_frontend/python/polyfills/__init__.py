"""Libraries' objects and functions, where they are given the state.

These are plain NumPy code, which is interpreted as the user's own is.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

from cyem._frontend.python.polyfills.base import Polyfill

__all__ = ["Polyfill", "find"]

_MODULES = {
    "scipy.sparse": "sparse",
    "scipy.spatial.transform": "rotations",
    "scipy.interpolate": "interpolants",
    "statistics": "averages",
}


def find(function: Any) -> Callable[..., Any] | None:
    """What to interpret in place of a library's callable, if it is given a tracer."""
    owner = getattr(function, "__self__", function)
    home = getattr(function, "__module__", None) or type(owner).__module__
    for package, name in _MODULES.items():
        if str(home).startswith(package):
            makers = importlib.import_module(f"{__name__}.{name}").MAKERS
            maker = makers.get(getattr(function, "__qualname__", None))
            return maker and functools.partial(maker, function)
    return None
