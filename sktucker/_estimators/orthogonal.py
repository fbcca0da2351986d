"""The base of the estimators that keep a core and have orthonormal factors."""

from __future__ import annotations

import functools
import math
from typing import TypeVar

from sklearn.utils.validation import check_is_fitted

from .._inputs.opening import Prepared
from .._kernels.backend import Array, full_precision, max_abs, precision, roundoff
from .._kernels.products import mode_product, squared_norm
from .._kernels.threads import single_threaded_blas
from .._model.decomposition import Decomposition, model_shape, scaled_values, variance_ratios
from .._model.prior import Prior
from .._model.subspace import sample_basis
from .._solvers.truncation import truncate, truncate_to_target
from .._tensors.ranks import Ranks
from .._tensors.targets import ErrorTarget, RanksOrTarget, Target
from .._types import RankLike
from .._warnings import warn
from .fitting import misses_target, ranks_used, refuse_overflow
from .parameters import check_lower_rank
from .with_core import TuckerWithCore

# A projected core and its error give the data's norm to within this many roundoffs.
_PROJECTION_SLACK = 100
# Warn if the mean sample alone falls short of the share by less than this fraction of the retained
# or the discarded squared norm, whichever is smaller.
_MEAN_MARGIN = 0.25
# A singular value below this fraction of the largest loses half its digits in float32.
_WEAK_COMPONENT = 3e-4

Self = TypeVar("Self", bound="OrthogonalTucker")


