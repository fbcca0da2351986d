"""Steps that go before the Tucker step of a Pipeline, and keep the shape of the samples."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._estimators.fitting import rollback_on_error
from ._estimators.parameters import check_feature_axes, check_flag
from ._inputs.containers import aligned, as_data
from ._inputs.labels.alignment import Alignment
from ._inputs.labels.record import dims_of, is_labelled, labels_of, of_features
from ._inputs.labels.relabelling import as_stack_of, with_labels_of
from ._inputs.shapes import check_same_samples, is_column_of_samples, tensor_shape
from ._inputs.units import with_units
from ._kernels.backend import Array, cast_like, is_observed, roundoff, to_float64, zero_missing
from ._passes import Reader, Reduction, open_reader
from ._passes.stores import exclusive
from ._tensors.sparse import Entries
from ._types import Integer, TensorLike

__all__ = ["AxisScaler"]


class AxisScaler(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Subtract the mean sample, and divide each slice along an axis by one spread.

    Use it where the slices are variables in different units. Unlike `StandardScaler`, it keeps the
    shape within each variable, and does not raise the noise of its quiet parts. NaN and masked
    entries are ignored, and come out as NaN. A ``DataArray`` keeps its labels.

    Parameters
    ----------
    axis : int, str or tuple of them, default=1
        The axis of the variables, where 0 is that of the samples, or its name in a ``DataArray``.
        With several, each combination of their indices has its own spread. Flat rows have only
        axis 1, so each of their columns gets one.
    with_mean : bool, default=True
        Whether to subtract the mean sample. The spreads are measured about it either way.

    Attributes
    ----------
    mean_ : ndarray of shape (d1, ..., dk) or None
        The mean sample, if it is subtracted.
    scale_ : ndarray
        The root mean square of each slice about the mean sample, or 1 for a slice that never
        varies. It has length 1 along the other axes, so that it broadcasts to a sample.
    n_features_in_ : int
        The number of entries in a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.preprocessing import AxisScaler
    >>> X = np.random.default_rng(0).random((20, 2, 30)) * [[1000], [0.001]]
    >>> AxisScaler().fit_transform(X).std(axis=(0, 2)).round(6).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self, axis: Integer | str | Sequence[Integer | str] = 1, *, with_mean: bool = True
    ) -> None:
        self.axis = axis
        self.with_mean = with_mean

    def fit(self, X: TensorLike, y: object = None) -> AxisScaler:
        """Measure the mean sample and the spreads.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            The training samples.
        y : ignored
            Present for scikit-learn's API.

        Returns
        -------
        AxisScaler
            The fitted scaler.
        """
        with rollback_on_error(self):
            data = self._dense(X, X, reset=True)
            shape = tensor_shape(data, None)
            axes = check_feature_axes("axis", self.axis, shape, dims_of(X))
            others = tuple(axis - 1 for axis in range(1, len(shape)) if axis not in axes)
            check_flag("with_mean", self.with_mean)
            mean, self.scale_ = _moments(open_reader(data, allow_missing=True, bits=64), others)
            self.mean_ = mean if self.with_mean else None
            self.n_features_in_, self._sample_shape = math.prod(shape[1:]), shape[1:]
            self._labels = of_features(with_units(labels_of(X), X, len(shape)), X)
            # No table can hold samples with several axes, so `set_output` leaves those as they are.
            self._sklearn_auto_wrap_output_keys = {"transform"} if len(shape) == 2 else set()
        return self

    def transform(self, X: TensorLike) -> Array:
        """Centre and scale some samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples, seen by `fit` or not.

        Returns
        -------
        array of the same shape
            Labelled axes come in the order that `fit` saw.
        """
        return self._map(X, lambda samples, mean, scale: (samples - mean) / scale, True)

    def inverse_transform(self, X: TensorLike) -> Array:
        """Take scaled samples back to their own units.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Output of `transform`.

        Returns
        -------
        array of the same shape
            In the units that `fit` saw.
        """
        return self._map(X, lambda samples, mean, scale: samples * scale + mean, False)

    def set_output(self, *, transform: str | None = None) -> AxisScaler:
        """Choose the container that `transform` puts flat rows in.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, default=None
            None changes nothing.

        Returns
        -------
        AxisScaler
            This scaler.
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _aligned(self, X: Any) -> Any:
        """Put labelled data in the order that `fit` saw, and drop its labels."""
        check_is_fitted(self)
        return aligned(X, self._labels)[0]

    def _dense(self, X: Any, named: Any, reset: bool = False) -> Any:
        """Return the data of `X`, and record or check the column names of `named`, if given."""
        if isinstance(data := as_data(X), Entries):
            raise TypeError(
                "AxisScaler takes no sparse X, since centring fills it. Pass a dense array, or "
                "scale the stored values yourself and set center=True in the Tucker step."
            )
        if named is not None:
            with exclusive(named := data if is_column_of_samples(named, data) else named):
                validate_data(self, named, reset=reset, skip_check_array=True, ensure_2d=False)
        return data

    def _map(self, X: Any, function: Callable[..., Array], checks_names: bool) -> Array:
        check_is_fitted(self)
        ordered, alignment = aligned(X, self._labels)
        data = self._dense(ordered, ordered if checks_names else None)
        check_same_samples(data, self._sample_shape, False, type(self).__name__)
        reader = open_reader(data, allow_missing=True)
        mean = 0 if self.mean_ is None else cast_like(self.mean_, reader.template)
        scale = cast_like(self.scale_, reader.template)
        result = reader.emit(
            lambda piece: piece[:, :0], self._sample_shape, lambda x, _: function(x, mean, scale)
        )
        if isinstance(X, (list, tuple)) and hasattr(X[0], "expand_dims") and is_labelled(X[0]):
            X = as_stack_of(X[0], len(X))
            alignment = Alignment.quietly(X, self._labels, 1, "")[0]
        return with_labels_of(X, result, alignment)


def _moments(reader: Reader, within: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean sample, and the spreads about it over these axes of a sample."""

    def totals(*terms: Callable[[Array], Array]) -> list[np.ndarray]:
        def sums(piece: Array, _: Any) -> list[np.ndarray]:
            return [to_float64(term(piece).sum(0)) for term in terms]

        return reader.run(Reduction(sums, [operator.add] * len(terms)))

    def per_entry(total: np.ndarray) -> np.ndarray:
        return total.sum(within, keepdims=True) / np.maximum(counts.sum(within, keepdims=True), 1)

    sums, counts = totals(zero_missing, is_observed)
    # A feature that is never observed takes the mean of its slice.
    mean = np.where(counts > 0, sums / np.maximum(counts, 1), per_entry(sums))

    def deviations(piece: Array) -> Array:
        return zero_missing(piece - cast_like(mean, piece))

    residuals, squares = totals(deviations, lambda piece: deviations(piece) ** 2)
    spread = np.sqrt(per_entry(squares))
    # A constant slice deviates only by the error of its mean, which the mean deviation measures.
    noise = 2 * abs(residuals) / np.maximum(counts, 1) + roundoff(reader.template) * abs(mean)
    is_constant = spread <= noise.max(within, keepdims=True)
    return mean * reader.scale, np.where(is_constant, 1.0, spread * reader.scale)
