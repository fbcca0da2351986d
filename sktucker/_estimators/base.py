"""The base of all estimators: what every fitted Tucker model does."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inputs.containers import aligned, as_data, as_dense_data
from .._inputs.labels.dataset import labelled_dataset
from .._inputs.labels.record import (
    AxisLabels,
    Labels,
    axis_labels,
    from_axis_labels,
    labels_of,
    of_samples,
)
from .._inputs.lists import samples_in
from .._inputs.opening import Opened, allows_holes, open_data
from .._inputs.shapes import check_same_samples, is_column_of_samples, tensor_shape
from .._inputs.units import with_units
from .._kernels.backend import Array, cast_each_like, cast_like, full_precision, is_observed, where
from .._kernels.products import flatten_samples, without
from .._model.decomposition import relative
from .._model.prior import Prior
from .._model.samples import encode_all, squared_residuals
from .._model.subspace import Subspace
from .._passes import Reader, open_reader
from .._passes.memory import require_memory
from .._passes.stores import exclusive
from .._tensors import IncompleteTensor
from .._tensors.ranks import Ranks, core_shape
from .._types import ShapeLike, TensorLike
from .._warnings import warn
from .parameters import check_flag, check_shape
from .verbose import report_passes

if TYPE_CHECKING:
    import xarray

Self = TypeVar("Self", bound="TuckerModel")


class TuckerModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Maps samples to their coordinates in a fitted Tucker model, and back.

    A subclass adds its parameters and its own `fit`. It may replace two methods: `_subspace`, if
    its factors are not orthonormal, and `_prior`, which says how to infer a sample with holes.
    """

    center: bool
    sample_shape: ShapeLike | None
    flatten: bool
    verbose: int

    factors_: list[Array | None]
    mean_: Array | None
    rank_: Ranks
    singular_values_: list[Array | None]
    compression_ratio_: float
    _sample_shape: tuple[int, ...]
    _flat_input: bool
    _sample_basis: Array | None
    _labels: Labels | None = None
    _from_column = False
    _fits_in_float64 = False
    _kept_by_truncate: ClassVar[tuple[str, ...]] = (
        "n_features_in_", "feature_names_in_", "mean_", "_sample_shape", "_flat_input", "_labels",
        "_from_column", "_sklearn_output_config",
    )  # fmt: skip
    """The attributes that describe the data and not the model. A subclass adds its own."""

    def transform(self, X: TensorLike) -> Array:
        """Return the coordinates of each sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples, seen by `fit` or not.

        Returns
        -------
        array
            With ranks (R0, R1, ..., Rk), the shape is (n_samples, R0), as in PCA. If R0 is
            None, each sample gets its own core: the shape is (n_samples, R1 * ... * Rk), or
            (n_samples, R1, ..., Rk) with ``flatten=False``. Lazy if `X` is a Dask array.
        """
        reader = self._open_to_encode(X)
        subspace = self._subspace(reader)
        shape = self._output_shape()
        _warn_of_empty_samples(reader)
        return encode_all(subspace, reader, shape)

    def inverse_transform(self, X: TensorLike) -> Array:
        """Rebuild samples from their coordinates.

        Parameters
        ----------
        X : array-like
            Output of `transform`, flat or not.

        Returns
        -------
        array
            Samples in the shape that `fit` saw, flat or not. Lazy if `X` is a Dask array.
        """
        check_is_fitted(self)
        data = as_dense_data(X)
        reader = open_reader(data, tensor_shape(data, None))
        subspace = self._subspace(reader)
        layouts = {
            (subspace.width,),
            subspace.core_shape if subspace.basis is None else (subspace.width,),
        }
        if reader.shape[1:] not in layouts:
            raise ValueError(
                f"X has rows of shape {reader.shape[1:]}, but transform gives rows of "
                f"shape {' or '.join(map(str, sorted(layouts, key=len)))}."
            )
        shape = (math.prod(self._sample_shape),) if self._flat_input else self._sample_shape
        at_once = reader.shape[0] if reader.is_local else 1
        require_memory(
            at_once * math.prod(shape) * reader.template.dtype.itemsize,
            f"Rebuilding {at_once} dense sample(s) of shape {self._sample_shape}",
            "Pass fewer rows, or take a part of the training data with reconstruct(index).",
        )
        mean = None if self.mean_ is None else cast_like(self.mean_, reader.template).reshape(shape)
        return reader.emit(
            lambda codes: subspace.decode(flatten_samples(codes)).reshape((-1, *shape)),
            shape,
            finish=None if mean is None else lambda _, samples: samples + mean,
        )

    def score(self, X: TensorLike, y: object = None) -> float:
        """Return minus the relative reconstruction error, so higher is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to rebuild.
        y : ignored
            Present for scikit-learn's API.

        Returns
        -------
        float
            ``-norm(X - inverse_transform(transform(X))) / norm(X)``.
        """
        given = self._in_float64_if_needed(self._open_like_training(X))
        reader = self._centered(given)
        discarded = float(self._squared_residuals(reader).sum())
        return -relative(math.sqrt(discarded) * reader.scale, given.norm)

    def score_samples(self, X: TensorLike) -> Array:
        """Return minus each sample's residual norm; outliers score lowest.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples to rebuild.

        Returns
        -------
        array of shape (n_samples,)
            In the units of `X`.
        """
        given = self._open_like_training(X)
        reader = self._centered(self._in_float64_if_needed(given))
        discarded = self._squared_residuals(reader)
        return cast_like(-(discarded**0.5) * reader.scale, given.template)

    def get_feature_names_out(self, input_features: TensorLike | None = None) -> np.ndarray:
        """Return a name for each column of `transform`, such as ``tuckerhooi0``.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the columns that `fit` saw.

        Returns
        -------
        ndarray of str objects
            The names.
        """
        # A column of samples has one name for many features, which scikit-learn would refuse.
        names_the_column = self._from_column and np.asarray(input_features).shape == (1,)
        return super().get_feature_names_out(None if names_the_column else input_features)

    @property
    def components_(self) -> Array:
        """The tensor behind each column of `transform`, of shape (n_outputs, d1, ..., dk).

        It is built on each request, and not stored.
        """
        check_is_fitted(self)
        return self._components(self._n_features_out)

    def __dir__(self) -> list[str]:
        # scikit-learn and notebooks read every listed attribute, and `components_` can be huge.
        return [n for n in object.__dir__(self) if n != "components_" and hasattr(self, n)]

    def to_xarray(self) -> xarray.Dataset:
        """Return copies of the core, factors and mean, with the labels that `fit` saw.

        Returns
        -------
        xarray.Dataset
            With ``core``, ``mean`` if there is one, and ``<name>_factor`` for each compressed
            dimension, whose columns lie along ``<name>_component``. A dimension without a name
            is called ``axis_<number>``. A name that is taken gets a trailing underscore.
        """
        check_is_fitted(self)
        core = getattr(self, "core_", None)
        return labelled_dataset(core, self.factors_, self.mean_, self._model_labels())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an older release lacks the parameters that were added since.
        defaults = {
            name: parameter.default
            for kind in reversed(type(self).__mro__)
            for name, parameter in inspect.signature(kind.__init__).parameters.items()  # type: ignore[misc]
            if kind.__module__ == "sktucker" and parameter.default is not parameter.empty
        }
        if isinstance(state.get("_labels"), list):
            state = state | {"_labels": from_axis_labels(state["_labels"])}
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = not self._allows_missing()
        tags.input_tags.allow_nan = self._allows_missing()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    # Opening data

    def _open_training(self, X: Any) -> Opened:
        """Check the shared parameters, and record the layout of `X`."""
        check_flag("center", self.center)
        check_flag("flatten", self.flatten)
        data = as_data(X)
        shape = tensor_shape(data, self._checked_sample_shape())
        self._check_names(X, data, reset=True)
        self._from_column = is_column_of_samples(X, data)
        self.n_features_in_ = math.prod(shape[1:])
        self._sample_shape = shape[1:]
        self._flat_input = len(tensor_shape(data, None)) != len(shape)
        labels, n_axes = labels_of(X), len(tensor_shape(data, None))
        # A table whose cells hold arrays has fewer axes than its data, and labels none of them.
        self._labels = with_units(
            labels if labels and len(labels["dims"]) == n_axes else None, X, n_axes
        )
        opened = open_data(data, shape, self._allows_missing(), X)
        return self._reporting(_in_float64(opened) if self._fits_in_float64 else opened)

    def _check_names(self, X: Any, data: Any, reset: bool) -> None:
        """Record or compare the names of features. A column of whole samples names none."""
        X = data if is_column_of_samples(X, data) else X
        with exclusive(X):  # scikit-learn asks for attributes, which a store seeks in its file.
            validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)

    def _reporting(self, data: Opened) -> Opened:
        report_passes(data, type(self).__name__, self.verbose)
        return data

    def _aligned(self, X: Any) -> Any:
        """Put labelled data in the order that `fit` saw, and drop its labels."""
        check_is_fitted(self)
        return aligned(X, self._labels_for(X))[0]

    def _labels_for(self, X: Any) -> Labels | None:
        """Return the labels to match. A list of rows is matched to the columns of a table."""
        if self._labels is None and hasattr(self, "feature_names_in_") and samples_in(X):
            return from_axis_labels([("", None), ("", self.feature_names_in_)])
        return self._labels

    def _open_like_training(self, X: Any, allow_missing: bool = False) -> Opened:
        """Open new samples, and check their shape and labels against those that `fit` saw."""
        data = as_data(self._aligned(X))
        self._check_names(X, data, reset=False)
        if self._checked_sample_shape() not in (None, self._sample_shape):
            raise ValueError(
                f"sample_shape is {self.sample_shape}, but the model was fitted on samples of "
                f"shape {self._sample_shape}. Set it back, or call fit again."
            )
        takes_flat = self._flat_input or self.sample_shape is not None
        shape = check_same_samples(data, self._sample_shape, takes_flat, type(self).__name__)
        return open_data(data, shape, allow_missing or self._allows_missing(), X)

    def _open_new(self, X: Any, allow_missing: bool = False) -> Opened:
        return self._centered(self._open_like_training(X, allow_missing))

    def _open_to_encode(self, X: Any, allow_missing: bool = False) -> Opened:
        """Open samples whose coordinates are wanted, but not their norm."""
        return self._open_new(X, allow_missing)

    def _in_float64_if_needed(self, reader: Opened) -> Opened:
        return _in_float64(reader) if self._needs_float64() else reader

    def _needs_float64(self) -> bool:
        """Return whether the model is in float32, and roundoff dominates its residuals."""
        return False

    def _centered(self, reader: Opened) -> Opened:
        """Subtract `mean_`, if there is one."""
        return (
            reader
            if self.mean_ is None
            else reader.centered(cast_like(self.mean_, reader.template))
        )

    def _checked_sample_shape(self) -> tuple[int, ...] | None:
        return None if self.sample_shape is None else check_shape("sample_shape", self.sample_shape)

    def _allows_missing(self) -> bool:
        missing = getattr(self, "missing", None)
        return isinstance(missing, str) and missing.lower() == "impute"

    # Using the fitted model

    @full_precision()
    def _subspace(self, reader: Opened) -> Subspace:
        """Move the model to the type, dtype and device of a reader."""
        basis, *factors = cast_each_like(
            [self._sample_basis, *without(self.factors_, 0)], reader.template
        )
        allow_missing = allows_holes(reader)
        return Subspace(
            factors,
            core_shape(self._sample_shape, self.rank_[1:]),
            basis,
            allow_missing,
            self._prior() if allow_missing else None,
        )

    def _prior(self) -> Prior | None:
        """Return the prior of the coordinates; `None` means plain least squares."""
        return None

    def _squared_residuals(self, reader: Opened) -> Array:
        return squared_residuals(self._subspace(reader), reader)

    def _fill_holes(self, X: Any) -> Array:
        """Return `X` with its missing entries inferred from the observed ones."""
        return self._compare_with_model(X, lambda raw, model: where(is_observed(raw), raw, model))

    def _compare_with_model(self, X: Any, combine: Callable[[Array, Array], Array]) -> Array:
        """Combine each sample of `X`, which may have holes, with its reconstruction."""
        X, alignment = aligned(X, self._labels_for(X))
        reader = self._open_to_encode(X, allow_missing=True)
        assert isinstance(reader, Reader)
        subspace = self._subspace(reader)
        _warn_of_empty_samples(reader)
        mean = 0 if self.mean_ is None else cast_like(self.mean_, reader.template)
        filled = reader.emit(
            lambda piece: subspace.decode(subspace.encode(piece)),
            self._sample_shape,
            finish=lambda raw, model: combine(raw, model + mean),
        )
        return alignment.undo(filled.reshape(reader.given_shape))

    def _output_shape(self) -> tuple[int, ...]:
        """Return the shape of one sample's coordinates, if the chosen output can hold it."""
        if self.flatten or self.rank_[0] is not None:
            return (self._n_features_out,)
        shape = core_shape(self._sample_shape, self.rank_[1:])
        output = getattr(self, "_sklearn_output_config", {}).get("transform")
        if len(shape) > 1 and (output or get_config()["transform_output"]) != "default":
            raise ValueError("A DataFrame cannot hold unflattened cores. Set flatten=True.")
        return shape

    @property
    def _n_features_out(self) -> int:
        return self.rank_[0] or math.prod(core_shape(self._sample_shape, self.rank_[1:]))

    def _model_labels(self) -> Labels:
        """Return the labels of the model's own axes, which flat rows do not have."""
        if self._labels is not None:
            return of_samples(self._labels, len(self.rank_)) if self._flat_input else self._labels
        axes: AxisLabels = [("", None)] * len(self.rank_)
        if hasattr(self, "feature_names_in_") and not self._flat_input:
            axes[1] = "", self.feature_names_in_
        return from_axis_labels(axes)

    def _axis_labels(self) -> AxisLabels:
        """Return a name and any index for each axis; the name is empty if there is none."""
        return axis_labels(self._model_labels())

    @full_precision()
    def _components(self, count: int) -> Array:
        """Build the first `count` of `components_`."""
        arrays = getattr(self, "core_", None), *self.factors_, self.mean_, np.empty(0)
        template, width = next(each for each in arrays if each is not None), self._n_features_out
        require_memory(
            count * (width + math.prod(self._sample_shape)) * template.dtype.itemsize,
            f"{count} dense components of shape {self._sample_shape}",
            "Read core_ and factors_ instead.",
        )
        codes = cast_like(np.eye(count, width), template)
        return self._subspace(open_reader(codes[:1])).decode(codes)

    def _unfitted_at(self, ranks: Ranks) -> Any:
        """Return an unfitted estimator like this one, whose `rank` is `ranks`."""
        new = clone(self).set_params(rank=ranks)
        # Given factors may lack an axis that now has a rank.
        return new if isinstance(getattr(new, "init", ""), str) else new.set_params(init="auto")

    def _with_data_attributes(self, unfitted: Self) -> Self:
        """Copy the attributes in `_kept_by_truncate` to an unfitted estimator, and return it."""
        kept = self._kept_by_truncate
        unfitted.__dict__.update(
            copy.deepcopy({name: vars(self)[name] for name in kept if name in vars(self)})
        )
        return unfitted


def _in_float64(data: Opened) -> Opened:
    return data.in_float64() if isinstance(data, Reader) else data  # Sparse data has no offset.


def _warn_of_empty_samples(reader: Opened) -> None:
    # Lazy input stays lazy, so it is not checked.
    if not (isinstance(reader, Reader) and allows_holes(reader) and reader.is_local):
        return
    if count := IncompleteTensor(reader).count_empty_samples():
        warn(
            f"{count} sample(s) have no observed entry. Their coordinates are zero, so "
            "they are rebuilt as mean_, or as zero without center."
        )
