"""The special methods of Python and NumPy, for whatever takes a value's place in a trace."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from cyem._frontend.arrays.refusal import refuse

# The modules that define indexing, operators and NumPy's protocols on tracers fill these in.
HOOKS: dict[str, Callable[..., Any]] = {}
METHODS: dict[str, Callable[..., Any]] = {}
PROPERTIES: dict[str, Callable[..., Any]] = {}

BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift divmod"
_OTHERS = "lt le gt ge eq ne neg pos abs invert round floor ceil trunc"


class Proxy:
    """An object that takes the place of a value while a function is traced."""

    __pandas_priority__ = 5000  # so that pandas leaves mixed arithmetic to us
    __array_priority__ = 5000.0
    stands_for: type = np.ndarray

    def settled(self) -> Any:
        """What np.asarray would make of it."""
        raise NotImplementedError

    def __bool__(self) -> bool:
        return bool(self._plain("a Python if, while, and or or on the state (use np.where)"))

    def __float__(self) -> float:
        return float(self._plain(_NEEDS_A_NUMBER))

    def __complex__(self) -> complex:
        return complex(self._plain(_NEEDS_A_NUMBER))

    def __int__(self) -> int:
        return int(self._plain("a Python int made from the state (use .astype(int))"))

    def __index__(self) -> int:
        return operator.index(
            self._plain("a count, size or slice that depends on the state (use a mask)")
        )

    def __hash__(self) -> int:
        return hash(self._plain("a dict or cache keyed on the state (compute the value afresh)"))

    def __format__(self, spec: str) -> str:
        return format(self._plain("the state in formatted text (print outside the model)"), spec)

    def __str__(self) -> str:
        return format(self, "")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain("pickling of the state (use .copy())").__reduce_ex__(protocol)

    def _plain(self, operation: str) -> Any:
        """Return its value, or refuse the operation if that is not known."""
        refuse(operation)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return HOOKS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HOOKS["function"](function, args, options)


_NEEDS_A_NUMBER = "code that needs a plain number, as a write to a plain array does (use np.stack)"


def add_operator(cls: type, name: str, rule: str, is_reflected: bool = False) -> None:
    def forward(*operands: Any) -> Any:
        return HOOKS["operator"](rule, *operands)

    def reflected(self: Any, other: Any) -> Any:
        return HOOKS["operator"](rule, other, self)

    setattr(cls, f"__{name}__", reflected if is_reflected else forward)


for _name in (BINARY + " " + _OTHERS).split():
    add_operator(Proxy, _name, _name)
for _name in BINARY.split():
    add_operator(Proxy, f"r{_name}", _name, is_reflected=True)
