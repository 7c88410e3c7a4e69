"""Tracers: proxies for arrays and scalars, which record what is done to them as nodes."""

import functools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cyem._frontend.arrays import dtypes, layout
from cyem._frontend.arrays.dtypes import COMPLEX
from cyem._frontend.arrays.layout import Layout
from cyem._frontend.arrays.proxy import BINARY, HOOKS, METHODS, PROPERTIES, Proxy, add_operator
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.storage import Storage
from cyem._ir import nodes as graph
from cyem._ir import views
from cyem._ir.nodes import FLOAT, DType, Node, Shape

_MOST_ELEMENTS = 2**16  # of an array that a Python loop or np.array([...]) may take apart

Parts = tuple[Node, ...]  # one node, or the real and the imaginary part

MATRIX: Any = vars(np).get("matrix")  # NumPy means to remove it
_PANDAS = ("Series", "DataFrame")  # whose labels the module `array_likes` looks after


class Tracer(Proxy):
    """What scalars and arrays share. A part's own dtype may be narrower than the tracer's."""

    dtype: DType
    shape: Shape
    parts: Parts

    def settled(self) -> "Tracer":
        return self

    def _plain(self, operation: str) -> Any:
        value = concrete(self)
        return refuse(operation) if value is None else value

    @property
    def node(self) -> Node:
        return lift(self)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_known(self) -> bool:
        return all(map(views.is_known, self.parts))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("dtype", "shape", "parts"):
            raise AttributeError(name)
        if name in PROPERTIES:
            return PROPERTIES[name](self)
        if name in METHODS and hasattr(plain_type(self), name):
            return functools.partial(METHODS[name], self)
        if hasattr(plain_type(self), name):
            return HOOKS["attribute"](self, name)
        if isinstance(getattr(np, name, None), np.ufunc) and not self.shape:
            return functools.partial(getattr(np, name), self)  # how ufuncs treat object arrays
        raise AttributeError(f"{plain_type(self).__name__!r} object has no attribute {name!r}")

    def __getitem__(self, key: Any) -> Any:
        return HOOKS["getitem"](self, key)

    def entry_of(self, table: Any) -> Any:
        """Return `table[self]`, which a plain array cannot ask a tracer for."""
        return HOOKS["getitem"](table, self)

    def __copy__(self) -> "Tracer":
        return np.copy(self, order="K") if isinstance(self, Array) else self  # type: ignore[return-value]

    def __deepcopy__(self, memo: Any) -> "Tracer":
        return self.__copy__()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Reached only from code that was not rewritten. NumPy gets an array of scalars."""
        if (values := concrete(self)) is not None:
            values = values.astype(dtype or values.dtype)
            values.flags.writeable = bool(copy)
            return values
        if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._base"):
            # SciPy leaves `A @ x` to __rmatmul__ only if x converts to an opaque object.
            return np.array(None)
        can_box = dtype in (None, object) and self.dtype.char in "?lqd"
        if not can_box or self.size > _MOST_ELEMENTS:
            refuse("conversion to a plain array (use np.stack, or start from np.zeros_like(x))")
        (node,) = self.parts
        scalars = [Scalar((views.element(node, i),), self.dtype) for i in range(self.size)]
        for scalar in [self, *scalars] if isinstance(self, Scalar) else scalars:
            scalar.is_boxed = True
        elements = np.fromiter(scalars, object, self.size)
        elements.flags.writeable = bool(copy)
        if isinstance(self, Array) and not copy:
            self.storages[0].is_exported = True
        return elements.reshape(self.shape)


class Scalar(Tracer):
    """One of NumPy's immutable scalars."""

    shape = ()
    __iter__ = None
    is_boxed = False  # in an array of objects, where NumPy no longer knows its type

    def __init__(self, parts: Parts, dtype: DType) -> None:
        self.parts, self.dtype = parts, dtype


class PythonScalar(Scalar):
    """A Python bool, int, float or complex."""


class Array(Tracer):
    """Mutable, as an ndarray is. Views of one array share its storages."""

    def __init__(self, storages: tuple[Storage, ...], where: Layout, dtype: DType) -> None:
        self.__dict__.update(storages=storages, layout=where, dtype=dtype, shape=where.shape)

    storages: tuple[Storage, ...]
    layout: Layout

    @property
    def parts(self) -> Parts:  # type: ignore[override]
        return tuple([storage.read(self.layout) for storage in self.storages])

    @property
    def is_known(self) -> bool:
        return all(storage.is_known for storage in self.storages)

    def sharing(self, where: Layout) -> "Array":
        return Array(self.storages, where, self.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        HOOKS["setattr"](self, name, value)

    def __setitem__(self, key: Any, value: Any) -> None:
        HOOKS["setitem"](self, key, value)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if len(self) > _MOST_ELEMENTS:
            refuse(f"a Python loop over {len(self):,} coordinates (use slices)")
        return (self[i] for i in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))


for _name in BINARY.split()[:-1]:
    add_operator(Array, f"i{_name}", f"i{_name}")


