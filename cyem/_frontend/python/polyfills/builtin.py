"""Python's own loops and branches, written out so that they can be interpreted like the user's."""

import operator
from typing import Any

import numpy as np

_NONE: Any = object()


def nothing(*args: Any, **keywords: Any) -> None:
    pass


def as_result(value: Any) -> Any:
    """Convert a function's result. An intrinsic takes its place, since that may fork."""
    return value


def result(value: Any) -> Any:
    return as_result(value)


def called(function: Any, /, *args: Any, **keywords: Any) -> Any:
    return function(*args, **keywords)


def constructed(instance: Any, initialise: Any, /, *args: Any, **keywords: Any) -> Any:
    initialise(instance, *args, **keywords)
    return instance


def cached(function: Any, owner: Any, name: str) -> Any:
    value = function(owner)
    object.__setattr__(owner, name, value)
    return value


def own_operator(forward: Any, backward: Any, a: Any, b: Any) -> Any:
    if forward is not None and (value := forward(a, b)) is not NotImplemented:
        return value
    if backward is not None and (value := backward(b, a)) is not NotImplemented:
        return value
    raise TypeError("unsupported operand types")


def truth_of(method: Any, value: Any) -> Any:
    return bool(method(value))


def has_items(items: Any) -> Any:
    return count(items) > 0


def count(items: Any) -> Any:
    length = 0
    for _ in items:
        length += 1
    return length


def extended(items: Any, more: Any) -> Any:
    items.extend(more)
    return items


def contains(items: Any, wanted: Any) -> bool:
    for item in items:  # noqa: SIM110
        if item is wanted or item == wanted:
            return True
    return False


def looked_up(container: Any, keys: Any, wanted: Any) -> Any:
    for key in keys:
        if wanted == key:
            return container[key]
    raise LookupError(wanted)


def attribute_or(owner: Any, name: str, default: Any) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        return default


def has_attribute(owner: Any, name: str) -> bool:
    return attribute_or(owner, name, _NONE) is not _NONE


def total(items: Any, start: Any = 0) -> Any:
    for item in items:
        start = start + item
    return start


def numpy_total(items: Any, axis: Any = None) -> Any:
    total = np.float64(0)
    for item in items:
        total = total + (np.sum(item) if axis is None else item)
    return total


def numpy_mean(items: Any, axis: Any = None) -> Any:
    size = 0
    for item in items:
        size += np.size(item) if axis is None else 1
    return numpy_total(items, axis) / np.float64(size)


def product(items: Any, *, start: Any = 1) -> Any:
    for item in items:
        start = start * item
    return start


def extreme(items: Any, pick: Any, is_better: Any, key: Any, default: Any) -> Any:
    """Return what `max` or `min` does, with a key and a default."""
    best = best_key = _NONE
    for item in items:
        if key is None:
            best = item if best is _NONE else pick(best, item)
        else:
            item_key = key(item)
            if best is _NONE or is_better(item_key, best_key):
                best, best_key = item, item_key
    if best is not _NONE:
        return best
    if not default:
        raise ValueError("an empty sequence has no extreme")
    return default[0]


def better(a: Any, b: Any, is_better: Any) -> Any:
    return b if is_better(b, a) else a


def any_of(items: Any) -> bool:
    for item in items:  # noqa: SIM110
        if item:
            return True
    return False


def all_of(items: Any) -> bool:
    for item in items:  # noqa: SIM110
        if not item:
            return False
    return True


def first(items: Any, *default: Any) -> Any:
    for item in items:
        return item
    if not default:
        raise StopIteration
    return default[0]


def mapped(function: Any, *sequences: Any) -> Any:
    for items in zip(*sequences):  # noqa: B905
        yield function(*items)


def filtered(function: Any, items: Any) -> Any:
    for item in items:
        if item if function is None else function(item):
            yield item


def reduced(function: Any, items: Any, value: Any = _NONE) -> Any:
    for item in items:
        value = item if value is _NONE else function(value, item)
    if value is _NONE:
        raise TypeError("an empty sequence has nothing to reduce")
    return value


