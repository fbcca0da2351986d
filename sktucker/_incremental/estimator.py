"""The IncrementalTucker estimator."""

import copy

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import TuckerModel
from .._estimators.docstrings import with_common_docs
from .._estimators.fitting import rollback_on_error
from .._estimators.parameters import check_lower_rank, check_rank
from .._inputs.labels.record import of_features
from .._inputs.opening import Opened, as_tensor
from .._kernels.backend import Array, cast_each_like, cast_like, full_precision, max_abs, to_scalars
from .._kernels.products import squared_norm
from .._kernels.threads import single_threaded_blas
from .._max_size import MaxSize
from .._model.decomposition import compression_ratio, scaled_values, variance_ratios
from .._model.prior import Prior
from .._passes.memory import FLOAT64_BYTES, GIBIBYTE, MEBIBYTE, WorkingMemory
from .._public import exported_from
from .._tensors.ranks import Ranks, compressed_axes, ranks_of
from .._tensors.targets import RanksOrTarget, Target
from .._types import RankLike, ShapeLike, TensorLike
from .prior import prior_of_scatters
from .streaming import Summary, leading_factors, merge, summarize


@exported_from("sktucker")
@with_common_docs
class IncrementalTucker(TuckerModel):
    """The classic HOSVD of the feature axes, from batches that are seen once.

    This is to Tucker what ``IncrementalPCA`` is to PCA. It finds the same subspaces as
    ``TuckerHOSVD((None, R1, ..., Rk))``, whatever the order of the batches. For a compressed axis
    of length d, it stores at most a d x d matrix. It keeps no samples, so it has no core and no
    training error: use `transform` and `score`.

    Parameters
    ----------
    rank : int, float or sequence, default=10
        ``(None, R1, ..., Rk)``. An int applies to every axis but the sample axis,
        clipped to its length. A float in (0, 1) picks ranks that keep at least that
        share of the squared norm.
    %(center)s
    %(layout)s

    Attributes
    ----------
    n_samples_seen_ : int
        The number of samples so far.
    singular_values_ : list of array or None
        The leading singular values of each unfolding of the data.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    TuckerHOSVD : The same subspaces, from all the data at once.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sktucker import IncrementalTucker
    >>> images = load_digits().images
    >>> model = IncrementalTucker((None, 4, 4), center=True)
    >>> for start in range(0, len(images), 500):
    ...     model = model.partial_fit(images[start : start + 500])
    >>> model.n_samples_seen_, model.transform(images).shape
    (1797, (1797, 16))
    """

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        center: bool = False,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.center = center
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    def fit(self, X: TensorLike, y: object = None) -> "IncrementalTucker":
        """Forget all earlier batches and learn from `X`.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples.
        y : ignored
            Present for scikit-learn's API.

        Returns
        -------
        self
            The fitted estimator.
        """
        with rollback_on_error(self):
            self._learn(self._open_training(X), None)
            self._labels = of_features(self._labels, X)
        return self

    def partial_fit(self, X: TensorLike, y: object = None) -> "IncrementalTucker":
        """Learn from one more batch. A refused batch leaves the model as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            A batch of any size.
        y : ignored
            Present for scikit-learn's API.

        Returns
        -------
        self
            The updated estimator.
        """
        if not hasattr(self, "n_samples_seen_"):
            return self.fit(X)
        with rollback_on_error(self):
            reader = self._reporting(self._open_like_training(X))
            self._learn(reader, Summary(self.n_samples_seen_, self._wide_mean, self._roots))
            self._labels = of_features(self._labels, X)
        return self

    @property
    @full_precision()
    def explained_variance_ratio_(self) -> list[Array | None]:
        """Each component's fraction of the squared norm, after centring; one array per axis."""
        check_is_fitted(self)
        retained = [0.0] * len(self.rank_)
        for axis in compressed_axes(self.rank_):
            root, unit = self._roots[axis], max_abs(self._roots[axis]) or 1.0
            squares = (to_scalars(self.singular_values_[axis]) / unit) ** 2
            retained[axis] = squares.sum() / (squared_norm(root / unit) or 1.0)
        return variance_ratios(self.singular_values_, retained)

    @full_precision()
    def truncate(self, rank: RankLike) -> "IncrementalTucker":
        """Return a new fitted model of lower rank, which can go on learning.

        Parameters
        ----------
        rank : int, float or sequence
            As in the constructor, but no higher than `rank_`.

        Returns
        -------
        IncrementalTucker
            What the same batches would have given at that rank.
        """
        check_is_fitted(self)
        summary = copy.deepcopy(Summary(self.n_samples_seen_, self._wide_mean, self._roots))
        shape = (summary.count, *self._sample_shape)
        ranks = check_lower_rank(rank, shape, self.rank_)
        if isinstance(ranks, Target):
            factors = leading_factors(summary, shape, ranks)[0]
            ranks = ranks_of(factors)
            check_lower_rank(ranks, shape, self.rank_)
        if compressed_axes(ranks) != compressed_axes(self.rank_):
            raise ValueError(
                f"IncrementalTucker knows nothing of the axes that {self.rank_} leaves alone. Keep "
                "None there."
            )
        new = self._with_data_attributes(clone(self).set_params(rank=ranks))
        new._set_from_summary(
            summary, ranks, next((f for f in self.factors_ if f is not None), self.mean_)
        )
        return new

    def _prior(self) -> Prior | None:
        return prior_of_scatters(self._roots, self.factors_, (0, *self._sample_shape))

    def _checked_rank(self, shape: tuple[int, ...]) -> RanksOrTarget:
        given = np.asarray(self.rank, dtype=object)
        names_samples = any(axis % len(shape) == 0 for axis in getattr(self.rank, "axes", ()) or ())
        if names_samples or (given.shape == (len(shape),) and given[0] is not None):
            raise ValueError(
                "IncrementalTucker cannot compress the sample axis, since it keeps no "
                f"samples. Use rank=(None, ...) instead of {self.rank!r}."
            )
        ranks = check_rank(self.rank, shape, lower=False, default_axes=range(1, len(shape)))
        return ranks if isinstance(ranks, Target) else (None, *ranks[1:])

    def _learn(self, reader: Opened, earlier: Summary | None) -> None:
        shape = (reader.shape[0] + (earlier.count if earlier else 0), *reader.shape[1:])
        # A `MaxSize` refers to all samples so far. Other ranks are checked against the batch.
        ranks = self._checked_rank(shape if isinstance(self.rank, MaxSize) else reader.shape)
        # A target may come to need any rank, so its axes are summarized in full.
        highest = ranks.ranks_from(shape, shape) if isinstance(ranks, Target) else ranks
        tracked = (None, *highest[1:])
        if earlier is not None and (
            compressed_axes(earlier.roots) != compressed_axes(tracked)
            or (earlier.mean is not None) != self.center
        ):
            raise ValueError(
                "center, and which axes rank leaves alone, cannot change between calls "
                "to partial_fit. Set them back, or call fit to start again."
            )
        _check_summary_size(reader, tracked, earlier)
        with single_threaded_blas():
            summary = summarize(as_tensor(reader), tracked, self.center)
            summary = summary if earlier is None else merge(earlier, summary)
            self._set_from_summary(summary, ranks, reader.template)

    def _set_from_summary(self, summary: Summary, ranks: RanksOrTarget, template: Array) -> None:
        shape = (summary.count, *self._sample_shape)
        factors, values = leading_factors(summary, shape, ranks)
        self.n_samples_seen_ = summary.count
        self._wide_mean, self._roots = summary.mean, list(summary.roots)
        self._sample_basis = None
        self.mean_ = None if summary.mean is None else cast_like(summary.mean, template)
        self.factors_ = cast_each_like(factors, template)
        self.rank_ = ranks_of(factors)
        self.singular_values_ = scaled_values(values, 1.0, template)
        self.compression_ratio_ = compression_ratio(shape, self.rank_, summary.mean is not None)


def _check_summary_size(reader: Opened, ranks: Ranks, earlier: Summary | None) -> None:
    for axis in compressed_axes(ranks):
        length = reader.shape[axis]
        rows = reader.size // length + (0 if earlier is None else len(earlier.roots[axis]))
        needed = FLOAT64_BYTES * length * min(rows, length)
        if needed > max(WorkingMemory().total_bytes, GIBIBYTE):
            raise ValueError(
                f"IncrementalTucker would need {needed / MEBIBYTE:.0f} MiB to summarize axis "
                f"{axis}, of length {length}: more than scikit-learn's working_memory. Raise that, "
                "set sample_shape to split the axis, or write the batches to a file and use "
                "RandomizedTuckerHOOI(dr='auto'). For flat rows there is also IncrementalPCA."
            )
