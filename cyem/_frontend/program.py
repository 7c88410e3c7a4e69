"""A call's model, with each of the user's functions traced once for every grid and scheme."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cyem._model import per_path
from cyem._model.model import Model
from cyem._model.request import Request
from cyem._support.checks import Floats, Shape

if TYPE_CHECKING:
    from cyem._frontend.inlining import Traces

Fact = TypeVar("Fact")


class Program:
    """All that is learnt of a call's model, shared by its grids, schemes, levels and restarts."""

    def __init__(self, request: Request) -> None:
        self.request = request
        args: Any = request.sde.args
        # The entries of `args` that a gradient is taken in. They are inputs of the traces.
        self.parameters: Mapping[str, Floats] = {
            name: np.array(args[name], np.float64)
            for name in request.options.wrt
            if name != "x0" and name not in per_path.among(args)
        }
        self.is_inspected = False  # whether the fields below are known
        self.result_shape: Shape = request.sde.shape if request.f is None else ()
        self.has_complex_result = request.f is None and request.sde.is_complex
        # Where NumPy's temporaries would dwarf the state, the functions are only traced. Real calls
        # then go to the same model on fewer coordinates, if its functions allow that.
        self.is_huge = False
        self.reduced: Program | None = None
        self.audited: dict[Hashable, int] = {}  # the most steps at which each kernel has passed
        self._facts: dict[Hashable, Any] = {}

    @functools.cached_property
    def model(self) -> Model:
        return Model(self.request)

    @functools.cached_property
    def traces(self) -> "Traces":
        from cyem._frontend.inlining import Traces  # the tracer is slow to import

        return Traces(self.parameters)

    def cached(self, key: Hashable, compute: Callable[[], Fact]) -> Fact:
        """Return a fact about the program, which is computed the first time that it is asked."""
        if key not in self._facts:
            self._facts[key] = compute()
        fact: Fact = self._facts[key]
        return fact
