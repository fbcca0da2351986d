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

_LONG_GRAM = 64  # From this length, finding all eigenvectors costs enough to be worth avoiding.
_LENGTH_PER_VECTOR = 6  # LAPACK finds a few eigenvectors sooner than all only if they are this few.
_SIGN_TIE = 1e-4  # Entries this close tie for largest, so that rounding cannot flip a column.
_LEAST_WHITENED = 0.1  # Whitening magnifies rounding by the inverse of the least eigenvalue.
KRYLOV_BLOCKS = 4  # A search restarts after so many blocks, since each costs more than the last.
_MOST_KRYLOV_STEPS = 1000  # No search that works takes this many; the limit only rules out a hang.
_PATIENCE = 30  # Vectors that have not settled after so many steps lie in a cluster.
# In a cluster, a smaller gain is as good as none.
_SETTLED_ENERGY = math.sqrt(np.finfo(float).eps) / 10
_NEAR_ROUNDING = 10  # An overlap or a misfit within this many roundings cannot be made smaller.


@dataclass(frozen=True)
class Spectrum:
    """Left singular vectors of a matrix, strongest first."""

    vectors: Array
    energies: np.ndarray
    """Squared singular values."""
    tail: float = 0.0
    """Energy outside `vectors`."""
    runner_up: float = 0.0
    """The energy of the strongest vector that was left out, where that is known."""

    @property
    def captured(self) -> float:
        """Energy inside `vectors`."""
        return float(self.energies.sum())

    def padded(self, rank: int) -> Spectrum:
        """Add vectors without energy where there are fewer than `rank`."""
        missing = rank - len(self.energies)
        if missing <= 0:
            return self
        return Spectrum(
            complete(self.vectors, rank), np.pad(self.energies, (0, missing)), self.tail
        )

    def leading(self, rank: int) -> Spectrum:
        """Keep the first `rank` vectors."""
        kept, dropped = self.energies[:rank], self.energies[rank:]
        runner_up = float(dropped[0]) if len(dropped) else self.runner_up
        return Spectrum(self.vectors[:, :rank], kept, self.tail + float(dropped.sum()), runner_up)

    def survives_gram(self) -> bool:
        """Tell whether a Gram matrix was precise enough to find these vectors.

        Its rounding matters only if it swamps both the weakest vector kept and
        everything dropped.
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
    """Return the first `rank` vectors of `gram_spectrum`, skipping the rest if it pays."""
    length = gram.shape[0]
    wants_few = length >= max(_LONG_GRAM, _LENGTH_PER_VECTOR * rank)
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
    """Return a short R whose R'R is the sum of M'M over the matrices."""
    stacked = concatenate(matrices)
    if isinstance(stacked, np.ndarray):
        return np.linalg.qr(stacked, mode="r")
    return backend_of(stacked).qr(stacked)[1]


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V' without the null space."""
    left, values, right = backend_of(matrix).svd(matrix, full_matrices=False)
    return left, values, right


def root_spectrum(root: Array) -> Spectrum:
    """Decompose the Gram matrix R'R from R, at the accuracy of an SVD."""
    _, values, right = thin_svd(root)
    return Spectrum(right.T, to_scalars(values) ** 2)


def orthonormalize(matrix: Array) -> Array:
    """Return Q of a QR decomposition, each column on the side of the original."""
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
    # Among near-ties take the first, so that rounding cannot flip a column.
    tied = sizes >= (1 - _SIGN_TIE) * backend.max(sizes, axis=1)[:, None]
    rows = backend.argmax(tied if isinstance(tied, np.ndarray) else tied * 1, axis=1)
    return backend.sign(matrix[rows, np.arange(matrix.shape[1])])


