"""Proxies for pandas' Series and np.matrix, whose operators mean other things than an array's."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from cyem._frontend.arrays import dispatch, operators, products, shapes, ufuncs
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.proxy import HOOKS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import MATRIX, Tracer

# These convert their arguments with np.asarray, and so give plain arrays.
_UNWRAPPING = (
    *(np.asarray, np.array, np.ascontiguousarray, np.where, np.outer, np.einsum, np.interp),
    *(np.shape, np.ndim, np.size, np.isscalar, np.tensordot, np.polyval, np.convolve),
)
_ARRAY_FROM_SERIES = (
    *(*_UNWRAPPING, np.dot, np.inner, np.average, np.diag, np.linalg.norm),
    *(np.concatenate, np.stack, np.hstack),
)
_SKIPPING_NAN: dict[Any, Any] = {np.sum: np.nansum, np.prod: np.nanprod, np.mean: np.nanmean}
_SKIPPING_NAN |= {np.max: np.nanmax, np.min: np.nanmin}
_ARRAY_FROM_MATRIX = (*_UNWRAPPING, np.ravel, np.diag)
_MATRIX_FROM_MATRIX = (
    *(np.dot, np.transpose, np.reshape, np.linalg.inv),
    *(np.vstack, np.hstack, np.concatenate),
)


class _ArrayLike(Proxy):
    """A proxy for an array of another type than ndarray, which holds its numbers as a tracer."""

    numbers: Any

    def settled(self) -> Tracer:
        return self.numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def _refuse(self, what: str) -> NoReturn:
        refuse(f"{what} with a {self.stands_for.__name__} (convert that with np.asarray first)")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "numbers":
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.numbers, name)
        self._refuse(f".{name}")

    def __setitem__(self, key: Any, value: Any) -> None:
        self._refuse("assignment")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.numbers.__array__(dtype, copy)

    def apply_ufunc(self, ufunc: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
        if options:
            self._refuse("options")
        return self._apply_ufunc(ufunc, list(map(_wrapped, inputs)))

    def _apply_ufunc(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        raise NotImplementedError


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    value = _wrapped(value)
    return value.numbers if isinstance(value, _ArrayLike) else value


def _on_arrays(function: Any, args: Any, options: dict[str, Any], **more: Any) -> Any:
    options = {name: _unwrapped(value) for name, value in options.items()}
    return dispatch.traced(function, *_unwrapped(args), **options, **more)


def _array_likes_in(values: Sequence[Any]) -> list[Any]:
    return [value for value in dispatch.proxies_in(values) if isinstance(value, _ArrayLike)]


class Labelled(_ArrayLike):
    """A Series or, with two sets of labels, a DataFrame."""

    def __init__(self, numbers: Any, *labels: Any) -> None:
        self.numbers, self.labels = as_array(numbers), labels
        if self.numbers.shape != tuple(map(len, labels)):
            raise ValueError("the values do not have the shape of the labels")
        self.stands_for = getattr(sys.modules["pandas"], "DataFrame" if labels[1:] else "Series")

    def __iter__(self) -> Any:
        return map(operators.to_python, self.numbers) if self.ndim == 1 else self._refuse("a loop")

    def __getitem__(self, key: Any) -> Any:
        if self.ndim > 1 or not isinstance(key, str) or not self.labels[0].is_unique:
            self._refuse("this index")
        return self.numbers[self.labels[0].get_loc(key)]

    def __getattr__(self, name: str) -> Any:
        if name in ("values", "to_numpy") and self.ndim == 1:
            values = shapes.read_only(self.numbers[...], self.numbers)
            return values if name == "values" else lambda: values
        if name == "iloc" and self.ndim == 1:
            return _ILoc(self)
        if name == "index":
            return self.labels[0]
        if name in ("sum", "prod", "mean", "max", "min") and self.ndim == 1:
            return lambda: dispatch.traced(getattr(np, name), self)
        if name in ("abs", "dot"):
            return self.__abs__ if name == "abs" else self.__matmul__
        return super().__getattr__(name)

    def _in_order(self, labels: Any) -> Any:
        own = self.labels[0]
        if own.equals(labels):
            return self.numbers
        if not own.is_unique or len(own) != len(labels) or not own.isin(labels).all():
            self._refuse("arithmetic on labels that differ")
        return np.take(self.numbers, own.get_indexer(labels), 0)

    def _product(self, a: Any, b: Any) -> Any:
        left, right = (value.labels if isinstance(value, Labelled) else () for value in (a, b))
        aligned = b._in_order(left[-1]) if left and right else _unwrapped(b)
        result, kept = products.matmul(_unwrapped(a), aligned), [*left[:-1], *right[1:]]
        if len(kept) != np.ndim(result):
            self._refuse("this product")
        return Labelled(result, *kept) if kept else result

    def _apply_ufunc(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        if ufunc is np.matmul:
            return self._product(*inputs)
        labelled = _array_likes_in(inputs)
        if ufunc.nout > 1 or any(not isinstance(v, Labelled) or v.ndim > 1 for v in labelled):
            self._refuse(f"np.{ufunc.__name__}")
        labels = self.labels[0]
        for other in labelled:
            labels = labels if labels.equals(other.labels[0]) else labels.union(other.labels[0])
        arrays = [v._in_order(labels) if isinstance(v, Labelled) else v for v in inputs]
        return Labelled(ufuncs.traced(ufunc, "__call__", arrays, {}), labels)

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply a NumPy function as pandas would, or refuse where that differs from arrays."""
        is_only_argument = len(args) == 1 and not options and not isinstance(args[0], list | tuple)
        if function in _SKIPPING_NAN and self.ndim == 1 and is_only_argument:
            return _SKIPPING_NAN[function](self.numbers)
        if function not in _ARRAY_FROM_SERIES:
            self._refuse(dispatch.name_of(function))
        for other in _array_likes_in([*args, *options.values()]):
            for labels in (
                other.labels if isinstance(other, Labelled) else self._refuse("np.matrix")
            ):
                if set(labels) == set(self.labels[-1]) and not labels.equals(self.labels[-1]):
                    self._refuse("labels in two orders")
        return _on_arrays(function, args, options)


