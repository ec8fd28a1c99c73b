"""Operators and problems spread over a Dask cluster. It needs ``inverseops[distributed]``."""

try:
    import dask.array as _array  # noqa: F401
    import distributed as _distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        'inverseops.distributed needs Dask. Install it with: pip install "inverseops[distributed]"'
    ) from error

from ._cluster import ClusterError
from ._map import map_problems
from ._stack import DistributedStack

__all__ = ["ClusterError", "DistributedStack", "map_problems"]
