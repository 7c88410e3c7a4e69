"""Traces `x[mask]` for a mask that depends on the state, as all of `x` with the mask beside it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from cyem._frontend.arrays import dispatch, layout, operators, ufuncs
from cyem._frontend.arrays.proxy import METHODS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir.nodes import Node


def _refuse(what: str) -> NoReturn:
    refuse(f"{what} of a selection whose length depends on the state (use np.where)")


def _is_same(a: Node, b: Node) -> bool:
    """Whether two nodes plainly have one value, as when `x > 0` is written twice."""
    stack, seen = [(a, b)], set()
    while stack:
        a, b = pair = stack.pop()
        if a is b or pair in seen:
            continue
        seen.add(pair)
        if (a.op, a.shape, a.detail, len(a.args)) != (b.op, b.shape, b.detail, len(b.args)):
            return False
        if a.data is not b.data and not (
            isinstance(a.data, np.ndarray) and np.array_equal(a.data, b.data)
        ):
            return False
        stack += zip(a.args, b.args, strict=True)
    return True


class _Selection(Proxy):
    """A proxy for an array whose length depends on the state."""

    mask: Any

    def settled(self) -> NoReturn:
        _refuse("the entries")

    def __len__(self) -> int:
        _refuse("len()")

    def __iter__(self) -> NoReturn:
        _refuse("a loop over the entries")

    def __getitem__(self, key: Any) -> Any:
        _refuse("an index")

    def __setitem__(self, key: Any, value: Any) -> None:
        _refuse("an index")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        _refuse(f".{name}")

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        _refuse(dispatch.name_of(function))

    def length(self) -> Any:
        """What `len` gives."""
        return operators.to_python(np.sum(self.mask))


class MaskIndex(_Selection):
    """One of the arrays that `np.nonzero(mask)` gives. Together they index as the mask does."""

    def __init__(self, mask: Any, axis: int) -> None:
        self.mask, self.axis = mask, axis

    @property
    def size(self) -> Any:
        return self.length()

    @staticmethod
    def mask_of(items: Sequence[Any]) -> Any:
        mask = items[0].mask if isinstance(items[0], MaskIndex) else None
        if mask is None or len(items) != mask.ndim:
            return None
        is_whole = all(
            isinstance(item, MaskIndex) and item.mask is mask and item.axis == axis
            for axis, item in enumerate(items)
        )
        return mask if is_whole else None


_ELEMENTWISE = (np.where, np.clip, np.round, np.real, np.imag, np.copy, np.nan_to_num, np.sinc)
_FILLED = (np.zeros_like, np.ones_like, np.full_like)
_REDUCTIONS = (np.sum, np.prod, np.any, np.all, np.mean, np.var, np.std, np.max, np.min)


class Masked(_Selection):
    """A proxy for `x[mask]`, which holds all the values and the mask."""

    def __init__(self, values: Any, mask: Any) -> None:
        self.values, self.mask = values, mask

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return int(self.values.ndim - self.mask.ndim + 1)

    @property
    def size(self) -> Any:
        return self.length() * (self.values.size // self.mask.size)

    def values_for(self, mask: Any, rank: int) -> Any:
        """All the values, for use beside others that this mask selects."""
        if self.values.ndim != rank or not _is_same(mask.parts[0], self.mask.parts[0]):
            _refuse("a mix with another selection, or with the entries")
        return self.values

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) else (key,)
        is_basic = all(item is None or type(item) in (int, slice) for item in rest)
        if not layout.is_full_slice(first) or not is_basic:
            _refuse("an index")
        return Masked(self.values[(*[first] * self.mask.ndim, *rest)], self.mask)

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag"):
            return Masked(getattr(self.values, name), self.mask)
        if name == "astype":
            return lambda dtype: Masked(self.values.astype(dtype), self.mask)
        if name in METHODS and hasattr(np, name):
            return functools.partial(dispatch.traced, getattr(np, name), self)
        return super().__getattr__(name)

    def _elementwise(self, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        def spread(value: Any) -> Any:
            if isinstance(value, Masked):
                return value.values_for(self.mask, self.values.ndim)
            if value is not None and as_tracer(value).ndim >= self.ndim:
                _refuse("a whole array beside the entries")
            return value

        result = function(*map(spread, args))
        return dispatch.each(lambda values: Masked(as_tracer(values), self.mask), result)

    def operate_in_place(self, name: str, other: Any) -> "Masked":
        dispatch.store(self.values, operators.operate(name, self, other).values)
        return self

    def apply_ufunc(self, ufunc: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
        if ufunc is np.matmul:
            return self.apply_function(np.dot, inputs, options)
        if ufunc.signature is not None:
            _refuse(ufunc.__name__)
        return self._elementwise(
            lambda *args: ufuncs.traced(ufunc, "__call__", args, options), inputs
        )

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply an elementwise function or a reduction to the selected entries."""
        if function in _ELEMENTWISE + _FILLED and not (function is np.where and len(args) == 1):
            if any(np.ndim(value) for value in options.values()):
                _refuse(dispatch.name_of(function))
            return self._elementwise(lambda *a: dispatch.traced(function, *a, **options), args)
        if function is np.dot and self.ndim == 1 and all(isinstance(a, Masked) for a in args):
            return np.sum(args[0] * args[1])
        is_only_argument = args[0] is self and len(args) + len(options) == 1
        if function in (np.size, np.count_nonzero) and is_only_argument:
            return self.size if function is np.size else np.sum(self != 0)
        if args[0] is not self or function not in (*_REDUCTIONS, np.linalg.norm) or args[2:]:
            _refuse(dispatch.name_of(function))
        if function is np.linalg.norm and args[1:]:
            _refuse("this norm")
        axis = args[1] if args[1:] else options.pop("axis", None)
        extra = self.mask.ndim - 1
        if axis is not None and (axis := range(self.ndim)[axis]) > 0:
            return Masked(function(self.values, axis=axis + extra, **options), self.mask)
        if options.get("keepdims"):
            _refuse("keepdims")
        axes = None if axis is None else tuple(range(self.mask.ndim))
        mask = np.reshape(self.mask, self.mask.shape + (1,) * (self.ndim - 1))
        if function is np.linalg.norm and not options:
            return np.sqrt(np.sum(abs(self.values) ** 2, axis=axes, where=mask))
        if function in (np.max, np.min) and "initial" not in options:
            if self.dtype.kind != "f":
                _refuse("the largest or smallest integer")
            bound = -np.inf if function is np.max else np.inf
            reduced = function(self.values, axis=axes, where=mask, initial=bound)
            return np.where(np.any(mask), reduced, np.nan)[()]  # NumPy raises if it is empty
        return function(self.values, axis=axes, where=mask, **options)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Masked, f"__i{_name}__", functools.partialmethod(Masked.operate_in_place, _name))


@dispatch.rule(np.nonzero, method=True)
def nonzero(a: Any) -> tuple[MaskIndex, ...]:
    mask = as_tracer(a) != 0
    return tuple(MaskIndex(mask, axis) for axis in range(mask.ndim))


@dispatch.rule(np.flatnonzero)
def _flatnonzero(a: Any) -> MaskIndex:
    return nonzero(np.ravel(as_tracer(a)))[0]
