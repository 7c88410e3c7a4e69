"""Turns arguments into clean values, or says what came and what is allowed."""

import math
import numbers
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

MOST_COUNT = 2**53  # beyond this a step number or a path count is not exact as a float
MOST_DIM = 2**48


def whole_number(name: str, value: Any, least: int = 1, most: int | None = MOST_COUNT) -> int:
    """Accept 3, np.int32(3) and 1e6, but not 2.5, True or "3"."""
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a whole number of at least {least}; got {value!r}")
        if not math.isfinite(value) or value != math.floor(value):
            raise ValueError(f"{name} must be a whole number of at least {least}; got {value}")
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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def real_array(name: str, value: Any) -> Floats:
    """`value` as float64, without silently dropping an imaginary part or a mask."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be a real number or an array of them; got {found}")
    if hasattr(value, "_mask") and np.any(value._mask):
        raise ValueError(f"{name} has masked entries; fill them first")
    return array.astype(np.float64, copy=False)


def finite_array(name: str, value: Any) -> Floats:
    array = real_array(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        place = f" at index {np.argwhere(~finite)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite; got {array[~finite][0]}{place}")
    return array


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
