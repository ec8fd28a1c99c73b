"""Terms that take the length of a group of entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core._arrays import Array, as_real_array
from ..core._errors import warn
from ..core._operator import Operator
from ..core._shapes import Shape, as_axes, shapes_meet
from ..operators._gradient import Gradient
from ..operators._grouping import Grouping
from ..operators._mesh import Mesh
from ..operators._on_mesh import OnMesh, mesh_variation
from ._losses import Lp
from ._terms import Term


class GroupL1(Lp):
    """Σ over groups of their Euclidean length, with v = W x. Whole groups go to zero together.

    Parameters
    ----------
    W : operator, optional
    axes : int or tuple of int
        The axes of v that a group runs along.
    groups : array, optional
        In place of ``axes``: a label for each entry of v.

    References
    ----------
    Yuan and Lin (2006), Model selection and estimation in regression with grouped variables.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.GroupL1()([[3, 0], [4, 1]]), iv.GroupL1(groups=[0, 0, 1])([3, 4, -2])
    (6.0, 7.0)
    """

    _grouped = True

    def __init__(
        self, W: Any = None, axes: int | Sequence[int] = 0, *, groups: ArrayLike | None = None
    ) -> None:
        super().__init__(1, W)
        if groups is not None and axes != 0:
            raise ValueError("Give GroupL1 axes or groups, not both.")
        self._axes, self._labels = axes, None if groups is None else _read_labels(groups)

    def _operator_on(self, shape: Shape, subject: str) -> Operator:
        W = super()._operator_on(shape, subject)
        shape = shape if W is None else W.data_shape
        if self._labels is None:
            grouping = Grouping.along(shape, as_axes(self._axes, shape))
        elif shapes_meet(self._labels.shape, shape):
            grouping = Grouping.by_labels(self._labels.reshape(shape))
        else:
            raise ValueError(
                f"groups must hold a label for each of the {math.prod(shape):,} entries of shape "
                f"{shape}, and has shape {self._labels.shape}."
            )
        return grouping if W is None else grouping @ W


class TV(Lp):
    """Total variation, Σ over cells of the length of `Gradient`; it favours blocky models.

    Parameters
    ----------
    spacing : float, or one for each axis that is differenced
    isotropic : bool
        True takes the Euclidean length of each cell's gradient; False sums its absolute values.
    axes : int or tuple of int, optional
        The axes to difference along. By default all but ``channel_axis``.
    channel_axis : int, optional
        An axis of colours, bands or frames. A length spans it too, so they share their edges.
    mesh : Mesh, optional
        For a model on a mesh. TV then approximates ∫ |∇m|, and takes no spacing or axes.

    References
    ----------
    Rudin, Osher and Fatemi (1992), Nonlinear total variation based noise removal algorithms.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.TV()([0, 0, 2, 2, 1]), iv.TV(channel_axis=1)([[0, 0], [3, 4]])
    (3.0, 5.0)
    """

    def __init__(
        self,
        spacing: ArrayLike = 1.0,
        isotropic: bool = True,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        if isinstance(spacing, Mesh) or not isinstance(mesh, Mesh | None):
            raise TypeError("For a Mesh, write TV(mesh=mesh). For a Grid, write TV(grid.spacing).")
        if mesh is not None and (
            np.any(np.not_equal(spacing, 1)) or (axes, channel_axis) != (None, None)
        ):
            raise ValueError(
                "A mesh knows its own distances, so TV takes no spacing or axes with it."
            )
        if isinstance(spacing, Operator | Term):
            raise TypeError("TV builds its own Gradient. For another operator W, use L1(W).")
        super().__init__(1)
        steps = as_real_array(spacing, "spacing")
        if not (steps > 0).all():
            raise ValueError(f"spacing must be positive, not {spacing!r}.")
        self._spacing, self._isotropic = steps.tolist(), bool(isotropic)
        self._axes, self._channel_axis = axes, channel_axis
        self._grouped = self._isotropic or channel_axis is not None
        if mesh is not None:
            self._operator = OnMesh(mesh, mesh_variation(mesh, self._isotropic), "TV")

    def _operator_on(self, shape: Shape, subject: str) -> Operator:
        if (W := super()._operator_on(shape, subject)) is not None:
            return W
        if self._channel_axis is None:
            return Gradient(shape, self._spacing, axes=self._axes)
        (channel,) = as_axes(self._channel_axis, shape)
        others = [axis for axis in range(len(shape)) if axis != channel]
        if not others or (self._axes is not None and channel in as_axes(self._axes, shape)):
            raise ValueError(
                f"TV differences along axes other than channel_axis, and {subject} has shape "
                f"{shape}, with axes={self._axes} and channel_axis={self._channel_axis}."
            )
        D = Gradient(shape, self._spacing, axes=others if self._axes is None else self._axes)
        return Grouping.along(D.data_shape, (0,) * self._isotropic + (channel + 1,)) @ D

    def _total_variation(self, W: Operator) -> tuple[Operator, bool, int | None]:
        plain = self._channel_axis is None or not W._operands
        return W if plain else W._operands[-1], self._isotropic, self._channel_axis

    def __repr__(self) -> str:
        return f"TV(spacing={self._spacing}, isotropic={self._isotropic})"


def _read_labels(groups: Any) -> Array:
    advice = (
        "groups takes a label for each entry, not the indices of each group: for [[0, 1], [2, 3]], "
        "write [0, 0, 1, 1]."
    )
    try:
        labels = np.array(groups)
    except ValueError:
        raise ValueError(advice) from None
    if labels.ndim > 1 and np.unique(labels).size == labels.size:
        warn(f"No two labels are alike, so this GroupL1 is plain L1. {advice}")
    return labels
