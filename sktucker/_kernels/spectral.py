"""Orthonormal bases and leading eigenvectors of small matrices."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from .backend import (
    Array,
    backend_of,
    cast_like,
    concatenate,
    max_abs,
    precision,
    roundoff,
    take,
    to_scalars,
    where,
)
from .products import Factors, squared_norm

_PARTIAL_EIGH_LENGTH = 64  # From this length, a full eigendecomposition is worth avoiding.
_LENGTH_PER_VECTOR = 6  # A partial eigendecomposition is faster from this length per vector.
_SIGN_TIE = 1e-4  # Entries this close tie for largest, so that roundoff cannot flip a column.
_WHITENING_MIN_EIGENVALUE = 0.1  # Whitening amplifies roundoff by 1 / the smallest eigenvalue.
KRYLOV_BLOCKS = 4  # Lanczos restarts after this many blocks, since each costs more than the last.
_MOST_KRYLOV_STEPS = 1000  # A safeguard against a hang; convergence takes far fewer steps.
_CLUSTER_STEPS = 30  # Assume clustered eigenvalues if the vectors take more steps to converge.
# In a cluster, stop when a step decreases the squared error by less than this fraction.
_CLUSTER_TOL = math.sqrt(np.finfo(float).eps) / 10
_ROUNDOFF_MULTIPLE = 10  # An inner product or a residual within this many roundoffs is negligible.


@dataclass(frozen=True)
class Spectrum:
    """Left singular vectors of a matrix, by decreasing singular value."""

    vectors: Array
    energies: np.ndarray
    """The squared singular values, which are the eigenvalues of the Gram matrix."""
    tail: float = 0.0
    """The discarded squared norm: that of the matrix outside the span of `vectors`."""
    next_energy: float = 0.0
    """The largest discarded squared singular value, where that is known."""

    @property
    def retained(self) -> float:
        """The squared norm of the matrix's projection on `vectors`."""
        return float(self.energies.sum())

    def padded(self, rank: int) -> Spectrum:
        """Add vectors with singular value zero, if there are fewer than `rank`."""
        missing = rank - len(self.energies)
        if missing <= 0:
            return self
        return Spectrum(
            complete(self.vectors, rank), np.pad(self.energies, (0, missing)), self.tail
        )

    def leading(self, rank: int) -> Spectrum:
        """Keep the first `rank` vectors."""
        kept, discarded = self.energies[:rank], self.energies[rank:]
        next_energy = float(discarded[0]) if len(discarded) else self.next_energy
        return Spectrum(
            self.vectors[:, :rank], kept, self.tail + float(discarded.sum()), next_energy
        )

    def is_resolved_by_gram(self) -> bool:
        """Return whether a Gram matrix was precise enough to find these vectors.

        Its roundoff matters only if it swamps both the smallest retained eigenvalue and
        the discarded squared norm.
        """
        floor = math.sqrt(precision(self.vectors).eps) * self.energies[0]
        return bool(max(self.energies[-1], self.tail) >= floor)


def gram_spectrum(gram: Array) -> Spectrum:
    """Decompose a Gram matrix."""
    if isinstance(gram, np.ndarray):
        values, vectors = np.linalg.eigh(gram)
        return Spectrum(vectors[:, ::-1].copy(), np.maximum(values[::-1], 0, dtype=np.float64))
    values, vectors = backend_of(gram).eigh(gram)
    order = np.arange(gram.shape[0])[::-1].copy()
    return Spectrum(take(vectors, order, 1), np.maximum(to_scalars(values)[order], 0))


def leading_gram_spectrum(gram: Array, rank: int) -> Spectrum:
    """Return the first `rank` vectors of `gram_spectrum`, skipping the rest if that is faster."""
    length = gram.shape[0]
    wants_few = length >= max(_PARTIAL_EIGH_LENGTH, _LENGTH_PER_VECTOR * rank)
    if not (isinstance(gram, np.ndarray) and wants_few):
        return gram_spectrum(gram).leading(rank)
    values, vectors = scipy.linalg.eigh(
        gram, subset_by_index=(length - rank - 1, length - 1), check_finite=False
    )
    if len(values) <= rank:  # LAPACK can drop members of a cluster of eigenvalues
        return gram_spectrum(gram).leading(rank)
    energies = np.maximum(to_scalars(values)[::-1], 0)
    tail = max(float(np.trace(gram, dtype=np.float64) - energies.sum()), 0.0)
    return Spectrum(vectors[:, ::-1].copy(), energies, tail).leading(rank)


