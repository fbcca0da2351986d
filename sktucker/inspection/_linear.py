"""The weights and activation patterns of a linear Pipeline, in the shape of a sample."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._estimators.base import TuckerModel
from .._estimators.pipelines import first_labels, flat_steps
from .._inputs.containers import aligned
from .._inputs.lists import is_table
from .._kernels.backend import to_float64
from .._kernels.products import flatten_samples
from .._nonnegative.estimator import NonNegativeTucker
from .._passes import open_reader
from .._robust.estimator import RobustTucker
from .._types import TensorLike
from ._probing import NotAffineError, Probe, pulled_back
from ._samples import loaded, unflattened

_MOST_TESTED = 100  # So many real samples show whether the steps are linear where the data lies.
# Singular values of the outputs below this fraction of the largest count as zero, since the scores
# of all classes often sum to nearly a constant.
_COLLINEAR = 1e-4


def linear_maps(pipeline: BaseEstimator, X: TensorLike | None = None) -> Bunch:
    """Express a linear Pipeline as weights on its input, and find its activation patterns.

    The weights say how the output is computed. They can be large where there is only noise to
    cancel. A pattern says how the samples change with one output while any others stay fixed, and
    so where the signal lies (Haufe et al., 2014). Read the patterns.

    Parameters
    ----------
    pipeline : fitted Pipeline, search or estimator
        Each step must be affine, as scalers, PCA and the orthogonal Tucker estimators are. The
        output is the last step's `decision_function`, or else a regressor's `predict`, or else
        `transform`.
    X : array-like of shape (n_samples, d1, ..., dk), default=None
        Samples to find the patterns from, mostly the training ones. Also pass them if a step
        before the Tucker step changes their shape.

    Returns
    -------
    Bunch
        ``weights`` has shape (n_outputs, d1, ..., dk), and ``intercept`` (n_outputs,). Output j
        of a sample x is ``(weights[j] * x).sum() + intercept[j]``. ``patterns`` has the shape of
        the weights, or is None without `X`. Labelled axes are in the order that `fit` saw.

    Raises
    ------
    ValueError
        If the Pipeline is not linear. `slice_importance` takes any.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_digits
    >>> from sklearn.linear_model import RidgeClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> from sktucker import TuckerHOOI
    >>> from sktucker.inspection import linear_maps
    >>> X, y = load_digits().images, load_digits().target
    >>> pipeline = make_pipeline(TuckerHOOI(6, center=True), RidgeClassifier()).fit(X, y)
    >>> maps = linear_maps(pipeline, X)
    >>> scores = np.einsum("nij,kij->nk", X, maps.weights) + maps.intercept
    >>> np.allclose(scores, pipeline.decision_function(X)), maps.patterns.shape
    (True, (10, 8, 8))
    """
    check_is_fitted(pipeline)
    steps = flat_steps(pipeline)
    methods = [*["transform"] * (len(steps) - 1), _output_method(steps[-1])]
    samples = None if X is None else loaded(_in_order_of_fit(steps, X))
    shape = _input_shape(steps, methods) if samples is None else samples.shape[1:]
    typical = None
    if samples is not None:
        some = samples[:: math.ceil(len(samples) / _MOST_TESTED)]
        typical = np.nan_to_num(flatten_samples(some).astype(float))
    weights, intercept = _affine_form(steps, methods, shape, typical)
    patterns = None
    if samples is not None:
        patterns = _patterns(samples, _probe(steps, methods, shape)(flatten_samples(samples)))
    layout = (len(weights), *unflattened(steps, shape))
    return Bunch(
        weights=weights.reshape(layout),
        intercept=intercept,
        patterns=None if patterns is None else patterns.reshape(layout),
    )


def _output_method(last: Any) -> str:
    if hasattr(last, "decision_function"):
        return "decision_function"
    if hasattr(last, "predict") and is_regressor(last):
        return "predict"
    if hasattr(last, "transform"):
        return "transform"
    raise _not_linear([last], "it has no decision_function")


def _not_linear(steps: list[Any], reason: object) -> ValueError:
    names = " then ".join(type(step).__name__ for step in steps)
    pairwise = getattr(steps[-1], "kernel", "") == "linear" and hasattr(steps[-1], "support_")
    cure = "Set decision_function_shape='ovo', or use LinearSVC. " if pairwise else ""
    return ValueError(
        f"linear_maps needs a linear Pipeline, and {names} is not linear: {reason}. {cure}"
        "slice_importance explains any Pipeline."
    )


def _in_order_of_fit(steps: list[Any], X: Any) -> Any:
    """Order labelled samples as `fit` saw them, since the steps get them without labels."""
    names = getattr(steps[0], "feature_names_in_", None)
    if is_table(X) and names is not None:
        if absent := [name for name in names if name not in X.columns]:
            raise ValueError(f"X lacks the column {absent[0]!r}, which fit saw. Pass it too.")
        return X[list(names)]
    if hasattr(steps[0], "_aligned"):
        return steps[0]._aligned(X)
    labels = first_labels(steps)
    if labels is not None and aligned(X, labels)[1]:
        raise ValueError("The axes of X are in another order than fit saw. Put them in that order.")
    return X


def _input_shape(steps: list[Any], methods: list[str]) -> tuple[int, ...]:
    """Find a shape of samples that the steps take."""
    shapes = [step._sample_shape for step in steps if hasattr(step, "_sample_shape")][:1]
    if hasattr(steps[0], "n_features_in_"):
        shapes.append((steps[0].n_features_in_,))
    for shape in shapes:
        with suppress(NotAffineError):
            probe = _probe(steps, methods, shape)
            probe(np.ones((1, probe.width)))
            return shape
    raise ValueError("The steps do not tell the shape of a sample. Pass X too.")


def _probe(steps: list[Any], methods: list[str], shape: tuple[int, ...]) -> Probe:
    def through(X: Any) -> Any:
        for step, method in zip(steps, methods, strict=False):
            if isinstance(X, np.ndarray) and X.ndim == 2 and hasattr(step, "feature_names_in_"):
                with suppress(ImportError):  # A step may pick its columns by name.
                    import pandas as pd

                    X = pd.DataFrame(X, columns=step.feature_names_in_)
            X = getattr(step, method)(X)
        return X

    return Probe(through, shape)


def _affine_form(
    steps: list[Any], methods: list[str], shape: tuple[int, ...], typical: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Pull the output's weights back through the steps, probing all but a Tucker step."""
    ours = [at for at, step in enumerate(steps) if isinstance(step, TuckerModel)]
    if not ours:
        return _through(steps, methods, shape, None, typical)
    at, tucker = ours[-1], steps[ours[-1]]
    if isinstance(tucker, (NonNegativeTucker, RobustTucker)):
        raise _not_linear([tucker], "it finds the coordinates of each sample by iteration")
    codes = None
    if typical is not None:
        codes = _probe(steps[: at + 1], methods, shape)(typical)
    weights, intercept = _through(
        steps[at + 1 :], methods[at + 1 :], tucker._output_shape(), None, codes
    )
    weights = flatten_samples(tucker._subspace(open_reader(weights)).decode(weights))
    if tucker.mean_ is not None:
        intercept = intercept - weights @ to_float64(tucker.mean_).ravel()
    weights, shift = _through(steps[:at], methods, shape, weights, typical)
    return weights, intercept + shift


