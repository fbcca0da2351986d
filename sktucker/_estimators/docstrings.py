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
    An int applies to every axis, the sample axis too, clipped to its length. A
    sequence has one entry per axis, and None leaves an axis alone. A float in
    (0, 1) picks the ranks of a small model that keeps that share of the squared norm.
    In a sequence, as in ``(None, 0.95, 0.95)``, one share picks the ranks where it stands.
    A `MaxSize` picks the ranks with the least error for a size.""",
    "center": """\
center : bool, default=False
    Subtract the mean sample first, as PCA does.""",
    "layout": """\
sample_shape : tuple of int, default=None
    Read each row of a 2-D `X` in this shape.
flatten : bool, default=True
    With the sample axis left alone, whether `transform` flattens each core.
verbose : int, default=0
    If positive, print the plan, and a line per pass over the data and per sweep. In a
    terminal or a notebook, a pass over a file also shows a bar, if tqdm is installed.""",
    "init": """\
init : {"auto", "hosvd", "random"} or list of arrays, default="auto"
    The starting factors. "auto" chooses by the shape: an HOSVD of the data or of a
    sketch of it. A list has one entry per axis; the first may be
    None, or be for other samples.""",
    "stopping": """\
tol : float, default=1e-5
    Stop when a sweep gains less than ``tol`` times the norm of the data, or the next
    is expected to, and the gains still to come are estimated below ``10 * tol`` times
    the error.
max_iter : int, default=100
    The most sweeps after the start. Reaching it gives a ``ConvergenceWarning``.""",
    "missing": """\
missing : {"error", "impute"}, default="error"
    With "impute", NaN and masked entries are allowed, and fitting, `transform`,
    errors and scores use the observed entries alone.""",
    "impute": """\
Parameters
----------
X : array-like of shape (n_samples, d1, ..., dk)
    Samples with holes, seen by `fit` or not.

Returns
-------
array
    A copy in the layout of `X`, with the observed values as they were.""",
    "subspace": """\
factors_ : list of array or None
    One (n_j, R_j) matrix with orthonormal columns per axis, strongest first, the
    largest entry of each column positive. None for an axis left alone.
rank_ : tuple of int or None
    The ranks used. One above the product of the others is lowered to it.
mean_ : array of shape (d1, ..., dk) or None
    The mean sample if `center` is set.""",
    "sizes": """\
compression_ratio_ : float
    Entries of the data per entry of the core, factors and mean.
n_features_in_ : int
    Entries per sample.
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
    The all-orthogonal core.
singular_values_ : list of array or None
    The norms of the core's slices along each axis.
reconstruction_error_ : float
    The true Frobenius error of `core_` and `factors_` on the training data.
relative_error_ : float
    That error over the norm of the data, after centring.""",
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