def _next_block(basis: Array, block: Array) -> Array:
    """Orthonormalize `block` against `basis`."""
    for _ in range(2):
        block = orthonormalize(block - basis @ (basis.T @ block))
        if max_abs(basis.T @ block) < _NEAR_ROUNDING * roundoff(basis):
            return block
    # Part of the block vanished; only a joint QR completes it orthogonally.
    return backend_of(basis).qr(concatenate([basis, block], 1))[0][:, basis.shape[1] :]


def extended(basis: Array, block: Array) -> Array:
    """Append to an orthonormal basis what a block adds to it, as far as there is room."""
    room = basis.shape[0] - basis.shape[1]
    return concatenate([basis, _next_block(basis, block[:, :room])], 1) if room else basis


def krylov_spectrum(
    gram_times: Callable[[Array], Array],
    start: Array,
    rank: int,
    total: float,
    tol: float,
    lost: float,
) -> Spectrum:
    """Find `rank` leading eigenvectors by block Lanczos from the orthonormal `start`.

    They capture at least the energy of its first `rank` columns. The search stops
    when a step gains under `tol` of the squared error: what is left of the trace
    `total`, plus what was `lost` before. With `tol=0` it runs until the vectors settle.
    """
    length, width = start.shape
    most = min(KRYLOV_BLOCKS, length // width) * width
    noise = roundoff(start) * total
    basis, image = start, gram_times(start)
    captured = float((basis * image)[:, :rank].sum())
    for step in range(_MOST_KRYLOV_STEPS):
        block = _next_block(basis, image[:, -width:])
        basis = concatenate([basis, block], 1)
        image = concatenate([image, gram_times(block)], 1)
        ritz = gram_spectrum(basis.T @ image).leading(width)
        energies = ritz.energies[:rank]
        gain, captured = energies.sum() - captured, energies.sum()
        vectors = basis @ ritz.vectors
        image_of_vectors = image @ ritz.vectors
        # If the vectors are slow to settle, as in a cluster, it is enough that their energy does.
        if tol or step >= _PATIENCE:
            share = tol or _SETTLED_ENERGY
            done = gain <= max(share * (total - captured + lost), noise / 2)
        else:
            misfit = image_of_vectors[:, :rank] - vectors[:, :rank] * cast_like(energies, start)
            done = math.sqrt(squared_norm(misfit)) <= _NEAR_ROUNDING * noise
        if done:
            break
        if basis.shape[1] >= most:
            basis, image = vectors, image_of_vectors
    return Spectrum(vectors, ritz.energies, max(total - ritz.captured, 0.0)).leading(rank)


def complete(basis: Array, width: int) -> Array:
    """Extend orthonormal columns to `width` with arbitrary but repeatable ones."""
    length, extra = basis.shape[0], width - basis.shape[1]
    filler = cast_like(np.random.default_rng(0).standard_normal((length, extra)), basis)
    return orthonormalize(concatenate([basis, filler], 1))


def complement(basis: Array) -> Array:
    """Return orthonormal columns for all that a small orthonormal basis leaves out."""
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
    if squared_norm(drift := products - identity) < limits.eps:
        # The inverse root of I + D is I - D / 2, up to the square of D.
        return scales[:, None] * (identity - drift / 2)
    cosines = gram_spectrum(products)
    if cosines.energies[-1] <= _LEAST_WHITENED:
        return None
    whiten = cosines.vectors * cast_like(1 / np.sqrt(cosines.energies), matrix)
    return scales[:, None] * (whiten @ cosines.vectors.T)


def normalize_orthogonal(matrix: Array) -> Array:
    """Orthonormalize a tall matrix with nearly orthogonal columns, faster than QR."""
    weights = whitener(matrix)
    return orthonormalize(matrix) if weights is None else matrix @ weights


def is_orthonormal(matrix: Array, tol: float) -> bool:
    """Tell whether M'M is within `tol` of the identity."""
    identity = cast_like(np.eye(matrix.shape[1]), matrix)
    return math.sqrt(squared_norm(matrix.T @ matrix - identity)) <= tol
