"""Traces NumPy's indexing and item assignment."""

from typing import Any

import numpy as np

from cyem._frontend.arrays import dispatch, elementwise, layout, tracer
from cyem._frontend.arrays.elementwise import astype, cast
from cyem._frontend.arrays.masks import Masked, MaskIndex
from cyem._frontend.arrays.proxy import HOOKS, Proxy
from cyem._frontend.arrays.refusal import refuse
from cyem._frontend.arrays.tracer import Array, Scalar, Tracer, as_tracer
from cyem._ir import gathering, views
from cyem._ir import nodes as graph
from cyem._ir.nodes import BOOL, FLOAT, INT, Node, Shape

_MOST_CHOICES = 2**16  # places times indices, for a write at indices that depend on the state


def as_array(value: Any) -> Any:
    value = as_tracer(value)
    return value if isinstance(value, Array) else tracer.new_array(value.parts, value.dtype)


def _scalar(array: Array, place: int) -> Any:
    scalar = Scalar(tuple([storage.get(place) for storage in array.storages]), array.dtype)
    return tracer.plain(scalar) if views.is_known(scalar.parts[0]) else scalar


def _items(key: Any) -> tuple[Any, ...]:
    items = tracer.plain(key if isinstance(key, tuple) else (key,))
    return tuple(
        as_tracer(item) if not isinstance(item, Proxy) and tracer.has_tracer(item) else item
        for item in items
    )


def _mask_of(items: tuple[Any, ...], shape: Shape) -> Tracer | None:
    """The traced mask that an index consists of, over the first axes."""
    while items[1:] and (items[-1] is Ellipsis or layout.is_full_slice(items[-1])):
        items = items[:-1]
    mask = MaskIndex.mask_of(items)
    if mask is None and len(items) == 1 and isinstance(items[0], Tracer) and items[0].dtype == BOOL:
        mask = items[0]
    if mask is not None and mask.shape != shape[: mask.ndim]:
        refuse(
            "a mask that depends on the state and has another shape than its array (use np.where)"
        )
    return mask


