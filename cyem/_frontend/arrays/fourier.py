"""NumPy's and SciPy's Fourier, cosine and sine transforms, in terms of the graph's own few."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from cyem._frontend.arrays import batched, linalg, tracer
from cyem._frontend.arrays.dispatch import rule
from cyem._frontend.arrays.dtypes import COMPLEX
from cyem._frontend.arrays.indexing import as_array
from cyem._frontend.arrays.reductions import inexact
from cyem._ir import transforms
from cyem._ir.nodes import FLOAT

_FORWARD = ("fft", "rfft", "hfft", "fft2", "rfft2", "fftn", "rfftn")
_NUMPY_NAMES = [inverse + name for inverse in ("", "i") for name in _FORWARD]
SCIPY_NAMES = [*_NUMPY_NAMES, "dct", "idct", "dctn", "idctn", "dst", "idst", "dstn", "idstn"]


def _parts(z: Any) -> transforms.Parts:
    return z.real.node, z.imag.node


def _fft(z: Any, axis: int, is_inverse: bool) -> Any:
    if z.dtype.kind == "c":
        return tracer.made(transforms.fft(_parts(z), axis, is_inverse), COMPLEX)
    half = _rfft(z, axis)
    mirror = np.flip(_range(half, axis, 1, (z.shape[axis] + 1) // 2), axis)
    whole = np.concatenate([half, mirror.conj()], axis)
    return whole.conj() if is_inverse else whole


def _rfft(x: Any, axis: int = -1) -> Any:
    return tracer.made(transforms.rfft(x.node, axis % x.ndim), COMPLEX)


def _irfft(z: Any, length: int, axis: int = -1) -> Any:
    return tracer.made([transforms.irfft(_parts(z + 0j), axis % z.ndim, length)], FLOAT)


def _range(a: Any, axis: int, start: int, stop: int) -> Any:
    return a[(slice(None),) * axis + (slice(start, stop),)]


def _fitted(a: Any, axis: int, length: int) -> Any:
    """Cut an axis to a length, or pad it with zeros."""
    missing = length - a.shape[axis]
    if missing <= 0:
        return _range(a, axis, 0, length)
    return np.concatenate([a, np.zeros((*a.shape[:axis], missing, *a.shape[axis + 1 :]))], axis)


def _normalised(a: Any, count: int, norm: str | None, is_inverse: bool) -> Any:
    if norm == "ortho":
        return a * (1 / math.sqrt(count))
    return a * (1 / count) if is_inverse != (norm == "forward") else a


def _fourier(name: str, a: Any, lengths: dict[int, int], norm: str | None) -> Any:
    """Trace a transform over the axes of `lengths`. Only the last can be real or Hermitian."""
    is_inverse, (*others, last) = name.startswith("i"), lengths
    gives_reals = name.startswith(("irfft", "hfft"))
    for axis, length in lengths.items():
        a = _fitted(a, axis, length // 2 + 1 if gives_reals and axis == last else length)
    if name.startswith(("rfft", "ihfft")):
        a = _rfft(a, last).conj() if is_inverse else _rfft(a, last)
    elif not gives_reals:
        a = _fft(a, last, is_inverse)
    for axis in reversed(others):
        a = _fft(a, axis, is_inverse)
    if gives_reals:
        a = _irfft(a if is_inverse else a.conj(), lengths[last], last)
    return _normalised(a, math.prod(lengths.values()), norm, is_inverse)


def _interleaved(first: Any, second: Any) -> Any:
    return np.stack([first, second], -1).reshape(*first.shape[:-1], -1)


def _dct(x: Any, kind: int) -> Any:
    """Return the unnormalised cosine transform of the last axis.

    Types 2 and 3 take one real transform of the same length (Makhoul 1980).
    """
    n = x.shape[-1]
    if kind == 1:
        return _rfft(np.concatenate([x, x[..., -2:0:-1]], -1)).real
    if kind == 4:
        return _dct(_fitted(x, x.ndim - 1, 2 * n), 2)[..., 1::2]
    turns, evens = transforms.roots_of_unity(np.arange(n // 2 + 1), 4 * n), (n + 1) // 2
    if kind == 2:
        z = 2 * turns * _rfft(np.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], -1))
        return np.concatenate([z.real, -z.imag[..., 1:evens][..., ::-1]], -1)
    mirror = np.concatenate([np.zeros((*x.shape[:-1], 1)), x[..., ::-1][..., : n // 2]], -1)
    y = _irfft(turns.conj() * (x[..., : n // 2 + 1] - 1j * mirror), n)
    return _interleaved(y[..., :evens], y[..., ::-1][..., :evens])[..., :n]


def _trigonometric(x: Any, is_sine: bool, kind: int, is_orthogonal: bool) -> Any:
    """Return the unnormalised cosine or sine transform of the last axis, as SciPy defines it."""
    n = x.shape[-1]
    if is_sine and kind == 1:
        return tracer.made([transforms.dst(x.node)], FLOAT)
    if is_sine:
        signs = 1.0 - 2 * (np.arange(n) % 2)
        if kind == 2:
            return _trigonometric(signs * x, False, kind, is_orthogonal)[..., ::-1]
        return signs * _trigonometric(x[..., ::-1], False, kind, is_orthogonal)
    if not is_orthogonal or kind == 4:
        return _dct(x, kind)
    weights = np.ones(n)
    weights[[0, -1 if kind == 1 else 0]] = math.sqrt(2)
    y = _dct(x if kind == 2 else weights * x, kind)
    return y if kind == 3 else y * (1 / weights)


def _on_each_part(function: Callable[[Any], Any], a: Any) -> Any:
    """Apply a real linear map to an array that may be complex."""
    if a.dtype.kind != "c":
        return function(a)
    return tracer.made([function(part).node for part in (a.real, a.imag)], COMPLEX)


def _cosine_or_sine(
    name: str, a: Any, lengths: dict[int, int], options: dict[str, Any], is_fftpack: bool
) -> Any:
    is_inverse, is_sine, norm = name.startswith("i"), "dst" in name, options["norm"]
    kind = {2: 3, 3: 2}.get(options["type"], options["type"]) if is_inverse else options["type"]
    is_orthogonal = options.get("orthogonalize")
    is_orthogonal = norm == "ortho" if is_orthogonal is None else is_orthogonal
    along_last = functools.partial(
        _trigonometric, is_sine=is_sine, kind=kind, is_orthogonal=is_orthogonal
    )
    for axis, length in lengths.items():
        moved = np.moveaxis(_fitted(a, axis, length), axis, -1)
        a = np.moveaxis(_on_each_part(along_last, moved), -1, axis)
    extra = 0 if kind != 1 else 1 if is_sine else -1
    count = math.prod(2 * (length + extra) for length in lengths.values())
    return _normalised(a, count, norm, is_inverse and not is_fftpack)


def _packed(a: Any, axis: int, n: int, is_inverse: bool) -> Any:
    """Trace fftpack's real transform, which lists the parts that are not always zero."""
    x = np.moveaxis(_fitted(a, axis, n), axis, -1)
    zero = np.zeros((*x.shape[:-1], 1))
    if is_inverse:
        pairs = np.concatenate([x[..., :1], zero, x[..., 1:], *[zero] * (1 - n % 2)], -1)
        y = _irfft(pairs[..., ::2] + 1j * pairs[..., 1::2], n) * (1 / n)
    else:
        z = _rfft(x)
        y = np.concatenate([z.real[..., :1], _interleaved(z.real, z.imag)[..., 2 : n + 1]], -1)
    return np.moveaxis(y, -1, axis)


