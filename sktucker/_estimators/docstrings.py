"""Docstring entries that several estimators share."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_ENTRIES = {
    "rank": """\
rank : int, float, MaxSize or sequence of int or None, default=10
    How many patterns to keep along each axis, like PCA's ``n_components``. An int
    applies to every axis, the sample axis too, and is clipped to the axis's length. A
    sequence has one entry per axis, and None leaves an axis alone (uncompressed).

    A float in (0, 1) is the share of the squared norm to keep, and the fit chooses
    low ranks that keep it. In a sequence, as in ``(None, 0.95, 0.95)``, the fit chooses
    the ranks of the axes that have the float, which must be the same on each.
    A `MaxSize` chooses the ranks with the least error for a given size of the model.""",
    "center": """\
center : bool, default=False
    Subtract the mean sample first, as PCA does.""",
    "layout": """\
sample_shape : tuple of int, default=None
    The shape of one sample, if `X` is 2-D and holds each sample as a flat row.
flatten : bool, default=True
    Whether `transform` returns each sample's core as a flat row. It matters only if
    the rank of the sample axis is None.
verbose : int, default=0
    If positive, print the plan, and a line per pass over the data and per sweep. In a
    terminal or a notebook, a pass over a file also shows a bar, if tqdm is installed.""",
    "init": """\
init : {"auto", "hosvd", "random"} or list of arrays, default="auto"
    The initial factors. "auto" takes them from an HOSVD (an SVD along each axis) of
    the data, or of a small random sketch of it where that is faster. A list has one
    matrix per axis, such as the `factors_` of an earlier fit. Its first entry may be
    None, or come from other samples.""",
    "stopping": """\
tol : float, default=1e-5
    The tolerance. The fit stops when a sweep (one update of every factor) lowers the
    error by less than ``tol`` times the norm of the data, or the next is predicted to.
    The estimated remaining decrease must also be below ``10 * tol`` times the error.
max_iter : int, default=100
    The maximum number of sweeps. Reaching it gives a ``ConvergenceWarning``.""",
    "missing": """\
missing : {"error", "impute"}, default="error"
    With "impute", NaN and masked entries are allowed, and fitting, `transform`,
    errors and scores use the observed entries alone.""",
    "impute": """\
Parameters
----------
X : array-like of shape (n_samples, d1, ..., dk)
    Samples with NaN or masked entries, seen by `fit` or not.

Returns
-------
array
    A copy in the layout of `X`, with the observed values as they were.""",
    "subspace": """\
factors_ : list of array or None
    One matrix of shape (length, rank) per axis, or None for an axis left alone. Its
    columns are that axis's patterns: orthonormal, strongest first, and each with its
    largest entry positive.
rank_ : tuple of int or None
    The ranks used. A rank above the product of the others is lowered to that product.
mean_ : array of shape (d1, ..., dk) or None
    The mean sample if `center` is set.""",
    "sizes": """\
compression_ratio_ : float
    The number of entries of the data, divided by that of the core, factors and mean.
n_features_in_ : int
    The number of entries in one sample.
feature_names_in_ : ndarray of str
    The column names, if `X` had any.""",
    "fit": """\
Parameters
----------
X : array-like of shape (n_samples, d1, ..., dk)
    A NumPy, sparse, PyTorch, JAX, Dask, HDF5 or Zarr array, or anything that
    converts to one. It is neither changed nor kept.
y : ignored
    Present for scikit-learn's API.

Returns
-------
self
    The fitted estimator. If fitting fails, it is left as it was.""",
    "reconstruct": """\
Parameters
----------
index : int, slice, array or a tuple of these, default=...
    A NumPy index into the shape (n_samples, d1, ..., dk), such as ``3`` or
    ``numpy.s_[:10, 20:40, 20:40]``. The default is everything.

Returns
-------
array
    The model's values there, `mean_` included.""",
    "to_tensorly": """\
Parameters
----------
backend : str, default=None
    The TensorLy backend whose arrays to return, such as "pytorch" or what
    ``tensorly.get_backend()`` gives. None keeps the model's own type of array.

Returns
-------
tensorly.tucker_tensor.TuckerTensor
    A copy of the core and factors, with an identity for an axis left alone.""",
    "core": """\
core_ : array of shape (R0, R1, ..., Rk)
    The weight of each combination of patterns. Along any axis that has a rank, its
    slices are orthogonal to each other.
singular_values_ : list of array or None
    The norms of the core's slices along each axis.
reconstruction_error_ : float
    The Frobenius norm (root of the sum of squares) of the training data minus the model.
relative_error_ : float
    That error divided by the norm of the data, after any centring.""",
}


def with_common_docs(item: Documented) -> Documented:
    """Replace each line "%(name)s" of a class's or a method's docstring with that entry."""
    if item.__doc__:
        item.__doc__ = re.sub(
            r"^( *)%\((\w+)\)s$",
            lambda match: textwrap.indent(_ENTRIES[match[2]], match[1]),
            item.__doc__,
            flags=re.MULTILINE,
        )
    return item
