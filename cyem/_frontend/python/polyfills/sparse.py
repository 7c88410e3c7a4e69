"""A sparse matrix whose pattern is fixed, and whose entries are traced."""

from typing import Any

import numpy as np
import scipy.sparse

from cyem._frontend import registry
from cyem._frontend.arrays import refuse
from cyem._frontend.python.polyfills.base import Polyfill
from cyem._frontend.registry import Kind

_MOST_DENSE = 2**16  # entries
_MATRIX: Any = getattr(scipy.sparse, "spmatrix", ())  # SciPy is retiring it


class Sparse(Polyfill):
    """A matrix in COO form. In SciPy's matrices, unlike its arrays, `*` is a matrix product."""

    called, advice = "a sparse matrix", "apply constant matrices to arrays, as in D @ (a * x)"
    ndim = 2

    def __init__(self, rows: Any, columns: Any, values: Any, shape: Any, is_matrix: bool) -> None:
        self._rows, self._columns, self._values = rows, columns, values
        self.shape, self._is_matrix = shape, is_matrix

    def _with(self, values: Any) -> "Sparse":
        return Sparse(self._rows, self._columns, values, self.shape, self._is_matrix)

    def copy(self, *formats: Any, **options: Any) -> "Sparse":
        return self

    tocsr = tocsc = tocoo = todia = tolil = asformat = copy

    def transpose(self) -> "Sparse":
        return Sparse(self._columns, self._rows, self._values, self.shape[::-1], self._is_matrix)

    T = property(transpose)

    def _is_diagonal(self) -> bool:
        every = np.arange(max(self.shape))
        return np.array_equal(self._rows, every) and np.array_equal(self._columns, every)

    def toarray(self) -> Any:
        if self._is_diagonal():
            return np.diag(self._values)
        height, width = self.shape
        if height * width > _MOST_DENSE:
            self.refuse("as a large dense one")
        places = self._rows * width + self._columns
        return _added_up(places, self._values, height * width).reshape(self.shape)

    as_array = toarray

    def __neg__(self) -> "Sparse":
        return self._with(-self._values)

    def __truediv__(self, number: Any) -> "Sparse":
        return self._with(self._values / self._number(number))

    def __mul__(self, other: Any) -> Any:
        if self._is_matrix and (_is_sparse(other) or np.ndim(other)):
            return self @ other
        return self._with(self._values * self._number(other))

    def __rmul__(self, other: Any) -> Any:
        if _is_sparse(other) and _converted(other)._is_matrix:
            return _converted(other) @ self
        return self._with(self._number(other) * self._values)

    def __imul__(self, other: Any) -> Any:
        self.refuse("changed in place")

    __itruediv__ = __imul__

    def _number(self, value: Any) -> Any:
        if _is_sparse(value) or np.ndim(value):
            self.refuse("scaled entry by entry")
        return value

    def __add__(self, other: Any) -> "Sparse":
        if not _is_sparse(other) or other.shape != self.shape:
            self.refuse("added to something of another kind or shape")
        other = _converted(other)
        rows = np.concatenate([self._rows, other._rows])
        columns = np.concatenate([self._columns, other._columns])
        values = np.concatenate([self._values, other._values])  # those at one place add up
        return Sparse(rows, columns, values, self.shape, self._is_matrix)

    def __sub__(self, other: Any) -> "Sparse":
        return self + -other

    def __radd__(self, other: Any) -> "Sparse":
        return self._left(other) + self

    def __rsub__(self, other: Any) -> "Sparse":
        return self._left(other) - self

    def __rmatmul__(self, other: Any) -> Any:
        return self._left(other) @ self

    def _left(self, other: Any) -> "Sparse":
        if not _is_sparse(other):
            self.refuse("to the right of something dense")
        return _converted(other)

    def __matmul__(self, other: Any) -> Any:
        if _is_sparse(other):
            return self._times(_converted(other))
        other = np.asanyarray(other)
        if type(other) is not np.ndarray or other.shape[:1] != self.shape[1:] or other.ndim > 2:
            self.refuse("times something of another kind or shape")
        values = self._values if other.ndim == 1 else self._values[:, None]
        return _added_up(self._rows, values * other[self._columns], self.shape[0])

    dot = __matmul__

    def _times(self, other: "Sparse") -> "Sparse":
        if self.shape[1] != other.shape[0]:
            self.refuse("times one of another shape")
        ends, starts = _summing(self._columns, self.shape[1]), _summing(other._rows, self.shape[1])
        meetings = (ends.T @ starts).tocoo()
        left, right = meetings.row, meetings.col
        values, shape = self._values[left] * other._values[right], (self.shape[0], other.shape[1])
        return Sparse(self._rows[left], other._columns[right], values, shape, self._is_matrix)


