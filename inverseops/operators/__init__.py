"""Internal: the forward models, one to a file, each compiled kernel beside its operator."""

from ._abel import Abel
from ._along_axis import AlongAxis
from ._broadcast import Broadcast

__all__ = ["Abel", "AlongAxis", "Broadcast"]
