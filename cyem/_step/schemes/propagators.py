"""The three functions of z = h L that an exponential step applies: to state, drift and noise.

They are e^z, h phi(z) with phi(z) = (e^z - 1) / z, and sqrt(phi(2 Re z)) e^(i Im z / 2). The last
gives each mode the variance that it has in continuous time.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cyem._model.grid import Grid, look_up
from cyem._model.linear import Diagonal, Matrix
from cyem._support import checks

MOST_MATRIX_DIM = 2048  # the decomposition takes d^3 operations, and a step d^2
_MOST_CONDITION = 1e6  # of the eigenvectors: ten digits are left
# Of the matrices for all lengths of step: what stays in cache, and what takes 400 MB.
_FEW_ENTRIES, _MOST_ENTRIES = 2**14, 2**24
_TINY = 1e-150  # less counts as 0, so that an inverse is finite and a square is normal
_SPARSE_SHARE = 1 / 64  # of nonzero entries, below which a sparse product is the faster


class Factors(NamedTuple):
    """What multiplies the state, the drift and the diffusion term in one step."""

    state: Any
    drift: Any
    noise: Any


Propagator = Callable[[Any, Factors], Any]


class Eigensystem(NamedTuple):
    """A matrix's eigenvalues; and its eigenvectors with their inverse, if they form a basis."""

    rates: Any
    vectors: Any = None
    inverse: Any = None


def of_rates(rates: Any, h: Any) -> Factors:
    """Return the factors of a diagonal term. `h` may be a tracer."""
    decay = h * rates.real
    variance = _integral(np.expm1(2 * decay), 2 * rates.real, h) / h
    if rates.dtype.kind != "c":
        return Factors(np.exp(decay), _integral(np.expm1(decay), rates, h), np.sqrt(variance))
    cos, sin = np.cos(h * rates.imag / 2), np.sin(h * rates.imag / 2)
    half_turn = cos + 1j * sin
    turn = half_turn * half_turn
    change = np.expm1(decay) * turn + 2j * sin * half_turn  # e^z - 1, without cancellation
    return Factors(np.exp(decay) * turn, _integral(change, rates, h), np.sqrt(variance) * half_turn)


def _integral(change: Any, rates: Any, h: Any) -> Any:
    """Return the integral of e^(rate s) over a step, from `change`, which is e^(rate h) - 1."""
    is_zero = np.abs(rates) < _TINY
    integral = change * (1 / np.where(is_zero, 1.0, rates))
    return integral + h * is_zero if is_zero.any() else integral


def _dense(linear: Matrix) -> Any:
    return linear.matrix.toarray() if checks.is_sparse(linear.matrix) else linear.matrix


def eigensystem(linear: Matrix) -> Eigensystem:
    """Return a matrix's decomposition, which is made once for all grids."""
    if linear.decomposition is None:
        if (dim := linear.matrix.shape[0]) > MOST_MATRIX_DIM:
            raise ValueError(
                f"scheme 'exponential' takes a matrix as linear up to dim={MOST_MATRIX_DIM}; got "
                f"{dim}. Use scheme='sk-rock', or write the SDE in a basis where it is diagonal."
            )
        linear.decomposition = _decomposed(_dense(linear))
    found: Eigensystem = linear.decomposition
    return found


def _decomposed(matrix: Any) -> Eigensystem:
    """Diagonalise a matrix, unless it is defective or nearly so."""
    if np.array_equal(matrix, matrix.conj().T):
        rates, vectors = np.linalg.eigh(matrix)
        return Eigensystem(rates, vectors, vectors.conj().T)
    rates, vectors = np.linalg.eig(matrix)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return Eigensystem(rates)
    # The vectors have length 1, so the rows' lengths are the eigenvalues' condition numbers.
    with np.errstate(all="ignore"):
        is_basis = np.linalg.norm(inverse, axis=1).max() < _MOST_CONDITION
    return Eigensystem(rates, vectors, inverse) if is_basis else Eigensystem(rates)


def of_matrix(linear: Matrix, h: float) -> Factors:
    """Return the factors of a matrix, as dense matrices."""
    rates, vectors, inverse = eigensystem(linear)
    if vectors is None:
        factors = _without_basis(_dense(linear), h * rates, h)
    else:
        factors = Factors(*((vectors * own) @ inverse for own in of_rates(rates, h)))
    is_real = linear.matrix.dtype.kind != "c"
    return Factors(*(np.ascontiguousarray(own.real if is_real else own) for own in factors))