def triangular_root(*matrices: Array) -> Array:
    """Return a triangular R whose R'R is the sum of M'M over the matrices."""
    stacked = concatenate(matrices)
    if isinstance(stacked, np.ndarray):
        return np.linalg.qr(stacked, mode="r")
    return backend_of(stacked).qr(stacked)[1]


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V' of the economy-size SVD."""
    left, values, right = backend_of(matrix).svd(matrix, full_matrices=False)
    return left, values, right


def root_spectrum(root: Array) -> Spectrum:
    """Decompose the Gram matrix R'R from R, at the accuracy of an SVD."""
    _, values, right = thin_svd(root)
    return Spectrum(right.T, to_scalars(values) ** 2)


def orthonormalize(matrix: Array) -> Array:
    """Return Q of the QR decomposition whose R has a non-negative diagonal."""
    if isinstance(matrix, np.ndarray) and len(matrix) >= matrix.shape[1] > 0:
        # NumPy's wrapper takes several times as long as LAPACK does on a small matrix.
        reflect, build = _householder(matrix.dtype)
        packed, weights, *_ = reflect(matrix)
        return build(packed, weights)[0] * np.copysign(1, packed.diagonal())
    backend = backend_of(matrix)
    basis, triangle = backend.qr(matrix)
    return where(backend.diag(triangle) >= 0, basis, -basis)


