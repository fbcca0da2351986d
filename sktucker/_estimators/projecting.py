"""The base of the estimators whose fit already finds the coordinates of its samples."""

from __future__ import annotations

from typing import Any

from .._inputs.opening import Prepared
from .._kernels.backend import Array
from .._kernels.products import flatten_samples, without
from .._model.decomposition import Decomposition
from .._tensors import ArrayTensor, DenseTensor, Tensor, TuckerForm
from .._tensors.targets import RanksOrTarget
from .._types import TensorLike
from .orthogonal import OrthogonalTucker


class ProjectingTucker(OrthogonalTucker):
    """Lets `fit_transform` take the coordinates from the fit, without opening the data again."""

    def fit_transform(self, X: TensorLike, y: object = None, **fit_params: Any) -> Array:
        """Fit to `X`, and return the coordinates of its samples, as `transform` would.

        Parameters
        ----------
        X : array-like of shape (n_samples, d1, ..., dk)
            The training samples.
        y : ignored
            Present for scikit-learn's API.
        **fit_params : dict
            Passed to `fit`.

        Returns
        -------
        array
            What `transform` returns.
        """
        found: list[Array] = []
        # A subclass may fit or transform in its own way.
        if type(self).__module__ == "sktucker" and not self._allows_missing():
            self._found_coordinates = found
        try:
            self.fit(X, y, **fit_params)
        finally:
            self.__dict__.pop("_found_coordinates", None)
        return found[-1].reshape((-1, *self._output_shape())) if found else self.transform(X)

    def _set_model(self, result: Decomposition, ranks: RanksOrTarget, tensor: Prepared) -> None:
        super()._set_model(result, ranks, tensor)
        found = vars(self).get("_found_coordinates")
        if found is None or (isinstance(tensor, DenseTensor) and tensor.is_lazy):
            return
        if self.rank_[0] is None:
            found.append((self.core_ if self._projection is None else self._projection) * 1)
            return
        source: Tensor = tensor
        if result.sample_cores is not None:
            source = TuckerForm(ArrayTensor(result.sample_cores), without(result.factors, 0))
        elif not isinstance(tensor, ArrayTensor):
            return  # The coordinates need another pass, which `transform` makes in little memory.
        cores = flatten_samples(source.projected(without(self.factors_, 0)).to_array())
        found.append(cores @ self._sample_basis * tensor.scale)
