"""Algorithm 1 of Pietrosanu, Jiang and Kong (2024): HOOI with random embeddings.

G_j is the factor of axis j, and A_j = S_j F_j D_j its embedding. The paper's Lambda is `core`.

The paper mixes the data by F_j D_j, samples its rows by S_j, and unmixes the factors at the end.
There is no "Mix" or "Unmix" step here: the small factor is embedded instead, since
(X x_j A_j) x_j (A_j G_j)' = X x_j (A_j' A_j G_j)', with x_j the product along axis j and ' the
transpose. That gives the same iterates without a copy of the data. `randomized.py` lists where the
estimator departs from the paper.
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
from ..embeddings._axes import annihilates_a_direction


def algorithm_1(
    X: Tensor,
    initial: Decomposition,
    embeddings: Iterable[Maps],
    exact_core: bool,
    stops_after: Callable[[Decomposition], bool],
    order: Sequence[int] = (),
) -> None:
    """Sweep until `stops_after`, which is given each sweep's model, returns True.

    `embeddings` yields the maps A for each sweep, with `None` for an axis that is not embedded.
    `exact_core` selects HOOI-RE* over HOOI-RE, and `order` is the order of the factor updates. The
    comments quote the steps of the paper.
    """
    G, core, ranks = list(initial.factors), initial.core, ranks_of(initial.factors)
    for A in embeddings:  # Form embedding

        def reducer(k: int, A: Maps = A) -> AxisMap:
            return _embed_and_project(A[k], G[k])

        for j, embedded in X.times_all_but_each(reducer, ranks, order):  # Apply embedding
            G[j] = _procrustes(embedded, core, j)  # Update G_j
        model = _projected_model(X, G)  # Update the core (RE*), and measure the error
        # RE's least-squares problem is singular if an embedding cancels part of a factor.
        if not (exact_core or annihilates_a_direction(A, G)):
            # The last product of the loop lacks only its own axis j.
            embedded = embedded.times(along(j, reducer(j), len(G)))  # Apply embedding
            model = model.with_core(_solve_core(embedded, A, G))  # Update the core (RE)
        core = model.core
        if stops_after(model):  # Until the fit does not improve
            return


def _embed_and_project(A: AxisMap | None, G: Array) -> AxisMap:
    """Return the map (A G)' A, which embeds an axis and projects it on the embedded factor."""
    return DenseMap((G if A is None else A.adjoint(A.apply(G, 0))).T)


def _procrustes(embedded: Tensor, core: Array, axis: int) -> Array:
    """Solve the orthogonal Procrustes problem for G_j: U V' from the SVD of X_(j) core_(j)'."""
    left, values, right = thin_svd(embedded.cross(core, axis))
    if not cancels(float(values[-1]), float(values[0]), core):
        return left @ right
    # That product squares the singular values, so with a large offset the small ones are lost to
    # roundoff. The core's right singular vectors give the same span without squaring them.
    core_left, core_values, core_right = thin_svd(unfold(core, axis))
    directions = move_axis(core_right.reshape(move_axis(core, axis, 0).shape), 0, axis)
    basis = orthonormalize(image := embedded.cross(directions, axis))
    rotation = polar(as_float((basis.T @ image) * core_values, 64))
    return basis @ cast_like(rotation, core) @ core_left.T


def _projected_model(X: Tensor, factors: Factors) -> Decomposition:
    """Return the model whose core is the projection of X, the best core for these factors."""
    core = X.projected(factors).to_array()
    return Decomposition(core, list(factors), X.projection_error(core, factors))


def _solve_core(embedded: Tensor, maps: Maps, factors: Factors) -> Array:
    """Return RE's least-squares core, given X multiplied along every axis by (A_j G_j)' A_j."""
    pairs = zip(maps, factors, strict=True)
    inverses = [None if A is None else pseudo_inverse(A.apply(G, 0)) for A, G in pairs]
    return embedded.projected([P if P is None else P @ P.T for P in inverses]).to_array()
