"""Fit by HOOI to the observed entries, whether or not the training data has holes."""

from __future__ import annotations

from .._inputs.opening import Opened, allows_holes, as_tensor
from .._missing.bounds import with_bounded_fills
from .._missing.solver import fit_with_holes
from .._model.decomposition import Decomposition
from .._passes import Reader
from .._solvers.pipeline import Settings, fit_converged
from .._tensors import IncompleteTensor
from .._tensors.hole_pattern import Holes
from .._tensors.ranks import Ranks
from .._tensors.targets import RanksOrTarget
from .._warnings import warn
from .fitting import center_if, prepared
from .orthogonal import OrthogonalTucker


def incomplete_or_none(data: Opened) -> IncompleteTensor | None:
    """Return the data as a tensor with holes, if it has any."""
    if not (isinstance(data, Reader) and allows_holes(data) and data.survey.n_missing):
        return None
    if data.survey.n_missing == data.size:
        raise ValueError("X has no observed entry: every value is NaN or masked.")
    return IncompleteTensor(data)


def fit_observed(
    model: OrthogonalTucker, data: Opened, ranks: RanksOrTarget, settings: Settings
) -> Decomposition:
    """Fit by HOOI to the entries that are observed, and set the model's attributes."""
    if (holed := incomplete_or_none(data)) is None:
        complete, model.mean_ = prepared(model.center, data)
        result = fit_converged(complete, ranks, settings)
        model._set_model(result, ranks, complete)
        return result
    tensor, model.mean_ = center_if(model.center, holed)
    assert isinstance(tensor, IncompleteTensor)
    result = with_bounded_fills(lambda X: fit_with_holes(X, ranks, settings, model.center), tensor)
    holes = tensor.holes
    if result.mean is not None:
        # The mean of the observed entries was only a guess, which the fit has corrected.
        model.mean_, scale = model.mean_ + result.mean * tensor.scale, tensor.scale
        tensor = as_tensor(data.centered(model.mean_))
        result = result.scaled(scale / tensor.scale)
    model._set_model(result, ranks, tensor)
    warn_if_undetermined(holes, model.rank_)
    return result


def warn_if_undetermined(holes: Holes, ranks: Ranks) -> None:
    """Warn of the parts of the model that the observed entries do not determine."""
    if empty := list(holes.empty_slices()):
        warn(
            f"Some samples or slices have no observed entry: {', '.join(empty)}. An empty "
            "sample is rebuilt as mean_ (zero without center), any other empty slice as zero."
        )
    if open_parts := list(holes.undetermined(ranks)):
        warn(
            f"The holes leave part of the model undetermined: {'; '.join(open_parts)}. Do "
            "not trust the values filled in there. Lower rank, or drop those parts of X."
        )
