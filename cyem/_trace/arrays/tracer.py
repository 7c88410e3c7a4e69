"""Stand-ins for arrays and scalars that record what NumPy code does to them."""

import contextvars
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cyem._graph import nodes as graph
from cyem._graph.nodes import Node, Untraceable
from cyem._support import checks
from cyem._trace.arrays import functions, indexing, ufuncs

# Refusals are also noted here, in case the traced code catches the exception and carries on.
refusals: contextvars.ContextVar[list[Untraceable]] = contextvars.ContextVar("refusals")

MOST_NODES = 1500
_MOST_ELEMENTS = 2**16  # of an array that np.array([...]) may take apart
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}


def _refuse(operation: str) -> NoReturn:
    error = Untraceable(operation)
    refusals.get([]).append(error)
    raise error


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Whatever goes wrong in here went right with real arrays, so it is a gap in the subset."""

    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **options: Any) -> Any:
        try:
            return method(self, *args, **options)
        except Untraceable as error:
            _refuse(str(error))
        except (TypeError, ValueError, KeyError):
            name = getattr(args[0], "__name__", args[0])
            _refuse(f"np.{name} with these arguments" if isinstance(name, str) else "this index")

    return guarded


class Tracer(NDArrayOperatorsMixin):
    """What scalars and arrays share."""

    node: Node

    @property
    def shape(self) -> graph.Shape:
        return self.node.shape

    @property
    def ndim(self) -> int:
        return len(self.node.shape)

    @property
    def size(self) -> int:
        return self.node.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.node.is_bool else float)

    @property
    def T(self) -> Any:
        return self._call("transpose", self)

    def __bool__(self) -> NoReturn:
        _refuse("a Python if, while, and, or, min or max on the state or the time (use np.where)")

    def __float__(self) -> NoReturn:
        _refuse(
            "conversion to a Python float, as by math.*, np.asarray or writing to a plain array"
        )

    def __index__(self) -> NoReturn:
        _refuse("conversion to an integer")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "node":
            raise AttributeError(name)
        if name in ("reshape", "transpose"):
            return lambda *args: self._call(name, self, *(args if len(args) < 2 else [args]))
        if name in functions.FUNCTIONS:
            return functools.partial(self._call, name, self)
        if ufuncs.is_known(name):  # how a ufunc reaches the elements of np.array([...])
            return functools.partial(getattr(np, name), self)
        if hasattr(np.ndarray, name):
            _refuse(f"ndarray.{name}")
        raise AttributeError(name)

    def __matmul__(self, other: Any) -> Any:
        if checks.is_sparse(other):
            return (other.T @ self.T).T
        return np.matmul(self, other)

    def __rmul__(self, other: Any) -> Any:
        if checks.is_sparse(other) and sys.modules["scipy.sparse"].isspmatrix(other):
            return self.__rmatmul__(other)  # for SciPy's older classes, * is the matrix product
        return np.multiply(other, self)

    @_guarded
    def __rmatmul__(self, other: Any) -> Any:
        if checks.is_sparse(other):
            return wrap(ufuncs.sparse_product(other, self.node))
        return np.matmul(other, self)

    @_guarded
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if getattr(np, name, None) is not ufunc or not ufuncs.is_known(name):
            _refuse(f"np.{name}" if getattr(np, name, None) is ufunc else f"the ufunc {name}")
        (out,) = options.pop("out", (None,))
        nodes = [lift(value) for value in inputs]
        if method == "reduce" and name in _REDUCTIONS:
            result = functions.FUNCTIONS[_REDUCTIONS[name]](*nodes, **{"axis": 0, **options})
        elif options or method not in ("__call__", "outer"):
            _refuse(f"np.{name} with {', '.join(options) or method}")
        else:
            if method == "outer":
                nodes[0] = graph.reshape(nodes[0], nodes[0].shape + (1,) * len(nodes[1].shape))
            result = ufuncs.apply(name, *nodes)
        if out is None or isinstance(out, Scalar):  # scalars are immutable: `s += 1` rebinds
            return wrap(result)
        if not isinstance(out, Array):
            _refuse("writing into a plain array (start from np.zeros_like(x))")
        out[...] = wrap(result)
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name not in functions.FUNCTIONS or not function.__module__.startswith("numpy"):
            _refuse(f"np.{name}")
        return self._call(name, *args, **options)

    @_guarded
    def _call(self, name: str, first: Any, *args: Any, **options: Any) -> Any:
        function = functions.FUNCTIONS[name]
        args = tuple(map(_argument, args))
        options = {key: _argument(value) for key, value in options.items()}
        subject = [lift(item) for item in first] if name in functions.JOINING else lift(first)
        result = function(subject, *args, **options)
        if name in functions.VIEWS and isinstance(first, Array):
            views = [
                _view(first, lambda node, k=k: _pick(function(node, *args, **options), k))
                for k in (range(len(result)) if isinstance(result, list) else [None])
            ]
            return views if isinstance(result, list) else views[0]
        if isinstance(result, list):
            return [wrap(node) for node in result]
        return wrap(result) if isinstance(result, Node) else result


class Scalar(Tracer):
    """Has no length, so that np.array([a, b]) keeps it whole in an array of objects."""

    def __init__(self, node: Node) -> None:
        self.node = node


class Element(Scalar):
    """One entry of an array that np.array([...]) took apart; `lift` joins runs of them again."""

    def __init__(self, source: Node, place: int) -> None:
        self.source, self.place = source, place

    @functools.cached_property
    def node(self) -> Node:  # type: ignore[override]
        return indexing.get(self.source, self.place)


class Array(Tracer):
    """Mutable, as an ndarray is: assignment replaces the node."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if len(self) > MOST_NODES:
            _refuse("a Python loop over coordinates")
        return (self[i] for i in range(len(self)))

    @_guarded
    def __getitem__(self, key: Any) -> Any:
        if _has_tracer(key):
            _refuse("an index that depends on the state (use np.where)")
        if indexing.basic_parts(key, self.shape) is None:
            return wrap(indexing.get(self.node, key))
        return _view(self, lambda node: indexing.get(node, key), key)

    @_guarded
    def __setitem__(self, key: Any, value: Any) -> None:
        node = lift(value)
        if (
            isinstance(key, Array)
            and key.dtype == bool
            and key.shape == self.shape
            and not node.shape
        ):
            self.node = ufuncs.where(key.node, functions.astype(node, self.dtype), self.node)
        elif _has_tracer(key):
            _refuse("an index that depends on the state (use np.where)")
        else:
            self.node = indexing.assign(self.node, key, node)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._base"):
            # SciPy leaves `A @ x` to __rmatmul__ only if x converts to an opaque object.
            return np.array(None)
        if dtype not in (None, object) or self.size > _MOST_ELEMENTS:
            _refuse("conversion to a plain array (use np.stack, or start from np.zeros_like(x))")
        source = graph.flat(self.node)
        elements = np.fromiter((Element(source, i) for i in range(self.size)), object, self.size)
        elements.flags.writeable = copy is not None and copy
        return elements.reshape(self.shape)


