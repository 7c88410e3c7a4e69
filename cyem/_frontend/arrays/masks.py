"""Traces `x[mask]` for a mask that depends on the state, as all of `x` with the mask beside it."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from cyem._frontend.arrays import dispatch, operators, ufuncs
from cyem._frontend.arrays.proxy import METHODS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import as_tracer
from cyem._ir.nodes import Node


def _varies(what: str) -> NoReturn:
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
        _varies("the entries")

    def __len__(self) -> int:
        _varies("len()")

    def __iter__(self) -> NoReturn:
        _varies("a loop over the entries")

    def __getitem__(self, key: Any) -> Any:
        _varies("an index")

    def __setitem__(self, key: Any, value: Any) -> None:
        _varies("an index")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        _varies(f".{name}")

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        _varies(dispatch.name_of(function))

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

    def under(self, mask: Any, rank: int) -> Any:
        """All the values, for use beside others that this mask selects."""
        if self.values.ndim != rank or not _is_same(mask.parts[0], self.mask.parts[0]):
            _varies("a mix with another selection, or with the entries")
        return self.values

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if (
            type(first) is not slice
            or first != slice(None)
            or not all(item is None or type(item) in (int, slice) for item in rest)
        ):
            _varies("an index")
        return Masked(self.values[(*[first] * self.mask.ndim, *rest)], self.mask)

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag"):
            return Masked(getattr(self.values, name), self.mask)
        if name == "astype":
            return lambda dtype: Masked(self.values.astype(dtype), self.mask)
        if name in METHODS and hasattr(np, name):
            return lambda *args, **options: dispatch.traced(
                getattr(np, name), self, *args, **options
            )
        return super().__getattr__(name)

    def entrywise(self, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        def spread(value: Any) -> Any:
            if isinstance(value, Masked):
                return value.under(self.mask, self.values.ndim)
            if value is not None and as_tracer(value).ndim >= self.ndim:
                _varies("a whole array beside the entries")
            return value

        return dispatch.each(
            lambda v: Masked(as_tracer(v), self.mask), function(*map(spread, args))
        )

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply an elementwise function or a reduction to the selected entries."""
        if function in _ELEMENTWISE + _FILLED and not (function is np.where and len(args) == 1):
            if any(np.ndim(value) for value in options.values()):
                _varies(dispatch.name_of(function))
            return self.entrywise(lambda *a: dispatch.traced(function, *a, **options), args)
        if function is np.dot and self.ndim == 1 and all(isinstance(a, Masked) for a in args):
            return np.sum(args[0] * args[1])
        if (
            args[0] is self
            and function in (np.size, np.count_nonzero)
            and not (args[1:] or options)
        ):
            return self.size if function is np.size else np.sum(self != 0)
        if args[0] is not self or function not in (*_REDUCTIONS, np.linalg.norm) or args[2:]:
            _varies(dispatch.name_of(function))
        if function is np.linalg.norm and args[1:]:
            _varies("this norm")
        axis = args[1] if args[1:] else options.pop("axis", None)
        extra = self.mask.ndim - 1
        if axis is not None and (axis := range(self.ndim)[axis]) > 0:
            return Masked(function(self.values, axis=axis + extra, **options), self.mask)
        if options.get("keepdims"):
            _varies("keepdims")
        axes = None if axis is None else tuple(range(self.mask.ndim))
        mask = np.reshape(self.mask, self.mask.shape + (1,) * (self.ndim - 1))
        if function is np.linalg.norm and not options:
            return np.sqrt(np.sum(abs(self.values) ** 2, axis=axes, where=mask))
        if function in (np.max, np.min) and "initial" not in options:
            if self.dtype.kind != "f":
                _varies("the largest or smallest integer")
            bound = -np.inf if function is np.max else np.inf
            reduced = function(self.values, axis=axes, where=mask, initial=bound)
            return np.where(np.any(mask), reduced, np.nan)[
                ()
            ]  # NumPy raises for an empty selection
        return function(self.values, axis=axes, where=mask, **options)


def _ufunc(ufunc: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    masked = next((value for value in inputs if isinstance(value, Masked)), None)
    if masked is None:
        return NotImplemented
    if ufunc is np.matmul:
        return masked.apply_function(np.dot, inputs, options)
    if ufunc.signature is not None:
        _varies(ufunc.__name__)
    return masked.entrywise(lambda *args: ufuncs.traced(ufunc, "__call__", args, options), inputs)


def _in_place(name: str) -> Callable[..., Any]:
    def operate(self: Masked, other: Any) -> Masked:
        result = operators.operate(name, self, other)
        dispatch.store(self.values, result.values)
        return self

    return operate


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Masked, f"__i{_name}__", _in_place(_name))
ufuncs.FOREIGN.append(_ufunc)


@dispatch.rule(np.nonzero, method=True)
def nonzero(a: Any) -> tuple[MaskIndex, ...]:
    mask = as_tracer(a) != 0
    return tuple(MaskIndex(mask, axis) for axis in range(mask.ndim))


@dispatch.rule(np.flatnonzero)
def _flatnonzero(a: Any) -> MaskIndex:
    return nonzero(np.ravel(as_tracer(a)))[0]
