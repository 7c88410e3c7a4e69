"""Proxies for pandas' Series and np.matrix, whose operators mean other things than an array's."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from cyem._frontend.arrays import dispatch, operators, products, shapes, ufuncs
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import MATRIX, Tracer

# These convert their arguments with np.asarray, and so give plain arrays.
_UNWRAPPING = (
    *(np.asarray, np.array, np.ascontiguousarray, np.where, np.outer, np.einsum, np.interp),
    *(np.shape, np.ndim, np.size, np.isscalar, np.tensordot, np.polyval, np.convolve),
)


class _Foreign(Proxy):
    """Holds its numbers as a tracer."""

    numbers: Any

    def settled(self) -> Tracer:
        return self.numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def _lacks(self, what: str) -> NoReturn:
        refuse(f"{what} with a {self.stands_for.__name__} (convert that with np.asarray first)")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "numbers":
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.numbers, name)
        self._lacks(f".{name}")

    def __setitem__(self, key: Any, value: Any) -> None:
        self._lacks("assignment")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.numbers.__array__(dtype, copy)


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    (value,) = _wrapped([value])
    return value.numbers if isinstance(value, _Foreign) else value


def _foreigners(values: Sequence[Any]) -> list[Any]:
    return [value for value in dispatch.proxies_in(values) if isinstance(value, _Foreign)]


class Labelled(_Foreign):
    """A Series or, with two sets of labels, a DataFrame."""

    def __init__(self, numbers: Any, *labels: Any) -> None:
        self.numbers, self.labels = as_array(numbers), labels
        if self.numbers.shape != tuple(map(len, labels)):
            raise ValueError("the values do not have the shape of the labels")
        self.stands_for = getattr(sys.modules["pandas"], "DataFrame" if labels[1:] else "Series")

    def __iter__(self) -> Any:
        return map(operators.to_python, self.numbers) if self.ndim == 1 else self._lacks("a loop")

    def __getitem__(self, key: Any) -> Any:
        if self.ndim > 1 or not isinstance(key, str) or not self.labels[0].is_unique:
            self._lacks("this index")
        return self.numbers[self.labels[0].get_loc(key)]

    def __getattr__(self, name: str) -> Any:
        if name in ("values", "iloc", "to_numpy") and self.ndim == 1:
            fixed = shapes.read_only(self.numbers[...], self.numbers)
            return (
                {"values": fixed, "to_numpy": lambda: fixed}.get(name)
                if name != "iloc"
                else _Places(self)
            )
        if name == "index":
            return self.labels[0]
        if name in ("sum", "prod", "mean", "max", "min") and self.ndim == 1:
            return lambda: dispatch.traced(getattr(np, name), self)
        if name in ("abs", "dot"):
            return self.__abs__ if name == "abs" else self.__matmul__
        return super().__getattr__(name)

    def _in_order(self, labels: Any, axis: int = 0) -> Any:
        own = self.labels[axis]
        if own.equals(labels):
            return self.numbers
        if not own.is_unique or len(own) != len(labels) or not own.isin(labels).all():
            self._lacks("arithmetic on labels that differ")
        return np.take(self.numbers, own.get_indexer(labels), axis)

    def _product(self, a: Any, b: Any) -> Any:
        labels = [getattr(v, "labels", None) if isinstance(v, Labelled) else None for v in (a, b)]
        right = b._in_order(labels[0][-1]) if all(labels) else _unwrapped(b)  # type: ignore[index]
        result = products.matmul(_unwrapped(a), right)
        kept = [*(labels[0] or ())[:-1], *(labels[1] or ())[1:]]
        if len(kept) != np.ndim(result):
            self._lacks("this product")
        return Labelled(result, *kept) if kept else result

    def apply_ufunc(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        if ufunc is np.matmul:
            return self._product(*inputs)
        labelled = _foreigners(inputs)
        if ufunc.nout > 1 or any(not isinstance(v, Labelled) or v.ndim > 1 for v in labelled):
            self._lacks(f"np.{ufunc.__name__}")
        labels = self.labels[0]
        for other in labelled:
            labels = labels if labels.equals(other.labels[0]) else labels.union(other.labels[0])
        arrays = [v._in_order(labels) if isinstance(v, Labelled) else v for v in inputs]
        return Labelled(ufuncs.traced(ufunc, "__call__", arrays, {}), labels)

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply a NumPy function as pandas would, or refuse where that differs from arrays."""
        wrappers = _foreigners([*args, *options.values()])
        skipping: dict[Any, Any] = {np.sum: np.nansum, np.prod: np.nanprod, np.mean: np.nanmean}
        skipping |= {np.max: np.nanmax, np.min: np.nanmin}
        if (
            function in skipping
            and self.ndim == len(args) == 1
            and not options
            and not isinstance(args[0], list | tuple)
        ):
            return skipping[function](self.numbers)
        if function not in (
            *_UNWRAPPING,
            np.dot,
            np.inner,
            np.average,
            np.diag,
            np.linalg.norm,
            np.concatenate,
            np.stack,
            np.hstack,
        ):
            self._lacks(dispatch.name_of(function))
        for other in wrappers:
            for labels in other.labels if isinstance(other, Labelled) else self._lacks("np.matrix"):
                if set(labels) == set(self.labels[-1]) and not labels.equals(self.labels[-1]):
                    self._lacks("labels in two orders")
        return dispatch.traced(
            function, *_unwrapped(args), **{k: _unwrapped(v) for k, v in options.items()}
        )


class _Places:
    """A proxy for `series.iloc`."""

    def __init__(self, series: Labelled) -> None:
        self._series = series

    def __getitem__(self, key: Any) -> Any:
        series = self._series
        return series.numbers[key] if type(key) is int else series._lacks("this index")