def _without_integers(array: Any, items: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Apply the plain integers of an index first, if what is left is a mask, as in `x[0, m]`."""
    masks = [n for n, item in enumerate(items) if _is_mask(item)]
    if len(masks) != 1 or not any(map(_is_integer, items)):
        return array, items
    (place,) = masks
    before, after, whole = items[:place], items[place + 1 :], slice(None)
    is_basic = all(_is_integer(item) or type(item) is slice for item in after)
    if not all(map(_is_integer, before)) or not is_basic:
        return array, items
    rank = 1 if isinstance(items[place], MaskIndex) else items[place].ndim
    return array[(*before, *[whole] * rank, *after)], (items[place],)


def _is_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and type(item) is not bool


def _is_mask(item: Any) -> bool:
    return isinstance(item, MaskIndex) or (isinstance(item, Array) and item.dtype == BOOL)


def _axes_taken(item: Any) -> int:
    """Return how many of an array's axes one item of an index stands for, apart from `...`."""
    if item is None or item is Ellipsis:
        return 0
    return np.ndim(item) if not isinstance(item, Proxy) and np.asarray(item).dtype == BOOL else 1


def _places(shape: Shape, items: tuple[Any, ...]) -> Any:
    """Return where `array[items]` is in the flat array, as traced floats; NaN if out of range."""
    spare = len(shape) - sum(map(_axes_taken, items))
    stubs = list(items)  # the index, with zeros for what is traced
    moves, axis = [], 0
    for number, item in enumerate(items):
        if isinstance(item, Proxy):
            if not isinstance(item, Tracer) or item.dtype.kind != "i":
                refuse("an index that depends on the state and is not an integer (use np.where)")
            index, length = astype(item, FLOAT), shape[axis]
            index = np.where(index < 0, index + length, index)
            if len(shape) > 1:
                stride = views.strides_of(shape)[axis]
                index = np.where((index >= 0) & (index < length), index * stride, np.nan)
            moves.append((number, axis, index))
            stubs[number] = np.zeros(item.shape, int) if item.shape else 0
        axis += spare if item is Ellipsis else _axes_taken(item)
    if len(shape) == len(items) == 1:
        return index
    total: Any = layout.owned(shape).places(tuple(stubs))
    for number, axis, index in moves:
        if index.shape:  # NumPy shows where each of the index's entries goes in the result
            wide = (*shape[:axis], index.size, *shape[axis + 1 :])
            counter = np.arange(index.size).reshape(-1, *[1] * (len(shape) - axis - 1))
            key = (*stubs[:number], layout.positions(index.shape), *stubs[number + 1 :])
            index = tracer.wrap(gathering.pick(index.parts[0], np.broadcast_to(counter, wide)[key]))
        total = total + index
    return total


def _get(value: Tracer, key: Any) -> Any:
    """Return `value[key]`: a view, a copy, a gather or a masked selection, as the key asks."""
    if isinstance(value, tracer.PythonScalar):
        raise TypeError("a Python number cannot be indexed")
    array, items = _without_integers(as_array(value), _items(key))
    if any(isinstance(item, Proxy) for item in items):
        if (mask := _mask_of(items, array.shape)) is not None:
            return Masked(np.copy(array), np.copy(mask))
        places = as_tracer(_places(array.shape, items)).parts[0]
        parts = [graph.gather(part, places) for part in array.parts]
        result = dispatch.of_unknown_order(tracer.made(parts, array.dtype))
        is_view = not any(np.ndim(item) for item in items)  # as with any single integers
        return dispatch.may_share(result, array) if is_view else result
    link = layout.basic(items, array.shape)
    if link is None:
        places = array.layout.places(items)
        parts = [gathering.pick(storage.whole(), places) for storage in array.storages]
        return dispatch.of_unknown_order(tracer.made(parts, array.dtype))
    where = array.layout.viewed(*link)
    if where.shape or any(item is Ellipsis for item in items):
        return array.sharing(where)
    return _scalar(array, where.offset)


def getitem(value: Any, key: Any) -> Any:
    """Return `value[key]`, where either may be traced."""
    if type(value) is Array and (place := value.layout.place(key)) is not None:
        return _scalar(value, place)
    if type(value) is Array and type(key) is int and len(value.shape) > 1:
        return value.sharing(layout.row(value.layout, key))
    if isinstance(value, Proxy) and not isinstance(value, Tracer):
        return value[key]  # type: ignore[index]
    if value is np.r_ or value is np.c_:
        return dispatch.guarded(_joined, "np.r_ or np.c_", value, key)
    if isinstance(value, list | tuple | range):
        return dispatch.guarded(_from_sequence, "this index", value, key)
    if not isinstance(value, Tracer | np.generic) and type(value) not in (np.ndarray, np.memmap):
        refuse(f"a {type(value).__name__} indexed by the state (make it a NumPy array)")
    result = dispatch.guarded(_get, "this index", as_tracer(value), key)
    if isinstance(result, Array) and not isinstance(value, Tracer) and result.storages[0].is_shared:
        return result.sharing(result.layout._replace(is_writeable=False))  # the table would miss it
    return result


def _joined(joiner: Any, key: Any) -> Any:
    items = key if type(key) is tuple else (key,)
    pieces = [np.r_[item] if isinstance(item, slice) else item for item in items]
    if joiner is np.c_:
        return dispatch.traced(np.column_stack, pieces)
    return dispatch.traced(np.concatenate, [np.atleast_1d(as_array(piece)) for piece in pieces])


def _from_sequence(items: Any, key: Any) -> Any:
    index = as_tracer(key)
    if index.shape or index.dtype.kind not in "bi":
        raise TypeError("a list's index must be one integer")
    result = _get(as_tracer(list(items)), astype(index, INT))
    kinds = {tracer.plain_type(item) for item in items}
    if kinds <= {bool, int, float, complex}:
        return tracer.PythonScalar(result.parts, result.dtype)
    return dispatch.may_share(result, *items)


def _assigned_parts(value: Any, array: Array, shape: Shape) -> list[Node]:
    """The parts of `value`, with the array's type and the shape of the place that they go to."""
    value = as_tracer(value)
    if value.dtype.kind == "c" and array.dtype.kind in "if":
        refuse("a complex number written into a real array (take .real, or use dtype=complex)")
    parts = cast(value, array.dtype)
    if value.ndim > len(shape):
        if value.size != np.prod(kept := value.shape[value.ndim - len(shape) :]):
            raise ValueError(f"could not broadcast shape {value.shape} into shape {shape}")
        parts = tuple(views.reshape(part, kept) for part in parts)
    return [graph.broadcast(part, shape) for part in parts]


def _set_masked(array: Array, mask: Tracer, value: Any) -> None:
    if isinstance(value, Masked):
        value = value.values_for(mask, array.ndim)
    elif as_tracer(value).ndim > array.ndim - mask.ndim and as_tracer(value).size != 1:
        refuse("as many values as a mask on the state selects (use np.where)")
    condition = views.reshape(mask.parts[0], mask.shape + (1,) * (array.ndim - mask.ndim))
    new = tracer.made(_assigned_parts(value, array, array.shape), array.dtype)
    array[...] = tracer.made(*elementwise.selected(condition, new, array))


def _set_traced(array: Array, items: tuple[Any, ...], value: Any) -> None:
    places = as_tracer(_places(array.shape, items))
    if places.size > 64 and places.size * array.size > _MOST_CHOICES:
        refuse("many writes at indices that depend on the state (use np.where or np.bincount)")
    new = np.ravel(tracer.made(_assigned_parts(value, array, places.shape), array.dtype))
    result: Any = array
    every = layout.positions(array.shape)
    for number, place in enumerate(np.ravel(places)):
        result = np.where(place == every, new[number], result)
    if array.dtype.kind in "fc":  # where NumPy raises, NaN stops the run, as it does after a read
        result = np.where(np.all((places >= 0) & (places < array.size)), result, np.nan)
    array[...] = result


def _is_view_of(value: Any, array: Array) -> bool:
    return isinstance(value, Array) and value.storages == array.storages


def _set(array: Array, key: Any, value: Any) -> None:
    """Perform `array[key] = value`, for any kind of key."""
    if not array.layout.is_writeable:
        raise ValueError("assignment destination is read-only")
    array, items = _without_integers(array, _items(key))
    if any(isinstance(item, Proxy) for item in items):
        mask = _mask_of(items, array.shape)
        return _set_traced(array, items, value) if mask is None else _set_masked(array, mask, value)
    link = layout.basic(items, array.shape)
    if link is None:
        places = array.layout.places(items)
        for storage, part in zip(
            array.storages, _assigned_parts(value, array, places.shape), strict=True
        ):
            storage.scatter(places, part)
        return None
    where = array.layout if key is Ellipsis else array.layout.viewed(*link)
    if _is_view_of(value, array) and value.layout[:3] == where[:3]:
        return None  # the second half of `a[i:j] += b`
    for storage, part in zip(
        array.storages, _assigned_parts(value, array, where.shape), strict=True
    ):
        storage.write(where, part)
    return None


def _setitem(array: Array, key: Any, value: Any) -> None:
    """Perform an item assignment, by a short way for one number at a known place."""
    if type(value) is Scalar and value.dtype is array.dtype is FLOAT and array.layout.is_writeable:
        place = array.layout.place(key)
        if place is not None:
            return array.storages[0].set(place, value.parts[0])
    is_row = type(key) is int and array.ndim > 1
    if is_row and _is_view_of(value, array) and value.layout == layout.row(array.layout, key):
        return None  # the second half of `a[i] += b`
    return dispatch.guarded(_set, "this assignment", array, key, value)


HOOKS["getitem"], HOOKS["setitem"] = getitem, _setitem
