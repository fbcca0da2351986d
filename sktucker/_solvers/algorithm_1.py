"""Algorithm 1 of Pietrosanu, Jiang and Kong (2024): HOOI with random embeddings.

The paper mixes the data by F_j D_j, samples its rows by S_j, and unmixes the factors at the end.
Here each embedding A_j = S_j F_j D_j multiplies the small factor G_j instead, since
(X x_j A_j) x_j (A_j G_j)' = X x_j (A_j' A_j G_j)'. That gives the same iterates without a copy of
the data. `randomized.py` lists where the estimator departs from the paper.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from .._kernels.backend import Array, as_float, cast_like, move_axis
from .._kernels.maps import AxisMap, DenseMap, Maps
from .._kernels.products import Factors, along, cancels, unfold
from .._kernels.spectral import orthonormalize, polar, pseudo_inverse, thin_svd
from .._model.decomposition import Decomposition
from .._tensors import Tensor
from .._tensors.ranks import ranks_of
from ..embeddings._axes import hides_a_direction


def algorithm_1(
    X: Tensor,
    start: Decomposition,
    embeddings: Iterable[Maps],
    exact_core: bool,
    stops_after: Callable[[Decomposition], bool],
    order: Sequence[int] = (),
) -> None:
    """Hand each sweep's model to `stops_after`. The comments name the paper's steps."""
    G, core, ranks = list(start.factors), start.core, ranks_of(start.factors)
    for A in embeddings:  # Form embedding

        def reducer(k: int, A: Maps = A) -> AxisMap:
            return _embed_and_project(A[k], G[k])

        for j, embedded in X.times_all_but_each(reducer, ranks, order):  # Apply embedding
            G[j] = _procrustes(embedded, core, j)  # Update G_j
        model = _projected_model(X, G)  # Update the core, as RE* does
        if not (exact_core or hides_a_direction(A, G)):
            embedded = embedded.times(along(j, reducer(j), len(G)))  # Apply embedding
            model = model.with_core(_solve_core(embedded, A, G))  # Update the core, as RE does
        core = model.core
        if stops_after(model):  # Until the fit does not improve
            return


def _embed_and_project(A: AxisMap | None, G: Array) -> AxisMap:
    """Return the map (A G)' A."""
    return DenseMap((G if A is None else A.adjoint(A.apply(G, 0))).T)


def _procrustes(embedded: Tensor, core: Array, axis: int) -> Array:
    """Return the orthonormal G_j that brings the core closest to the embedded data."""
    left, values, right = thin_svd(embedded.cross(core, axis))
    if not cancels(float(values[-1]), float(values[0]), core):
        return left @ right
    # That product squares the singular values, so a large offset drowns the weak ones in
    # rounding. The core's singular vectors give the same span without squaring them.
    turn, strengths, rows = thin_svd(unfold(core, axis))
    directions = move_axis(rows.reshape(move_axis(core, axis, 0).shape), 0, axis)
    basis = orthonormalize(image := embedded.cross(directions, axis))
    rotation = polar(as_float((basis.T @ image) * strengths, 64))
    return basis @ cast_like(rotation, core) @ turn.T


def _projected_model(X: Tensor, factors: Factors) -> Decomposition:
    core = X.projected(factors).to_array()
    return Decomposition(core, list(factors), X.projection_error(core, factors))


def _solve_core(embedded: Tensor, maps: Maps, factors: Factors) -> Array:
    """Turn X times every (A_j G_j)' A_j into the least-squares core of the embedded data."""
    pairs = zip(maps, factors, strict=True)
    inverses = [None if A is None else pseudo_inverse(A.apply(G, 0)) for A, G in pairs]
    return embedded.projected([P if P is None else P @ P.T for P in inverses]).to_array()