def in_order(items: Any, *, key: Any = None, reverse: bool = False) -> Any:
    """An insertion sort without early exits, which is stable as Python's is."""
    pairs = [(item if key is None else key(item), item) for item in items]
    for end in range(1, len(pairs)):
        for n in range(end, 0, -1):
            low, high = pairs[n - 1], pairs[n]
            if high[0] > low[0] if reverse else high[0] < low[0]:
                low, high = high, low
            pairs[n - 1], pairs[n] = low, high
    return [item for _, item in pairs]


def elementwise(function: Any, excluded: Any, /, *args: Any, **keywords: Any) -> Any:
    """Call a function on each entry, as np.vectorize and Numba's do."""
    given: dict[Any, Any] = {**dict(enumerate(args)), **keywords}
    varying = [key for key in given if key not in excluded]
    whole = np.broadcast_arrays(*[given[key] for key in varying])
    values = []
    for items in zip(*[np.ravel(each) for each in whole], strict=True):
        given.update(zip(varying, items, strict=True))
        positional = [given[n] for n in range(len(args))]
        values.append(function(*positional, **{name: given[name] for name in keywords}))
    shape = whole[0].shape
    if type(values[0]) is tuple:
        return tuple([np.reshape(np.array(part), shape) for part in zip(*values, strict=True)])
    return np.reshape(np.array(values), shape)


def with_casts(function: Any, given: Any, results: Any, /, *args: Any, **keywords: Any) -> Any:
    """A call with declared types, to which its arguments and its results are converted."""
    converted = [cast(arg, given[n] if n < len(given) else None) for n, arg in enumerate(args)]
    value = function(*converted, **keywords)
    if len(results) > 1:
        return tuple([cast(part, dtype) for part, dtype in zip(value, results, strict=True)])
    return cast(value, results[0])


def cast(value: Any, dtype: Any) -> Any:
    return value if dtype is None else np.asarray(value).astype(dtype)[()]


def along_axis(function: Any, axis: int, array: Any, *args: Any, **keywords: Any) -> Any:
    moved = np.moveaxis(array, axis, -1)
    rows = moved.reshape(-1, moved.shape[-1])
    values = np.array([function(row, *args, **keywords) for row in rows])
    outer, inner = moved.ndim - 1, values.ndim - 1
    axis %= moved.ndim
    whole = values.reshape(moved.shape[:-1] + values.shape[1:])
    return np.moveaxis(whole, range(outer, outer + inner), range(axis, axis + inner))


def piecewise(x: Any, conditions: Any, pieces: Any, *args: Any, **keywords: Any) -> Any:
    x = np.asarray(x)
    if not isinstance(conditions, list | tuple):
        conditions = [conditions]
    values = [piece(x, *args, **keywords) if callable(piece) else piece for piece in pieces]
    chosen = values[-1] if len(values) > len(conditions) else 0
    for condition, value in zip(conditions, values, strict=False):
        chosen = np.where(condition, value, chosen)
    return np.broadcast_to(chosen, x.shape).astype(x.dtype)


def entry_or(entries: Any, key: Any, default: Any = None) -> Any:
    return entries[key] if key in entries else default  # noqa: SIM401


def sort(items: Any, **keywords: Any) -> None:
    items[:] = sorted(items, **keywords)


def index_of(items: Any, wanted: Any) -> int:
    for n, item in enumerate(items):
        if item is wanted or item == wanted:
            return n
    raise ValueError("it is not in the list")


def count_of(items: Any, wanted: Any) -> Any:
    return count(item for item in items if item is wanted or item == wanted)


def starmapped(function: Any, rows: Any) -> Any:
    for row in rows:
        yield function(*row)


def accumulated(items: Any, func: Any = operator.add, *, initial: Any = None) -> Any:
    if initial is not None:
        yield initial
    for item in items:
        initial = item if initial is None else func(initial, item)
        yield initial