def _lengths(name: str, options: dict[str, Any], shape: Sequence[int], result: Any) -> Any:
    """Return the length of the transform along each of its axes, in their order."""
    given: Any
    if "axis" in options:
        axes, given = options["axis"], [options["n"]]
    else:
        axes, given = options["axes"], options.get("s", options.get("shape"))
        given = [None] * len(shape) if given is None else np.ravel(given).tolist()
        axes = range(-len(given), 0) if axes is None else axes
    lengths = {axis: result.shape[axis] for axis in normalize_axis_tuple(axes, len(shape))}
    if lengths and name.startswith(("rfft", "ihfft")):  # its result does not show the parity
        last = list(lengths)[-1]
        lengths[last] = shape[last] if given[-1] in (None, -1) else int(given[-1])
    return lengths


def transform(function: Any, *args: Any, **options: Any) -> Any:
    """Trace a transform of NumPy, scipy.fft or scipy.fftpack.

    The library checks the arguments and gives the shape. It keeps a transform in single precision.
    """
    result = linalg.over_axes(function, *args, **options)
    bound = inspect.signature(function).bind(*args, **options)
    bound.apply_defaults()
    first, *rest = bound.arguments.items()
    a, options, name = as_array(first[1]), batched.fixed(dict(rest)), function.__name__
    lengths = _lengths(name, options, a.shape, result)
    if result.dtype not in (FLOAT, COMPLEX) or not (lengths and a.size):
        return result
    if result.dtype == COMPLEX and options.get("orthogonalize") is not None:
        return result  # some versions of SciPy ignore it on complex numbers
    a, is_fftpack = inexact(a), "fftpack" in function.__module__
    if "type" in options:
        return _cosine_or_sine(name, a, lengths, options, is_fftpack)
    if is_fftpack and name in ("rfft", "irfft"):
        ((axis, length),) = lengths.items()
        return _packed(a, axis, length, name == "irfft")
    return _fourier(name, a, lengths, options.get("norm"))


def diff(x: Any, order: int = 1, period: Any = None) -> Any:
    """Trace scipy.fftpack.diff, which drops the mean and the highest mode of an even length."""
    x, order = inexact(x), tracer.plain(order)
    (n,) = x.shape
    if order == 0:
        return x
    if order != int(order):
        raise ValueError("the order is not a whole number")
    modes = np.arange(n // 2 + 1)
    factors = np.where(2 * modes % n, np.maximum(modes, 1.0) ** order, 0) * 1j ** (int(order) % 4)
    scale = (1.0 if period is None else 2 * np.pi / period) ** order / n
    return scale * _on_each_part(lambda part: _irfft(factors * _rfft(part), n), x)


for _name in _NUMPY_NAMES:
    rule(getattr(np.fft, _name))(functools.partial(transform, getattr(np.fft, _name)))
