"""Libraries' objects and functions, where they are given the state.

These are plain NumPy code, which is interpreted as the user's own is.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any

from cyem._frontend import registry
from cyem._frontend.python.polyfills.base import Polyfill
from cyem._frontend.registry import Kind

__all__ = ["Polyfill", "find", "home"]

_MODULES = {
    "scipy.sparse": "sparse",
    "scipy.spatial.transform": "rotations",
    "scipy.interpolate": "interpolants",
    "statistics": "averages",
}


def home(function: Any) -> str:
    """Return the name of a callable's module, or else of its owner's."""
    owner = getattr(function, "__self__", function)
    return str(getattr(function, "__module__", None) or type(owner).__module__)


def find(function: Any) -> Callable[..., Any] | None:
    """Return what to interpret in place of a library's callable, if it is given a tracer."""
    module = home(function)
    for package, name in _MODULES.items():
        if module.startswith(package):
            importlib.import_module(f"{__name__}.{name}")  # which registers its polyfills
            polyfill = registry.named(Kind.POLYFILL, getattr(function, "__qualname__", None))
            return functools.partial(polyfill[package], function) if package in polyfill else None
    return None