def _summing(places: Any, count: int) -> Any:
    entries = np.ones(len(places)), (places, np.arange(len(places)))
    return scipy.sparse.csr_array(entries, shape=(count, len(places)))


def _added_up(places: Any, values: Any, count: int) -> Any:
    return values if np.array_equal(places, np.arange(count)) else _summing(places, count) @ values


def _is_sparse(value: Any) -> bool:
    return type(value) is Sparse or issubclass(type(value), (_MATRIX, scipy.sparse.sparray))


def _converted(matrix: Any) -> Sparse:
    if type(matrix) is Sparse:
        return matrix
    coo, is_matrix = matrix.tocoo(), isinstance(matrix, _MATRIX)
    return Sparse(coo.row, coo.col, coo.data, coo.shape, is_matrix)


def _placed(function: Any, values: Any, numbered: Any, args: Any, options: Any) -> Sparse:
    """Place traced values, by having SciPy lay out their numbers, from 1, in their stead."""
    if options.get("dtype") not in (None, float, np.float64) or values.dtype.kind not in "fc":
        refuse("a sparse matrix made from the state, with another dtype than float (use floats)")
    pattern = _converted(function(numbered, *args, **options))
    numbers = pattern._values.astype(int)
    rows, columns = pattern._rows[numbers > 0], pattern._columns[numbers > 0]
    values = values[numbers[numbers > 0] - 1]
    return Sparse(rows, columns, values, pattern.shape, pattern._is_matrix)


def _numbers(array: Any, first: int = 1) -> Any:
    return np.arange(float(first), first + array.size).reshape(array.shape)


def _from_diagonals(function: Any, diagonals: Any, *args: Any, **options: Any) -> Sparse:
    is_list = type(diagonals) in (list, tuple)
    pieces = diagonals if is_list else [diagonals]
    pieces, numbered, count = [np.asarray(piece) for piece in pieces], [], 1
    for piece in pieces:
        numbered.append(_numbers(piece, count)[()])
        count += piece.size
    values = np.concatenate([piece.ravel() for piece in pieces])
    return _placed(function, values, numbered if is_list else numbered[0], args, options)


def _from_entries(function: Any, entries: Any, *args: Any, **options: Any) -> Sparse:
    is_matrix = issubclass(function, _MATRIX)
    if type(entries) is Sparse and not args and not options:
        return Sparse(entries._rows, entries._columns, entries._values, entries.shape, is_matrix)
    values = np.asarray(entries[0] if type(entries) is tuple else entries)
    numbered = _numbers(values)
    if type(entries) is tuple:
        numbered = numbered, *entries[1:]
        if len(entries) == 2 and values.ndim == 1 and not function.__name__.startswith("dia"):
            # The other formats would add up the numbers of entries at one place.
            function = scipy.sparse.coo_matrix if is_matrix else scipy.sparse.coo_array
    return _placed(function, values.ravel(), numbered, args, options)


def _product(function: Any, other: Any) -> Any:
    return function.__self__ @ other


_POLYFILLS: dict[str, Any] = {"_spbase.dot": _product}
_POLYFILLS |= dict.fromkeys(("diags", "diags_array", "spdiags"), _from_diagonals)
for _form in ("csr", "csc", "coo", "dia"):
    _POLYFILLS[f"{_form}_matrix"] = _POLYFILLS[f"{_form}_array"] = _from_entries
registry.register_all(Kind.POLYFILL, _POLYFILLS, "scipy.sparse")