def new_array(parts: Sequence[Node], dtype: DType) -> Array:
    storages = tuple([Storage(part) for part in parts])
    if len(storages) == 2:
        storages[0].is_half = storages[1].is_half = True
    return Array(storages, layout.owned(parts[0].shape), dtype)


def made(parts: Sequence[Node], dtype: DType) -> Any:
    """A new array, or a scalar if it has no axes."""
    return new_array(parts, dtype) if parts[0].shape else Scalar(tuple(parts), dtype)


def wrap(node: Node, imag: Node | None = None) -> Tracer:
    return made((node,), node.dtype) if imag is None else made((node, imag), COMPLEX)


def python_scalar(node: Node) -> Tracer:
    """Stands for a Python bool, int or float."""
    return PythonScalar((node,), node.dtype)


def plain_type(value: Any) -> type:
    """The type that a value has when the function is not being traced."""
    if isinstance(value, PythonScalar):
        return dtypes.PYTHON_TYPES[value.dtype.kind]
    if isinstance(value, Scalar):
        return value.dtype.type
    return value.stands_for if isinstance(value, Proxy) else type(value)


def has_tracer(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(has_tracer, value))
    if type(value) is np.ndarray and value.dtype == object:
        return any(map(has_tracer, value.flat))
    return isinstance(value, Proxy)


def concrete(value: Any) -> Any:
    """The read-only ndarray of a tracer that depends on no input, or else None."""
    if not (isinstance(value, Tracer) and value.is_known):
        return None
    real, *imag = map(views.value_of, value.parts)
    values = real.astype(value.dtype, copy=bool(imag)).view()
    if imag:
        values.imag = imag[0]
    values.flags.writeable = False
    return values


def plain(value: Any) -> Any:
    """A nest of values, with plain copies in place of the tracers that depend on no input."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if (values := concrete(value)) is None:
        return value
    if isinstance(value, Scalar):
        return values.item() if isinstance(value, PythonScalar) else values[()]
    return values


def literal(value: Any, dtype: DType) -> Node:
    node = views.Literal("constant", (), (), None, np.array(value, float), dtype)
    node.source = value
    return node


def _constants(array: Any) -> Parts:
    if array.size > 1 and 0 in array.strides:  # keep a broadcast array small
        small = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        if small.size < array.size:
            small = small.reshape(()) if small.size == 1 else small
            return tuple(graph.broadcast(part, array.shape) for part in _constants(small))
    halves = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return tuple(views.known(half, dtypes.of_node(array.dtype)) for half in halves)


def writable(value: Any) -> Any:
    """A copy of a plain array that tracers can be written to. Other values stay as they are."""
    if type(value) is not np.ndarray or not dtypes.is_stored(value.dtype):
        return value
    if value.dtype.kind == "i" and value.size and np.abs(value).max() >= dtypes.LARGEST_EXACT:
        return value
    return as_tracer(value)


def as_tracer(value: Any) -> Any:
    """The tracer for a tracer, a constant, or any nest of them."""
    if isinstance(value, Tracer):
        return value
    kind = type(value)
    if kind in dtypes.OF_PYTHON and kind is not complex:
        if kind is int and abs(value) > 1e308:
            refuse("an integer too large for a float (use a smaller one)")
        return PythonScalar((literal(value, dtypes.OF_PYTHON[kind]),), dtypes.OF_PYTHON[kind])
    if kind is np.float64:
        return Scalar((literal(value, FLOAT),), FLOAT)
    if isinstance(value, Proxy):
        return value.settled()
    if has_tracer(value):
        return HOOKS["nest"](value)
    is_known_type = kind in (np.ndarray, np.memmap, MATRIX) or kind.__name__ in _PANDAS
    if hasattr(kind, "__array__") and not (is_known_type or isinstance(value, np.generic)):
        refuse(f"an array of type {kind.__name__} (convert it with np.asarray beforehand)")
    array = np.asarray(value)
    if has_tracer(array):
        return HOOKS["nest"](array)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        name = f"an array of {array.dtype}" if array.ndim else f"a {kind.__name__}"
        refuse(f"{name} as a number (use floats)")
    parts = _constants(array)
    if not array.ndim and not isinstance(value, np.ndarray):
        return (PythonScalar if kind is complex else Scalar)(parts, array.dtype)
    result = new_array(parts, array.dtype)
    if not array.flags.c_contiguous and 0 not in array.strides:
        for storage in result.storages:
            storage.is_in_c_order = False
    return result


def nodes_of(value: Any) -> Parts:
    """One node, or two for a complex value, each with the dtype that NumPy would give."""
    tracer = as_tracer(value)
    dtype = dtypes.of_node(tracer.dtype)
    return tuple(part if part.dtype == dtype else _retyped(part, dtype) for part in tracer.parts)


def _retyped(node: Node, dtype: DType) -> Node:
    if node.op == "constant":
        return Node("constant", node.shape, (), node.detail, node.data, dtype)
    return Node("reshape", node.shape, [node], dtype=dtype)


def lift(value: Any) -> Node:
    """The node for a real tracer, a constant, or any nest of them."""
    nodes = nodes_of(value)
    if len(nodes) > 1:
        refuse("a complex number where a real one is needed (take .real, or np.abs)")
    return nodes[0]