class OrthogonalTucker(TuckerWithCore):
    """Adds what orthonormal factors allow."""

    _projection: Array | None = None
    """The data's projection on the factors, if `core_` came from a sketch."""

    @property
    def explained_variance_ratio_(self) -> list[Array | None]:
        """The fraction of the data's squared norm in each column of each factor, after centring.

        There is one array per axis, or None for an axis left alone. Each array adds up to ``1 -
        relative_error_**2``.
        """
        check_is_fitted(self)
        kept = max(1 - self.relative_error_**2, 0.0)
        return variance_ratios(self.singular_values_, [kept] * len(self.rank_))

    @full_precision()
    def truncate(self: Self, rank: RankLike) -> Self:
        """Return a new fitted model of lower rank, without the data.

        It is the best model within this one's factors, and its errors are the true ones on the
        training data. Its `rank` parameter holds the ranks used, so it refits to those.

        Parameters
        ----------
        rank : int, float, MaxSize or sequence of int or None
            An int is an upper limit for every axis that has a rank. For those same axes, a float
            in (0, 1) chooses the smallest model that keeps that share of the squared norm, and a
            `MaxSize` chooses the best model of that size. With `axes`, the others keep their
            ranks, as far as the product of the new ones allows. A sequence has one entry per axis,
            and may give a rank to an axis that was left alone.

        Returns
        -------
        estimator
            Of the same class, except that `TuckerCV` gives a `TuckerHOOI`.

        Raises
        ------
        ValueError
            If `rank` asks for more than this model has, or the training data had missing entries.
        """
        check_is_fitted(self)
        ranks = check_lower_rank(rank, model_shape(self.core_, self.factors_), self.rank_)
        model, norm, unit = self._in_units_of_its_core()
        with single_threaded_blas():
            if isinstance(ranks, Target):
                if misses_target(ranks, self.relative_error_, self.core_):
                    raise ValueError(
                        f"The model keeps {1 - self.relative_error_**2:.15g} of the squared norm, "
                        f"less than {rank}. Ask for less, or fit at that rank."
                    )
                model = truncate_to_target(model, ranks, norm**2)
                ranks = ranks.ranks_from(model.shape, model.core.shape)
            else:
                model = truncate(model, ranks)
            new = self._with_data_attributes(self._unfitted_at(ranks))
            new._set_attributes(model, ranks, norm, unit)
        if hasattr(self, "n_iter_"):
            new.n_iter_, new.error_history_ = 1, [new.reconstruction_error_]
        return new

    def _in_units_of_its_core(self) -> tuple[Decomposition, float, float]:
        """Return the model, the norm of the data, and the unit of both."""
        unit = max_abs(self.core_) or self.reconstruction_error_ or 1.0
        core, error = self.core_ / unit, self.reconstruction_error_ / unit
        projection = None if self._projection is None else self._projection / unit
        implied = math.sqrt(squared_norm(core) + error**2)
        norm = error / self.relative_error_ if 0 < self.relative_error_ < math.inf else implied
        # |X|^2 = |core|^2 + error^2 holds only if the core is the data's projection.
        if projection is None and abs(norm - implied) > _PROJECTION_SLACK * roundoff(core) * norm:
            raise ValueError(
                "This model's core is not the projection of its data, so the error of a lower "
                "rank cannot be known without the data. That is so after a fit with holes or "
                "outliers, for a compressed file, and for a core from a sketch that sktucker 0.1 "
                "stored. Fit again at the lower rank."
            )
        return Decomposition(core, self.factors_, error, projection=projection), norm, unit

    def _set_model(self, result: Decomposition, ranks: RanksOrTarget, tensor: Prepared) -> None:
        """Store what a solver made of `tensor`, at the ranks or the share that it was given."""
        norm = math.sqrt(tensor.squared_norm)
        self._set_attributes(result, ranks_used(ranks, result), norm, tensor.scale)
        self._warn_if_mean_meets_share(ranks, result, norm)

    def _warn_if_mean_meets_share(
        self, asked: RanksOrTarget, result: Decomposition, norm: float
    ) -> None:
        """Warn if the mean sample alone meets the share, so that the model keeps little else."""
        n_samples, first = result.shape[0], result.factors[0]
        if self.center or not isinstance(asked, ErrorTarget) or n_samples == 1 or not result.error:
            return
        share = asked.kept
        summed = (
            result.core.sum(0)
            if first is None
            else mode_product(result.core, first.sum(0)[None], 0)
        )
        in_mean = squared_norm(summed[None] / norm) / n_samples
        # Allow a margin, since the model represents the mean only approximately.
        meets_share = in_mean >= share - _MEAN_MARGIN * min(share, 1 - share)
        if meets_share and self.relative_error_**2 > roundoff(result.core):
            warn(
                f"The mean sample alone holds the share of {share:.15g} that rank asks for, so "
                f"ranks {self.rank_} keep little of what tells samples apart. Set center=True, "
                "as PCA does."
            )

    def _set_attributes(
        self, result: Decomposition, ranks: Ranks, norm: float, scale: float
    ) -> None:
        """Store a model, ready for `transform`. `scale` gives the caller's units."""
        self._set_canonical(result, ranks, norm, scale)
        self._set_sample_basis()

    def _set_canonical(
        self, result: Decomposition, ranks: Ranks, norm: float, scale: float
    ) -> None:
        """Rotate a model to its canonical form and store it."""
        result, values = result.canonical(ranks)
        strongest = max((each[0] for each in values if each is not None), default=0.0)
        refuse_overflow(strongest, scale, result.core)
        self._set_core(result, ranks, norm, scale)
        self.singular_values_ = scaled_values(values, scale, result.core)
        self._projection = None if result.projection is None else result.projection * scale

    def _set_sample_basis(self) -> None:
        """Derive the basis now, since scikit-learn lets `transform` change no attribute."""
        self._sample_basis = self._derive_sample_basis()

    def _derive_sample_basis(self) -> Array | None:
        """Return what `transform` needs from the core. It is not saved."""
        return None if self.rank_[0] is None else sample_basis(self.core_)

    # Models from compressed files seldom transform, so their basis is derived on first use.
    _sample_basis = functools.cached_property(_derive_sample_basis)

    def _needs_float64(self) -> bool:
        # Exact data has a tiny error too, but there every component is well above roundoff.
        return super()._needs_float64() and any(
            len(values) == 1 or bool(values[-1] < _WEAK_COMPONENT * values[0])
            for values in self.singular_values_
            if values is not None
        )

    def _prior(self) -> Prior:
        errors = self.reconstruction_error_, self.relative_error_
        return Prior.of_core(self.core_, self.factors_, *errors)

    def _warn_if_worse_than_baseline(self, result: Decomposition, advice: str) -> None:
        """Warn if a core from a sketch fits worse than zeros, the mean or a constant would."""
        slack = math.sqrt(precision(self.core_).eps)
        if self.relative_error_ > 1 + slack:
            baseline = "the mean alone" if self.center else "a model of zeros"
        elif slack < result.constant_error < self.relative_error_ - slack:
            baseline, advice = "a constant", f"An offset hides the rest: set center=True. {advice}"
        else:
            return
        warn(
            f"{type(self).__name__} fits X worse than {baseline}: its relative error is "
            f"{self.relative_error_:.3g}. {advice}"
        )