@functools.cache
def _householder(dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(("geqrf", "orgqr"), dtype=dtype)


def recast(factors: Factors, template: Array) -> list[Array]:
    """Give orthonormal factors the precision of `template`, and keep them orthonormal."""
    return [
        f
        if f is None or f.dtype == template.dtype
        else normalize_orthogonal(cast_like(f, template))
        for f in factors
    ]


def polar(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns: the Procrustes solution."""
    left, _, right = thin_svd(matrix)
    return left @ right


def pseudo_inverse(matrix: Array) -> Array:
    """Return the Moore-Penrose inverse."""
    left, values, right = thin_svd(matrix)
    singular = to_scalars(values)
    kept = singular > roundoff(matrix) * singular[0]
    inverted = np.divide(1, singular, out=np.zeros_like(singular), where=kept)
    return (right.T * cast_like(inverted, matrix)) @ left.T


def column_signs(matrix: Array) -> Array:
    """Return the signs that make the largest entry of each column positive."""
    backend = backend_of(matrix)
    # NumPy is several times faster along contiguous rows.
    sizes = np.abs(matrix.T, order="C") if isinstance(matrix, np.ndarray) else abs(matrix.T)
    # Among near-ties take the first, so that roundoff cannot flip a column.
    tied = sizes >= (1 - _SIGN_TIE) * backend.max(sizes, axis=1)[:, None]
    rows = backend.argmax(tied if isinstance(tied, np.ndarray) else tied * 1, axis=1)
    return backend.sign(matrix[rows, np.arange(matrix.shape[1])])


def _next_block(basis: Array, block: Array) -> Array:
    """Orthonormalize `block` against `basis`."""
    for _ in range(2):
        block = orthonormalize(block - basis @ (basis.T @ block))
        if max_abs(basis.T @ block) < _ROUNDOFF_MULTIPLE * roundoff(basis):
            return block
    # Part of the block vanished; only a joint QR completes it orthogonally.
    return backend_of(basis).qr(concatenate([basis, block], 1))[0][:, basis.shape[1] :]


def extended(basis: Array, block: Array) -> Array:
    """Append to an orthonormal basis what a block adds to it, as far as there is room."""
    room = basis.shape[0] - basis.shape[1]
    return concatenate([basis, _next_block(basis, block[:, :room])], 1) if room else basis


def block_lanczos_spectrum(
    gram_times: Callable[[Array], Array],
    guess: Array,
    rank: int,
    total: float,
    tol: float,
    discarded: float,
) -> Spectrum:
    """Find `rank` leading eigenvectors by block Lanczos from an orthonormal initial `guess`.

    They retain at least as much of the trace `total` as its first `rank` columns do. The squared
    error is the rest of the trace, plus what was `discarded` before. The iteration stops when a
    step decreases that by less than the fraction `tol`, or with `tol=0` when the vectors converge.
    """
    length, width = guess.shape
    restart_width = min(KRYLOV_BLOCKS, length // width) * width
    noise = roundoff(guess) * total
    basis, image = guess, gram_times(guess)
    retained = float((basis * image)[:, :rank].sum())
    for step in range(_MOST_KRYLOV_STEPS):
        block = _next_block(basis, image[:, -width:])
        basis = concatenate([basis, block], 1)
        image = concatenate([image, gram_times(block)], 1)
        ritz = gram_spectrum(basis.T @ image).leading(width)
        energies = ritz.energies[:rank]
        improvement, retained = energies.sum() - retained, energies.sum()
        vectors = basis @ ritz.vectors
        image_of_vectors = image @ ritz.vectors
        # In a cluster the vectors converge slowly, so test the sum of the Ritz values instead.
        if tol or step >= _CLUSTER_STEPS:
            step_tol = tol or _CLUSTER_TOL
            done = improvement <= max(step_tol * (total - retained + discarded), noise / 2)
        else:
            residual = image_of_vectors[:, :rank] - vectors[:, :rank] * cast_like(energies, guess)
            done = math.sqrt(squared_norm(residual)) <= _ROUNDOFF_MULTIPLE * noise
        if done:
            break
        if basis.shape[1] >= restart_width:
            basis, image = vectors, image_of_vectors
    return Spectrum(vectors, ritz.energies, max(total - ritz.retained, 0.0)).leading(rank)


def complete(basis: Array, width: int) -> Array:
    """Extend orthonormal columns to `width` with arbitrary but repeatable ones."""
    length, extra = basis.shape[0], width - basis.shape[1]
    filler = cast_like(np.random.default_rng(0).standard_normal((length, extra)), basis)
    return orthonormalize(concatenate([basis, filler], 1))


def complement(basis: Array) -> Array:
    """Return a basis of the orthogonal complement of a small orthonormal basis."""
    return gram_spectrum(basis @ basis.T).vectors[:, basis.shape[1] :]


def whitener(matrix: Array) -> Array | None:
    """Return the W that makes matrix @ W orthonormal, if its columns are nearly orthogonal."""
    products = matrix.T @ matrix
    squares, limits = to_scalars(products.diagonal()), precision(matrix)
    if squares.min() <= max(limits.eps**2 * squares.max(), limits.tiny):
        return None
    # NumPy 1.26 rounds a power of a strided array by where the result lands in memory.
    scales = cast_like(1 / np.sqrt(squares), matrix)
    identity, products = (
        cast_like(np.eye(len(squares)), matrix),
        products * scales * scales[:, None],
    )
    if squared_norm(deviation := products - identity) < limits.eps:
        # The inverse square root of I + D is I - D / 2, up to the square of D.
        return scales[:, None] * (identity - deviation / 2)
    cosines = gram_spectrum(products)
    if cosines.energies[-1] <= _WHITENING_MIN_EIGENVALUE:
        return None
    whiten = cosines.vectors * cast_like(1 / np.sqrt(cosines.energies), matrix)
    return scales[:, None] * (whiten @ cosines.vectors.T)


def normalize_orthogonal(matrix: Array) -> Array:
    """Orthonormalize a tall matrix with nearly orthogonal columns, faster than QR."""
    weights = whitener(matrix)
    return orthonormalize(matrix) if weights is None else matrix @ weights


def is_orthonormal(matrix: Array, tol: float) -> bool:
    """Return whether M'M is within `tol` of the identity."""
    identity = cast_like(np.eye(matrix.shape[1]), matrix)
    return math.sqrt(squared_norm(matrix.T @ matrix - identity)) <= tol
