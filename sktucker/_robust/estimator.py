"""The RobustTucker estimator."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.docstrings import with_common_docs
from .._estimators.fitting import ranks_used, rollback_on_error
from .._estimators.float64_refit import refitting_in_float64
from .._estimators.iterative import IterativeMixin
from .._estimators.observed import incomplete_or_none, warn_if_undetermined
from .._estimators.orthogonal import OrthogonalTucker
from .._estimators.parameters import check_number, check_rank, make_rng
from .._inputs.opening import Opened, allows_holes
from .._kernels.backend import (
    Array,
    cast_each_like,
    cast_like,
    is_observed,
    max_abs,
    to_float64,
    to_numpy,
    where,
)
from .._kernels.threads import single_threaded_blas
from .._model.samples import squared_residuals
from .._model.subspace import Subspace
from .._passes import Reader
from .._passes.memory import require_memory, working_bytes
from .._public import exported_from
from .._solvers.pipeline import Settings
from .._tensors.ranks import Ranks, core_shape
from .._tensors.targets import RanksOrTarget
from .._types import RandomStateLike, RankLike, ShapeLike, TensorLike
from .._warnings import warn
from .noise import Noise, relative_amplitudes, sample_norms, undescribed
from .outliers import RobustSubspace, median_sample, training_codes
from .solver import fit_robust
from .steps import RobustFit


@exported_from("sktucker")
@with_common_docs
class RobustTucker(IterativeMixin, OrthogonalTucker):
    """Tucker decomposition that leaves outliers out, such as spikes and hot pixels.

    It minimizes the sum of the squared residuals, with each residual capped at `threshold` noise
    levels. A noise level is the standard deviation of the noise. Entries that reach the cap are
    outliers, and the fit ignores them, as it does holes (NaN and masked entries). `transform`
    treats each new sample in the same way. The errors of the fit count neither holes nor
    outliers; `score` and `score_samples` count the outliers.

    Parameters
    ----------
    %(rank)s
    threshold : float, default=4.0
        An outlier lies more than this many noise levels from the model. The noise level is
        estimated from the median absolute residual. A feature that is noisier than the rest gets
        its own level, and so does a sample whose signal is much stronger.
    %(center)s
    %(stopping)s
    random_state : int, RandomState, Generator or None, default=0
        Seeds the initial guess, and the choice of the samples that estimate the noise.
    %(layout)s

    Attributes
    ----------
    outlier_fraction_ : float
        The fraction of the observed training entries that were left out.
    %(core)s
    n_iter_ : int
        The number of sweeps of the last fit.
    error_history_ : list of float
        The Frobenius error after each of them.
    %(subspace)s
    %(sizes)s

    See Also
    --------
    TuckerHOOI : Takes holes but not outliers, and is faster.
    sktucker.metrics.holdout_scorer : Scores ranks on data with outliers.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import RobustTucker
    >>> from sktucker.datasets import make_tucker
    >>> X = make_tucker((50, 20, 20), 3, random_state=0)
    >>> spoiled = X.copy()
    >>> spoiled[7, 3, 5] = 1000
    >>> model = RobustTucker(3).fit(spoiled)
    >>> np.argwhere(model.outlier_mask(spoiled)).tolist()
    [[7, 3, 5]]
    >>> np.allclose(model.impute(spoiled), X, atol=1e-6)
    True
    """

    _noise_levels: Array
    """The standard deviation of each feature's residuals."""
    _kept_by_truncate = (*OrthogonalTucker._kept_by_truncate, "_noise_levels", "outlier_fraction_")

    def __init__(
        self,
        rank: RankLike = 10,
        *,
        threshold: float = 4.0,
        center: bool = False,
        tol: float = 1e-5,
        max_iter: int = 100,
        random_state: RandomStateLike = 0,
        sample_shape: ShapeLike | None = None,
        flatten: bool = True,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.threshold = threshold
        self.center = center
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.sample_shape = sample_shape
        self.flatten = flatten
        self.verbose = verbose

    @refitting_in_float64
    @with_common_docs
    def fit(self, X: TensorLike, y: object = None) -> "RobustTucker":
        """Decompose `X` without its outliers. The fit holds up to ten copies of `X` in memory.

        %(fit)s
        """
        with rollback_on_error(self):
            data = self._open_training(X)
            assert isinstance(data, Reader)
            ranks, threshold = check_rank(self.rank, data.shape), self._checked_threshold()
            settings = Settings("auto", self._checked_stopping(), make_rng(self.random_state))
            require_memory(working_bytes(data.size), "RobustTucker", "Fit on fewer samples.")
            holed = incomplete_or_none(data)
            with single_threaded_blas():
                # Read the entries unscaled: scaling by a huge outlier could make the others
                # underflow.
                array = data.emit(lambda piece: piece[:, :0], data.shape[1:], lambda raw, _: raw)
                array = np.ascontiguousarray(to_numpy(array))
                found, norm = fit_robust(array, ranks, threshold, settings, self.center)
                self._set_robust_attributes(found, norm, ranks, data.template)
            self.outlier_fraction_ = float(found.is_outlier.sum() / is_observed(array).sum())
            _warn_of_undescribed(array, found.is_outlier, self.rank_)
            if holed is not None:
                warn_if_undetermined(holed.holes, self.rank_)
            self._warn_if_unconverged(found.model)
        return self

    def outlier_mask(self, X: TensorLike) -> Array:
        """Mark the entries that lie more than `threshold` noise levels from the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples, seen by `fit` or not.

        Returns
        -------
        array of bool
            In the layout of `X`. A hole is no outlier.
        """
        is_far = self._outlier_test()
        return (
            self._compare_with_model(X, lambda raw, model: cast_like(is_far(raw, model), raw)) > 0
        )

    def impute(self, X: TensorLike) -> Array:
        """Replace the holes and the outliers of each sample by the model's values.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            Samples, seen by `fit` or not.

        Returns
        -------
        array
            A copy in the layout of `X`, with all other values as they were.
        """
        is_far = self._outlier_test()
        return self._compare_with_model(
            X, lambda raw, model: where(is_observed(raw) & ~is_far(raw, model), raw, model)
        )

    def _set_robust_attributes(
        self, found: RobustFit, norm: float, ranks: RanksOrTarget, template: Array
    ) -> None:
        unit = max_abs(found.model.core) or 1.0
        model = found.model.scaled(1 / unit)
        arrays = cast_each_like(
            [model.mean, found.noise_levels, model.core, *model.factors], template
        )
        self.mean_, self._noise_levels, core, *factors = arrays
        model = replace(model, core=core, factors=factors)
        self._set_attributes(model, ranks_used(ranks, model), norm / unit, unit)
        self._warn_if_mean_meets_share(ranks, model, norm / unit)

    def _outlier_test(self) -> Callable[[Array, Array], Array]:
        """Return a function that marks the outliers of samples, given their reconstruction."""
        check_is_fitted(self)
        noise, median_norm = self._noise(1.0), self._median_sample()[1]
        mean = 0 if self.mean_ is None else to_float64(self.mean_)

        def is_far(samples: Array, rebuilt: Array) -> Array:
            rebuilt = to_float64(rebuilt)
            amplitudes = relative_amplitudes(sample_norms(rebuilt - mean), median_norm)
            return (
                cast_like(noise.is_outlier(to_float64(samples) - rebuilt, amplitudes), samples) > 0
            )

        return is_far

    def _noise(self, scale: float) -> Noise:
        """Return the noise of samples that are divided by `scale`."""
        levels = np.maximum(to_float64(self._noise_levels) / scale, np.finfo(float).tiny)
        return Noise(levels, self._checked_threshold())

    def _median_sample(self) -> tuple[np.ndarray, float]:
        return median_sample(training_codes(self.core_, self.factors_, self._sample_basis)[0])

    def _checked_threshold(self) -> float:
        if not check_number("threshold", self.threshold, 0):
            raise ValueError("threshold must be positive, got 0. The default is 4.")
        return float(self.threshold)

    def _allows_missing(self) -> bool:
        return True

    def _open_to_encode(self, X: Any, allow_missing: bool = False) -> Opened:
        reader = self._open_new(X, allow_missing)
        # Scaling float32 data by a huge outlier could make the other entries underflow.
        if isinstance(reader, Reader) and reader.is_local and reader.preparation.bits == 32:
            return reader.unscaled()
        return reader

    def _subspace(self, reader: Opened) -> Subspace:
        if not allows_holes(reader):  # The reader holds coordinates to decode.
            return super()._subspace(reader)
        # A lazy result is made without a first pass, and so is never scaled.
        is_lazy = isinstance(reader, Reader) and not reader.is_local
        return self._robust_subspace(reader, 1.0 if is_lazy else reader.scale)

    def _squared_residuals(self, reader: Opened) -> Array:
        return squared_residuals(self._robust_subspace(reader, reader.scale), reader)

    def _robust_subspace(self, reader: Opened, scale: float) -> RobustSubspace:
        """Return the robust subspace for samples that are divided by `scale`."""
        plain, (codes, size) = vars(super()._subspace(reader)), self._median_sample()
        return RobustSubspace(
            **plain, noise=self._noise(scale), median_codes=codes / scale, median_norm=size / scale
        )


def _warn_of_undescribed(X: np.ndarray, is_outlier: np.ndarray, ranks: Ranks) -> None:
    core, places = core_shape(X.shape, ranks), []
    for axis, rank in enumerate(ranks):
        needed = rank or math.prod(core) // core[axis]
        if len(found := np.flatnonzero(undescribed(X, is_outlier, axis, needed))):
            places.append(f"{len(found)} on axis {axis} (first: {found[0]})")
    if places:
        warn(
            f"Some samples or slices are nearly all outliers: {', '.join(places)}. The model does "
            "not describe them, and may rebuild them as zeros. If they are sound, raise rank or "
            "threshold."
        )
