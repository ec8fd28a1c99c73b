"""Finite differences along one axis."""

import numpy as np

from ..core._arrays import Array, as_positive
from ..core._operator import Basis
from ..core._shapes import ShapeLike, as_axis, as_shape, require_option
from ._convolution import StencilOperator, convolution_stencil
from ._response import difference_power
from ._stencil import BOUNDARIES


class _Derivative(StencilOperator):
    """A convolution with differences, whose spectra have closed forms."""

    def __init__(
        self,
        shape: ShapeLike,
        axis: int,
        spacing: float,
        differences: list[int],
        origin: int,
        boundary: str,
    ) -> None:
        shape = as_shape(shape)
        require_option(boundary, ("valid", *BOUNDARIES), "boundary")
        self._axis, self._spacing = as_axis(axis, shape), as_positive(spacing, "spacing")
        self._order, self._boundary = len(differences) - 1, boundary
        if boundary == "valid" and shape[self._axis] <= self._order:
            raise ValueError(
                f"{type(self).__name__} needs at least {len(differences)} samples along axis "
                f"{self._axis}, and the shape is {shape}. Choose another axis or boundary."
            )
        kernel = np.array(differences) / self._spacing**self._order
        mode = "valid" if boundary == "valid" else "same"
        stencil = convolution_stencil(shape, kernel, (self._axis,), (origin,), mode, boundary)
        super().__init__(stencil)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        # A reflected first difference is a valid one with a row of zeros.
        free_ends = self._order == 1 and self._boundary in ("valid", "reflect")
        if self._diagonal_in(basis) or (basis == "dct" and free_ends):
            return self._approximate_gram_spectrum(basis)
        return None

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        if basis == "identity":
            return None
        return difference_power(self.model_shape, self._axis, self._spacing, basis) ** self._order


class FirstDerivative(_Derivative):
    """d_i = (m_(i+1) − m_i) / spacing, or (m_i − m_(i−1)) / spacing, along one axis.

    Parameters
    ----------
    shape : int or tuple of int
    axis : int
    spacing : float
        The distance between samples.
    kind : {"forward", "backward"}
        There is no centred kind, because it is blind to the pattern +1, −1, +1, … and so
        regularises badly.
    boundary : {"valid", "zero", "reflect", "periodic"}
        "valid" keeps the n − 1 differences inside the model, which are the same for either kind.
        The others give n, continuing the model as `Convolution` does.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.FirstDerivative(4) @ [1, 4, 9, 16]
    array([3., 5., 7.])
    >>> iv.FirstDerivative(4, kind="backward", boundary="zero") @ [1, 4, 9, 16]
    array([1., 3., 5., 7.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        axis: int = -1,
        spacing: float = 1.0,
        kind: str = "forward",
        boundary: str = "valid",
    ) -> None:
        origins = {"forward": 1, "backward": 0}
        require_option(kind, origins, "kind")
        super().__init__(shape, axis, spacing, [1, -1], origins[kind], boundary)


class SecondDerivative(_Derivative):
    """d_i = (m_(i−1) − 2 m_i + m_(i+1)) / spacing², along one axis.

    Parameters
    ----------
    shape : int or tuple of int
    axis : int
    spacing : float
        The distance between samples.
    kind : {"centered", "forward", "backward"}
        Whether the stencil (1, −2, 1) is centred on sample i, starts there or ends there.
    boundary : {"valid", "zero", "reflect", "periodic"}
        "valid" keeps the n − 2 differences inside the model, which are the same for every kind.
        The others give n, continuing the model as `Convolution` does.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.SecondDerivative(4) @ [1, 4, 9, 16]
    array([2., 2.])
    """

    def __init__(
        self,
        shape: ShapeLike,
        axis: int = -1,
        spacing: float = 1.0,
        kind: str = "centered",
        boundary: str = "valid",
    ) -> None:
        origins = {"centered": 1, "forward": 2, "backward": 0}
        require_option(kind, origins, "kind")
        super().__init__(shape, axis, spacing, [1, -2, 1], origins[kind], boundary)