class View(Array):
    """Shares memory with its base: each sees what is written to the other."""

    def __init__(self, base: Array, derive: Callable[[Node], Node], key: Any) -> None:
        self._base, self._derive, self._key = base, derive, key
        self._source = base.node
        self._derived = derive(self._source)
        marker = Node("state", base.shape)
        self._reshapes = derive(marker).op in ("reshape", "state")

    @property
    def node(self) -> Node:
        if self._source is not self._base.node:
            self._source = self._base.node
            self._derived = self._derive(self._source)
        return self._derived

    @node.setter
    def node(self, value: Node) -> None:
        base = self._base.node
        if self._key is not _NO_KEY:
            self._base.node = indexing.assign(base, self._key, value)
        elif self._reshapes and not isinstance(self._base, View):
            # NumPy's reshape shares memory only with a contiguous base, as an owned array is.
            self._base.node = graph.reshape(value, base.shape)
        else:
            _refuse("assignment through a transposed, flipped, split or reshaped slice")


_NO_KEY = object()


def _view(base: Array, derive: Callable[..., Node], key: Any = _NO_KEY) -> Tracer:
    view = View(base, derive, key)
    return view if view.shape else Scalar(view.node)


def _pick(result: Any, number: int | None) -> Any:
    return result if number is None else result[number]


def _has_tracer(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_tracer, value))
    return isinstance(value, Tracer) or (isinstance(value, np.ndarray) and value.dtype == object)


def _argument(value: Any) -> Any:
    return lift(value) if _has_tracer(value) or np.iscomplexobj(value) else value


def wrap(node: Node) -> Tracer:
    return Array(node) if node.shape else Scalar(node)


def python_scalar(node: Node) -> Tracer:
    """Stands for a Python int or float."""
    return Scalar(node)


def lift(value: Any) -> Node:
    """The node for a tracer, a constant, or any nest of them."""
    if isinstance(value, Tracer):
        return value.node
    if isinstance(value, list | tuple) and _has_tracer(value):
        return functions.stack([lift(item) for item in value])
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        _refuse(f"an array of type {type(value).__name__}")
    array = np.asarray(value)
    if array.dtype == object and array.size and isinstance(value, np.ndarray):
        return graph.reshape(graph.concat(list(_runs(array.flat)), 0), array.shape)
    if array.dtype.kind not in "biuf":
        _refuse("a complex number" if array.dtype.kind == "c" else f"a {type(value).__name__}")
    return graph.constant(array)


def _runs(items: Any) -> Iterator[Node]:
    def run_of(numbered: tuple[int, Any]) -> Any:
        number, item = numbered
        if isinstance(item, Element):
            return item.source, item.place - number
        return number if isinstance(item, Tracer) else None

    for _, group in itertools.groupby(enumerate(items), run_of):
        run = [item for _, item in group]
        if isinstance(run[0], Element):
            yield graph.stretch(run[0].source, 0, run[0].place, run[0].place + len(run))
        else:
            yield graph.reshape(lift(run[0] if isinstance(run[0], Tracer) else run), (len(run),))