def _without_basis(matrix: Any, z: Any, h: float) -> Factors:
    """Return the factors of a defective matrix, where `z` holds h times its eigenvalues.

    The noise's factor is not analytic, so it takes one that is: sqrt(phi(2 z)), which is the same
    for decay; or, if some mode oscillates, e^(z / 2), which is the same for oscillation.
    """
    import scipy.linalg  # slow to import
    import scipy.sparse

    # Scaling and squaring, from a Taylor series: phi(2 z) = phi(z) (e^z + 1) / 2.
    halvings = max(1, int(np.ceil(np.log2(8 * h * np.linalg.norm(matrix, 1)))))
    small, one = matrix * (h / 2**halvings), np.eye(len(matrix))
    if np.count_nonzero(small) < _SPARSE_SHARE * small.size:
        small = scipy.sparse.csr_array(small)
    phi = one
    for order in range(11, 1, -1):
        phi = one + small @ phi / order
    half = change = small @ phi  # e^z - 1, which keeps the digits of slow modes
    for _ in range(halvings):
        half, phi = change, _flushed(phi + phi @ change / 2)
        change = _flushed(2 * change + change @ change)
    noise = one + half
    if np.all(np.abs(z.imag) <= np.abs(z.real) + 0.1) and np.isfinite(change).all():
        noise = _flushed(scipy.linalg.sqrtm(phi + phi @ change / 2))
    return Factors(one + change, h * phi, noise)


def _flushed(matrix: Any) -> Any:
    """Zero the entries whose products would be subnormal, which makes arithmetic very slow."""
    return np.where(np.abs(matrix) < _TINY, 0, matrix)


def propagator(linear: Diagonal | Matrix, grid: Grid, span: int = 1) -> Propagator:
    """Return what makes a new state of a step's number and its state, drift and diffusion term.

    These are as the user knows them, and the last two may be None. A step is `span` of the grid's.
    """
    if isinstance(linear, Matrix):
        return _on_flat_states(_matrix_propagator(linear, grid))
    if grid.lengths is None:
        factors = of_rates(linear.rates, span * grid.h)
        return lambda step, terms: _summed(operator.mul, factors, terms)
    return lambda step, terms: _summed(
        operator.mul, of_rates(linear.rates, span * grid.length(step)), terms
    )


def _matrix_propagator(linear: Matrix, grid: Grid) -> Propagator:
    """Keep matrices for each length of step; or, if those are too many, step in the eigenbasis."""
    if grid.lengths is None:
        factors = of_matrix(linear, grid.h)
        return lambda step, terms: _summed(operator.matmul, factors, terms)
    mantissas, exponents = np.frexp(grid.lengths)  # lengths that differ by rounding are one
    alike = np.ldexp(np.round(mantissas, 11), exponents)
    _, firsts, kinds = np.unique(alike, return_index=True, return_inverse=True)
    rates, vectors, inverse = eigensystem(linear)
    entries = len(firsts) * len(rates) ** 2
    if vectors is not None and entries > _FEW_ENTRIES:

        def in_eigenbasis(step: Any, terms: Factors) -> Any:
            modes = Factors(*(None if term is None else inverse @ term for term in terms))
            result = vectors @ _summed(operator.mul, of_rates(rates, grid.length(step)), modes)
            return result if terms.state.dtype.kind == "c" else result.real

        return in_eigenbasis
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"linear is a defective matrix of dim={len(rates)}, and scheme 'exponential' cannot "
            f"keep its exponentials for {len(firsts)} lengths of step. Use equal steps, or "
            "scheme='sk-rock'."
        )
    each = [of_matrix(linear, h) for h in grid.lengths[firsts]]
    tables = [np.stack(matrices) for matrices in zip(*each, strict=True)]

    def from_tables(step: Any, terms: Factors) -> Any:
        kind = grid.per_step(kinds, step)
        return _summed(operator.matmul, Factors(*(look_up(own, kind) for own in tables)), terms)

    return from_tables


def _on_flat_states(propagate: Propagator) -> Propagator:
    def shaped(step: Any, terms: Factors) -> Any:
        shape = terms.state.shape
        flat = (None if own is None else np.broadcast_to(own, shape).reshape(-1) for own in terms)
        return propagate(step, Factors(*flat)).reshape(shape)

    return shaped


def _summed(product: Callable[[Any, Any], Any], factors: Factors, terms: Factors) -> Any:
    first, *others = (product(a, b) for a, b in zip(factors, terms, strict=True) if b is not None)
    return sum(others, first)