class Matrix(_Foreign):
    """A proxy for an np.matrix, whose `*` is a matrix product."""

    stands_for = MATRIX

    def __init__(self, numbers: Any) -> None:
        self.numbers = np.atleast_2d(as_array(numbers))
        if self.numbers.ndim > 2:
            raise ValueError("a matrix has two axes")

    def __iter__(self) -> Any:
        return map(Matrix, self.numbers)

    def __getitem__(self, key: Any) -> Any:
        result = self.numbers[key]
        is_column = isinstance(key, tuple) and len(key) > 1 and np.isscalar(key[1])
        if np.ndim(result) == 1 and is_column:
            return Matrix(result[:, None])
        return Matrix(result) if np.ndim(result) else result

    def __setitem__(self, key: Any, value: Any) -> None:
        if not isinstance(key, tuple) or not all(type(item) in (int, slice) for item in key):
            self._lacks("this assignment")
        self.numbers[key] = _unwrapped(value)

    def __getattr__(self, name: str) -> Any:
        if name in ("A", "A1", "flat", "item", "tolist"):
            return (
                self.numbers
                if name == "A"
                else self.numbers.ravel()
                if name == "A1"
                else getattr(self.numbers, name)
            )
        if name in ("T", "real", "imag", "H", "I"):
            a = self.numbers
            return Matrix(
                np.linalg.inv(a) if name == "I" else a.T.conj() if name == "H" else getattr(a, name)
            )
        if name in ("ravel", "flatten", "reshape", "transpose", "copy", "conj", "dot"):
            return lambda *args: Matrix(getattr(self.numbers, name)(*_unwrapped(args)))
        if name in ("sum", "mean", "max", "min"):
            return lambda *args, **options: dispatch.traced(
                getattr(np, name), self, *args, **options
            )
        return super().__getattr__(name)

    def apply_ufunc(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        if ufunc.nout > 1 or not all(isinstance(v, Matrix) for v in _foreigners(inputs)):
            self._lacks(f"np.{ufunc.__name__}")
        return Matrix(ufuncs.traced(ufunc, "__call__", _unwrapped(list(inputs)), {}))

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply a NumPy function as it acts on an np.matrix, which stays two-dimensional."""

        def on_arrays(**more: Any) -> Any:
            return dispatch.traced(
                function,
                *_unwrapped(args),
                **{k: _unwrapped(v) for k, v in options.items()},
                **more,
            )

        if function in (*_UNWRAPPING, np.ravel, np.diag) or (
            function is np.linalg.norm and len(args) + len(options) == 1
        ):
            return on_arrays()
        if function in (
            np.dot,
            np.transpose,
            np.reshape,
            np.linalg.inv,
            np.vstack,
            np.hstack,
            np.concatenate,
        ):
            return Matrix(on_arrays())
        if function in (np.sum, np.mean, np.max, np.min) and isinstance(args[0], Matrix):
            is_total = (args[1] if args[1:] else options.get("axis")) is None
            return on_arrays() if is_total else Matrix(on_arrays(keepdims=True))
        self._lacks(dispatch.name_of(function))


def as_proxy(value: Any) -> _Foreign | None:
    """Return the proxy for a real Series, DataFrame or matrix."""
    if type(value) is MATRIX:
        return Matrix(np.asarray(value))
    pandas = sys.modules.get("pandas")
    if pandas is not None and type(value) in (pandas.Series, pandas.DataFrame):
        return Labelled(value.to_numpy(), *value.axes)
    return None


def _wrapped(values: Sequence[Any]) -> list[Any]:
    proxies = [value if isinstance(value, Proxy) else as_proxy(value) for value in values]
    return [old if new is None else new for old, new in zip(values, proxies, strict=True)]


def _ufunc(ufunc: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    inputs = _wrapped(inputs)
    first = next((value for value in inputs if isinstance(value, _Foreign)), None)
    if first is None:
        return NotImplemented
    return first._lacks("options") if options else first.apply_ufunc(ufunc, inputs)


def _operator(name: str, *operands: Any) -> Any:
    values = _wrapped(operands)
    if not any(isinstance(value, Matrix) for value in values) or name not in ("mul", "pow"):
        return NotImplemented
    a, b = values
    if name == "pow":
        return Matrix(np.linalg.matrix_power(a.numbers, b))
    right = _unwrapped(b)
    return Matrix(
        products.dot(_unwrapped(a), np.atleast_2d(as_array(right)) if np.ndim(right) else right)
    )


def find(function: Any) -> Callable[..., Any] | None:
    """The rule for making one of these, or for the product with a real one."""
    owner = getattr(function, "__self__", None)
    if function is MATRIX or function is vars(np).get("asmatrix", MATRIX):
        return lambda data: Matrix(np.copy(as_array(data)) if function is MATRIX else data)
    if function is getattr(sys.modules.get("pandas"), "Series", MATRIX):
        return _series
    if getattr(function, "__name__", "") == "dot" and (proxy := as_proxy(owner)) is not None:
        return proxy.dot
    return None


def _series(data: Any, index: Any = None) -> Labelled:
    if not isinstance(data, Tracer | list | tuple):
        raise TypeError("a Series of anything but an array or a list")
    pandas = sys.modules["pandas"]
    labels = pandas.RangeIndex(len(data)) if index is None else pandas.Index(index)
    return Labelled(dispatch.may_share(np.copy(as_array(data)), data), labels)


ufuncs.FOREIGN.append(_ufunc)
operators.FOREIGN.append(_operator)
dispatch.FOREIGN.append(as_proxy)
