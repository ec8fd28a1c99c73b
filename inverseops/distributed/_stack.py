"""A VStack whose blocks live on the workers of a Dask cluster."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import cloudpickle
import numpy as np
from distributed import Client

from ..core._arrays import Array, as_positive, is_complex
from ..core._foreign import is_operator_like
from ..core._operator import Basis, Operator
from ..core._shapes import Shape
from ..core._stacks import VStack
from ..objective._counted import Counted
from ._block import Block
from ._cluster import blaming, require_client
from ._data import ClusterData, is_on_cluster
from ._operators import ForeignBlock, Gram, OnColumns, RemoteBlock
from ._placement import Placement


class DistributedStack(OnColumns, VStack):
    """``VStack([build() for build in builders])``, with each block built and kept on a worker.

    A product sends the model once to each worker, adjoints are summed on the workers, and
    ``G.gram`` takes one round trip. If a worker dies, its blocks are built again on the others.

    `cgls`, `tikhonov` and `fista` also take ``d`` and ``sigma`` as a Dask array or as one future a
    block. Then only model-sized vectors travel, and ``Result.predicted`` and ``Result.residual``
    are Dask arrays.

    Parameters
    ----------
    builders : iterable of callables
        Each takes no argument and returns an operator, the same one whenever it is called.
    client : distributed.Client
    timeout : float
        The seconds to wait when the cluster has no worker, before `ClusterError` is raised.

    Examples
    --------
    >>> import functools, inverseops as iv
    >>> from distributed import Client
    >>> from inverseops.distributed import DistributedStack
    >>> builders = [functools.partial(iv.Diagonal, [k, 1]) for k in (2, 3)]
    >>> local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    >>> with Client(n_workers=1, dashboard_address=None, **local) as client:
    ...     with DistributedStack(builders, client) as G:
    ...         G @ [1, 10]
    array([ 2., 10.,  3., 10.])
    """

    def __init__(
        self, builders: Iterable[Callable[[], Any]], client: Client, *, timeout: float = 30.0
    ) -> None:
        require_client(client)
        self._placement = Placement(_pickled(builders), client, as_positive(timeout, "timeout"))
        try:
            super().__init__(
                (RemoteBlock if outline.trusted else ForeignBlock)(self._placement, index, outline)
                for index, outline in enumerate(self._placement.each(Block.outline))
            )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Free the workers' memory. The client stays open, and results stay valid."""
        self._placement.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _on_columns(self, models: Array) -> Array:
        return np.concatenate(self._placement.each(Block.forward, models))

    def _adjoint_on_columns(self, data: Array) -> Array:
        ends = np.cumsum([block.shape[0] for block in self._operands])
        return self._placement.total(Block.backward, parts=[np.split(data, ends[:-1])])

    def _gram_form(self) -> Operator:
        return Gram(self, self._placement, Block.normal)

    def _norm_bound(self) -> float | None:
        bounds = self._memoised("bounds", lambda: self._placement.each(_norm_bound))
        return None if None in bounds else math.hypot(*bounds)

    def _gram_spectrum(self, basis: Basis) -> Array | None:
        return self._summed_spectra("_gram_spectrum", basis)

    def _approximate_gram_spectrum(self, basis: Basis) -> Array | None:
        return self._summed_spectra("_approximate_gram_spectrum", basis)

    def _summed_spectra(self, declaration: str, basis: Basis) -> Array | None:
        spectrum = self._memoised(
            (declaration, basis),
            lambda: self._placement.total(_spectrum_or_nan, declaration, basis, self.model_shape),
        )
        return None if np.isnan(spectrum).any() else spectrum.copy()

    @property
    def _roundoff(self) -> float:
        return super()._roundoff if self._trusted else self._examine_remotely(False)[0]

    def _examine_remotely(self, check_adjoint: bool) -> tuple[float, type]:
        """The precision and the kind of the products, as each block shows them to its worker."""
        found = self._memoised(
            ("examined", check_adjoint), lambda: self._placement.each(_examine, check_adjoint)
        )
        epsilons, complex_blocks = zip(*found, strict=True)
        return max(epsilons), complex if any(complex_blocks) else float

    def _remote_data(self, d: Any, sigma: Any) -> ClusterData | None:
        return ClusterData(self, self._placement, d, sigma) if is_on_cluster(d) else None


def _pickled(builders: Any) -> list[bytes]:
    """Copies, so that a block built again later is the same whatever its builder refers to."""
    if not isinstance(builders, Iterable) or not (given := list(builders)):
        raise ValueError("DistributedStack takes a list of one or more builders.")
    copies = []
    for index, builder in enumerate(given):
        if is_operator_like(builder) or not callable(builder):
            raise TypeError(
                f"Builder {index} must be a function that returns an operator, not "
                f"{type(builder).__name__}. Use functools.partial(make_block, {index})."
            )
        with blaming(f"Pickling the builder of block {index}"):
            copies.append(cloudpickle.dumps(builder))
    return copies


def _norm_bound(block: Block) -> float | None:
    return block.operator._norm_bound()


def _spectrum_or_nan(block: Block, declaration: str, basis: Basis, shape: Shape) -> Array | float:
    G = block.operator
    spectrum = getattr(G, declaration)(basis) if G.model_shape == shape else None
    return math.nan if spectrum is None else spectrum


def _examine(block: Block, check_adjoint: bool) -> tuple[float, bool]:
    examined = Counted.of(block.operator, check_adjoint)
    return examined._roundoff, is_complex(examined)