def _through(
    steps: list[Any],
    methods: list[str],
    shape: tuple[int, ...],
    weights: np.ndarray | None,
    typical: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    try:
        found = pulled_back(_probe(steps, methods, shape), weights, typical)
    except NotAffineError as error:
        raise _not_linear(steps, error) from error.__cause__
    # A decaying kernel is constant on every probe, far from the data.
    if weights is None and not found[0].any() and not hasattr(steps[-1], "coef_"):
        raise _not_linear(steps, "its output levels off")
    return found


def _patterns(samples: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Regress each entry on the outputs, which gives cov(X) W inverse(cov(outputs))."""
    if len(samples) == 1:
        raise ValueError("Patterns come from how samples differ, and X has only one. Pass more.")
    rows, outputs = flatten_samples(samples).astype(float), outputs - outputs.mean(0)
    observed = ~np.isnan(rows)
    counts = np.maximum(observed.sum(0), 1)
    deviations = np.where(observed, rows - np.nansum(rows, 0) / counts, 0) * (len(rows) / counts)
    # Scale the outputs to unit norm, so that different units do not look collinear. Outputs that
    # are still collinear are assumed to be class scores, which have one unit, and stay unscaled.
    sizes = np.linalg.norm(outputs, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    is_full_rank = np.linalg.cond(outputs / sizes) < 1 / _COLLINEAR
    units = sizes if is_full_rank else np.ones_like(sizes)
    return np.linalg.pinv(outputs / units, _COLLINEAR) @ deviations / units[:, None]
