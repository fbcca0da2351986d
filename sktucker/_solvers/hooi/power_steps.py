"""HOOI for very many samples, whose exact factor would take most of each sweep."""

from __future__ import annotations

from dataclasses import replace

from ..._kernels.products import Factors, along, expand, squared_norm, without
from ..._model.decomposition import Decomposition
from ..._tensors import Tensor, TuckerForm
from ..._tensors.ranks import Ranks, truncating
from ..progress import Progress, Stopping, stage
from .algorithm import hooi


@stage("factors")
def hooi_by_power_steps(
    X: Tensor, ranks: Ranks, form: TuckerForm, start: Factors, stopping: Stopping
) -> Decomposition:
    """Alternate HOOI on X's projection on a wide sample basis with a power step of that basis.

    The new basis holds the best sample factor for the last core, so the error never rises.
    """
    progress, quiet = Progress(X, stopping), replace(stopping, report=None)
    features, ranks = without(start, 0), truncating(form.core.shape, ranks)
    while True:
        inner = hooi(form.core, ranks, features, quiet)
        features = without(inner.factors, 0)
        error = X.identity_error(squared_norm(inner.core))
        progress.record(error or X.residual(inner.core, form.lifted(inner.factors)))
        if not progress.running:
            factors = form.lifted(inner.factors)
            return progress.attach(Decomposition(inner.core, factors, progress.errors[-1]))
        cores = form.core.projected(features)
        turn = cores.leading_vectors(0, cores.shape[0]).vectors
        probe = expand(cores.projected(along(0, turn, len(ranks))).to_array(), features)
        del form
        basis, projected = X.power_step(0, probe)
        form = TuckerForm(projected, along(0, basis, len(ranks)))
