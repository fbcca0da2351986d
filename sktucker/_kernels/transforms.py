"""Fast transforms along one axis: the DCT and signed hashing."""

from __future__ import annotations

import sys

import numpy as np
import scipy.fft
import scipy.sparse

from .backend import Array, backend_name, cast_like, fft_of, move_axis
from .products import flatten_samples
from .threads import available_threads


def random_signs(n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw n independent signs."""
    return 2.0 * rng.integers(0, 2, n) - 1.0


def scale_axis(tensor: Array, weights: np.ndarray, axis: int) -> Array:
    """Multiply each slice along `axis` by its weight."""
    trailing = (1,) * (tensor.ndim - 1 - axis)
    return tensor * cast_like(weights, tensor).reshape((-1, *trailing))


def _dct_weights(length: int) -> np.ndarray:
    weights = np.full(length, np.sqrt(2 / length))
    weights[0] = np.sqrt(1 / length)
    return weights


def _dct_twiddles(length: int, reference: Array) -> Array:
    angles = np.pi * np.arange(length) / (2 * length)
    return cast_like(np.cos(angles), reference) + 1j * cast_like(np.sin(angles), reference)


def dct(tensor: Array, axis: int) -> Array:
    """Apply the orthonormal DCT-II. A NumPy `tensor` is overwritten."""
    if isinstance(tensor, np.ndarray):
        return scipy.fft.dct(
            tensor, axis=axis, norm="ortho", overwrite_x=True, workers=available_threads()
        )
    length = tensor.shape[axis]
    spectrum = fft_of(tensor).rfft(move_axis(tensor, axis, -1), 2 * length)
    cosines = (spectrum[..., :length] / _dct_twiddles(length, tensor)).real
    return move_axis(cosines * cast_like(_dct_weights(length), tensor), -1, axis)


def inverse_dct(matrix: Array) -> Array:
    """Undo `dct` on the rows of a matrix."""
    if isinstance(matrix, np.ndarray):
        return scipy.fft.idct(matrix, axis=0, norm="ortho")
    length = matrix.shape[0]
    weights = cast_like(2 / _dct_weights(length), matrix)
    spectrum = matrix.T * weights * _dct_twiddles(length, matrix)
    return fft_of(matrix).irfft(spectrum, 2 * length)[:, :length].T


def hash_matrix(buckets: np.ndarray, signs: np.ndarray, size: int) -> Array:
    """Return the SciPy sparse matrix that adds signed rows into buckets."""
    starts = np.arange(len(buckets) + 1)
    return scipy.sparse.csc_array((signs, buckets, starts), shape=(size, len(buckets)))


def hash_axis(tensor: Array, buckets: np.ndarray, signs: np.ndarray, size: int, axis: int) -> Array:
    """Add each signed slice along `axis` into its bucket, out of `size`."""
    moved = move_axis(tensor, axis, 0)
    rows = flatten_samples(moved)
    name = backend_name(tensor)
    if name == "numpy":
        sums = hash_matrix(buckets, cast_like(signs, rows), size) @ rows
    elif name == "pytorch":
        index = sys.modules["torch"].as_tensor(buckets, device=rows.device)
        sums = rows.new_zeros((size, rows.shape[1]))
        sums.index_add_(0, index, scale_axis(rows, signs, 0))
    else:
        signed = scale_axis(rows, signs, 0)
        sums = sys.modules["jax"].ops.segment_sum(signed, buckets, size)
    return move_axis(sums.reshape((size, *moved.shape[1:])), 0, axis)
