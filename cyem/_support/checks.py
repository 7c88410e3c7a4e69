"""Turns arguments into clean values, or says what came and what is allowed."""

import math
import numbers
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Shape = tuple[int, ...]

MOST_COUNT = 2**53  # beyond this a step number or a path count is not exact as a float
MOST_DIM = 2**48


def whole_number(name: str, value: Any, least: int = 1, most: int | None = MOST_COUNT) -> int:
    """Accept 3, np.int32(3) and 1e6, but not 2.5, True or "3"."""
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a whole number of at least {least}; got {value!r}")
        if not isinstance(value, numbers.Integral):
            value = float(value)
            # Rounding may leave a quotient such as 0.3 / 0.1 just short of a whole number.
            slack = min(1e-14 * abs(value), 1e-3)
            if not math.isfinite(value) or abs(value - round(value)) > slack:
                raise ValueError(f"{name} must be a whole number of at least {least}; got {value}")
            value = round(value)
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}; got {value}")
    return number


def dimension(name: str, value: Any) -> int:
    return whole_number(name, value, most=MOST_DIM)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a positive, finite number; got {value!r}")
    if not (0 < value < 2**1023 if isinstance(value, int) else 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive, finite number; got {value}")
    return float(value)


def real_number(name: str, value: Any) -> float:
    """Return a value as a float, which may be infinite, or raise."""
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if value != value or (isinstance(value, int) and abs(value) >= 2**1023):
        raise ValueError(f"{name} must be a number that fits a float; got {value}")
    return float(value)


def finite_number(name: str, value: Any) -> float:
    if not math.isfinite(number := real_number(name, value)):
        raise ValueError(f"{name} must be finite; got {value}")
    return number


def instances(name: str, value: Any, kind: type, usage: str) -> list[Any]:
    """Return None, one instance of `kind`, or several, as a list."""
    items = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, kind) for item in items):
        raise TypeError(f"{name} must be {usage}, or a list of them; got {value!r}")
    return items


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value.lower()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def _numbers(name: str, value: Any, kinds: str) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in kinds:
        description = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        kind = "real or complex" if "c" in kinds else "real"
        raise TypeError(f"{name} must be a {kind} number or an array of them; got {description}")
    if isinstance(value, np.ndarray) and np.any(getattr(value, "_mask", False)):
        raise ValueError(f"{name} has masked entries; fill them first")
    return array


def real_array(name: str, value: Any) -> Floats:
    """Return a value as float64, without silently dropping an imaginary part or a mask."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    return _numbers(name, value, "biuf").astype(np.float64, copy=False)


def number_array(name: str, value: Any) -> NDArray[Any]:
    """A copy, as float64 or complex128."""
    array = _numbers(name, value, "biufc")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def finite_numbers(name: str, value: Any) -> NDArray[Any]:
    """Return finite numbers in their own type. A state may fill the memory, so it takes no copy."""
    if type(value) is float and math.isfinite(value):
        return np.array(value)
    array = _numbers(name, value, "biufc")
    if array.size > 1 and not any(array.strides):
        finite_numbers(name, array.flat[0])
        return array
    is_large = array.size >= 2**16 and array.dtype.kind != "c"
    if is_large and np.isfinite([array.min(), array.max()]).all():
        return array
    if not (finite := np.isfinite(array)).all():
        place = f" at index {np.argwhere(~finite)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite; got {array[~finite][0]}{place}")
    return array


def finite_array(name: str, value: Any) -> Floats:
    return finite_numbers(name, real_array(name, value))


def is_sparse(value: Any) -> bool:
    # Nothing can be sparse before SciPy's module is loaded, and loading it is slow.
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and hasattr(sparse, "issparse") and sparse.issparse(value)


def checked_csr(name: str, matrix: Any) -> Any:
    """A private CSR copy whose indices are known to be in range."""
    from scipy.sparse import csr_array

    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real; got a sparse matrix of {matrix.dtype}")
    try:
        matrix = matrix.copy()
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    return csr_array(matrix, dtype=np.float64)