class _ILoc:
    """A proxy for `series.iloc`."""

    def __init__(self, series: Labelled) -> None:
        self._series = series

    def __getitem__(self, key: Any) -> Any:
        series = self._series
        return series.numbers[key] if type(key) is int else series._refuse("this index")


class Matrix(_ArrayLike):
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
            self._refuse("this assignment")
        self.numbers[key] = _unwrapped(value)

    def __getattr__(self, name: str) -> Any:
        match name:
            case "A":
                return self.numbers
            case "A1":
                return self.numbers.ravel()
            case "H":
                return Matrix(self.numbers.T.conj())
            case "I":
                return Matrix(np.linalg.inv(self.numbers))
            case "flat" | "item" | "tolist":
                return getattr(self.numbers, name)
            case "T" | "real" | "imag":
                return Matrix(getattr(self.numbers, name))
            case "ravel" | "flatten" | "reshape" | "transpose" | "copy" | "conj" | "dot":
                return lambda *args: Matrix(getattr(self.numbers, name)(*_unwrapped(args)))
            case "sum" | "mean" | "max" | "min":
                return functools.partial(dispatch.traced, getattr(np, name), self)
        return super().__getattr__(name)

    def _apply_ufunc(self, ufunc: Any, inputs: Sequence[Any]) -> Any:
        if ufunc.nout > 1 or not all(isinstance(v, Matrix) for v in _array_likes_in(inputs)):
            self._refuse(f"np.{ufunc.__name__}")
        return Matrix(ufuncs.traced(ufunc, "__call__", _unwrapped(list(inputs)), {}))

    def apply_function(self, function: Any, args: Any, options: dict[str, Any]) -> Any:
        """Apply a NumPy function as it acts on an np.matrix, which stays two-dimensional."""
        is_plain_norm = function is np.linalg.norm and len(args) + len(options) == 1
        if function in _ARRAY_FROM_MATRIX or is_plain_norm:
            return _on_arrays(function, args, options)
        if function in _MATRIX_FROM_MATRIX:
            return Matrix(_on_arrays(function, args, options))
        if function in (np.sum, np.mean, np.max, np.min) and isinstance(args[0], Matrix):
            if (args[1] if args[1:] else options.get("axis")) is None:
                return _on_arrays(function, args, options)
            return Matrix(_on_arrays(function, args, options, keepdims=True))
        self._refuse(dispatch.name_of(function))


def as_proxy(value: Any) -> Any:
    """Return a proxy itself, the proxy for a real Series, DataFrame or matrix, or else None."""
    if type(value) is MATRIX:
        return Matrix(np.asarray(value))
    pandas = sys.modules.get("pandas")
    if pandas is not None and type(value) in (pandas.Series, pandas.DataFrame):
        return Labelled(value.to_numpy(), *value.axes)
    return value if isinstance(value, Proxy) else None


def _wrapped(value: Any) -> Any:
    proxy = as_proxy(value)
    return value if proxy is None else proxy


def _operator(name: str, *operands: Any) -> Any:
    values = list(map(_wrapped, operands))
    if not any(isinstance(value, Matrix) for value in values) or name not in ("mul", "pow"):
        return NotImplemented
    if name == "pow":
        return Matrix(np.linalg.matrix_power(values[0].numbers, values[1]))
    a, b = _unwrapped(values)
    return Matrix(products.dot(a, np.atleast_2d(as_array(b)) if np.ndim(b) else b))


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


operators.OVERRIDES.append(_operator)
HOOKS["proxy"] = as_proxy
