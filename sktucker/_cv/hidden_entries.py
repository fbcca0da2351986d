"""Score every rank on data with holes, by hiding more entries from one oversampled fit per fold.

The search for complete data hides whole slices, and needs the rest of each sample to be observed.
Filling the holes first would bias that search towards the ranks of the model that filled them.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.backend import is_observed, precision, to_float64
from .._kernels.products import Factors, expand, mode_product, squared_norm, unfold, without
from .._kernels.threads import single_threaded_blas
from .._missing.solver import fit_array
from .._model.decomposition import Decomposition
from .._solvers.hooi import sweep
from .._solvers.pipeline import Settings
from .._tensors import tensor_of
from .._tensors.ranks import Ranks, compressed_axes, ranks_of
from .leave_one_out import EPS
from .scoring import find_long_axes

# More hidden entries would take longer to score, and would not change a curve.
_MOST_HIDDEN = 2**18
# A column of noise can lower the squared error, by chance, by as much as this many entries add.
_CHANCE_ENTRIES = 10

# Hiding more would leave a sample too few entries to infer its weak components from.
_HIDDEN_FRACTION = 0.25
# A looser tolerance leaves a systematic error in blocks of holes, which extra columns would fit.
_FILL_TOL = 2e-4
_FIT_ROUNDOFF = 100 * EPS  # The relative roundoff that a long fit accumulates in each value.


@dataclass(frozen=True)
class EntryFold:
    """An oversampled model and the entries hidden from it. Errors are squared and relative."""

    seen: np.ndarray
    """The fold's data, with NaN for the hidden entries too."""
    places: tuple[np.ndarray, ...]
    hidden: np.ndarray
    model: Decomposition
    fill_model: Decomposition
    """The lower-rank fit that filled the holes for `model`; at first, `model` itself."""
    settings: Settings
    eps: float
    """The relative rounding error of the data's values."""
    n_folds: int
    """How many folds pool their errors."""

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The hidden entries, less the model's mean."""
        return self.hidden - (0 if self.model.mean is None else self.model.mean[self.places[1:]])

    @property
    def factors(self) -> Factors:
        """The factors of the oversampled model."""
        return self.model.factors

    @property
    def long_axes(self) -> list[int]:
        """The feature axes whose ranks are chosen first."""
        return find_long_axes(self.factors)

    @property
    def norm(self) -> float:
        """The norm of `values`."""
        return math.sqrt(squared_norm(self.values))

    @property
    def rounding_error(self) -> float:
        """The relative error due to roundoff, in the data or accumulated by the fit."""
        roundoff = max(self.eps, _FIT_ROUNDOFF)
        return roundoff * math.sqrt(squared_norm(self.hidden)) / (self.norm or 1.0)

    @functools.cached_property
    def fill_error(self) -> float:
        """The error of `fill_model`."""
        return self.error_of(self.fill_model)

    def error_of(self, model: Decomposition) -> float:
        """Return the error of another model of the same entries."""
        return squared_norm(_values(model)[self.places] - self.hidden) / (self.norm**2 or 1.0)

    def filled(self, X: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Fill the holes of `X`. `samples` maps each row of the fold to its row in `X`."""
        return np.where(
            is_observed(X), X, _values(self.fill_model)[np.argsort(samples)].astype(X.dtype)
        )

    def errors(self, ranks: Ranks, axis: int) -> np.ndarray:
        """Return the error at each rank of one axis, with the others at `ranks`."""
        corner = _corner(self.model, tuple(without(ranks, axis)))
        # Truncating the other axes changes this axis's singular vectors, so recompute them.
        rotation = np.linalg.svd(
            unfold(core := to_float64(corner.core), axis), full_matrices=False
        )[0]
        slices = expand(mode_product(core, rotation.T, axis), without(corner.factors, axis))
        rest = self.places[:axis] + self.places[axis + 1 :]
        terms = (
            np.moveaxis(slices, axis, -1)[rest]
            * (corner.factors[axis] @ rotation)[self.places[axis]]
        )
        residuals = terms.cumsum(1) - self.values[:, None]
        errors = np.einsum("ij,ij->j", residuals, residuals) / (self.norm**2 or 1.0)
        # Small ranks on the other axes allow fewer columns, and a higher rank adds nothing.
        errors = np.pad(errors, (0, len(rotation) - len(errors)), "edge")
        chance = _CHANCE_ENTRIES / (self.n_folds * len(self.values))
        return errors * (1 + chance * np.arange(len(errors)))

    @single_threaded_blas()
    def fit_at(self, ranks: Ranks) -> Decomposition:
        """Fit at `ranks` to `_FILL_TOL`, with a corner of `model` as the initial guess."""
        settings = replace(self.settings, stopping=replace(self.settings.stopping, tol=_FILL_TOL))
        # The corner's error is unknown, so the fill must not be regularized towards it.
        initial = replace(_corner(self.model, ranks), error=math.inf)
        return fit_array(self.seen, ranks, settings, initial.mean is not None, initial, trial=True)

    @single_threaded_blas()
    def refilled(self, ranks: Ranks) -> EntryFold:
        """Fill the holes from a fit at `ranks`, and update `model` by one sweep on the result."""
        fill_model, max_ranks = self.fit_at(ranks), ranks_of(self.factors)
        seen = self.seen if fill_model.mean is None else self.seen - fill_model.mean
        filled = tensor_of(
            np.where(is_observed(seen), seen, expand(fill_model.core, fill_model.factors))
        )
        new = sweep(filled, max_ranks, self.factors, self.settings.stopping.accuracy(filled))
        model = Decomposition(new.core, new.factors, math.inf, mean=fill_model.mean)
        return replace(self, model=model.canonical(max_ranks)[0], fill_model=fill_model)

    def error_at(self, ranks: Ranks) -> float:
        """Return the error at these ranks."""
        axis = compressed_axes(ranks)[0]
        return float(self.errors(ranks, axis)[: ranks[axis]][-1])


@single_threaded_blas()
def fit_entry_fold(
    X: np.ndarray,
    split: tuple[np.ndarray, np.ndarray],
    max_ranks: Ranks,
    settings: Settings,
    center: bool,
    n_folds: int,
) -> EntryFold:
    """Hide some observed entries of the validation samples, and fit the fold's other entries."""
    (training, validation), rng = split, settings.rng
    holed = X[np.concatenate([validation, training])]
    observed = np.flatnonzero(is_observed(holed[: len(validation)]))
    count = min(math.ceil(_HIDDEN_FRACTION * len(observed)), len(observed) // 2, _MOST_HIDDEN)
    places = np.unravel_index(np.sort(rng.choice(observed, count, replace=False)), holed.shape)
    values, holed[places] = holed[places].astype(np.float64), np.nan
    if not count:
        raise ValueError(
            "A fold of cv has under two observed entries to validate on. Use fewer folds, or drop "
            "the samples in which nothing is observed."
        )
    model = fit_array(holed, max_ranks, settings, center, trial=True).canonical(max_ranks)[0]
    eps = float(precision(X).eps)
    # Later fits may reach the roundoff of the data, so they run in float64.
    return EntryFold(to_float64(holed), places, values, model, model, settings, eps, n_folds)


def _values(model: Decomposition) -> np.ndarray:
    return expand(model.core, model.factors) + (0 if model.mean is None else model.mean)


def _corner(model: Decomposition, ranks: Ranks) -> Decomposition:
    """Keep the first columns of each factor."""
    factors = [f if f is None else f[:, :r] for f, r in zip(model.factors, ranks, strict=True)]
    return replace(model, core=model.core[tuple(map(slice, ranks))], factors=factors)
