"""Tools for testing your own operators.

`check_operator` needs no test framework. `inverseops.testing.strategies` needs Hypothesis.
"""

from ._check import check_operator

__all__ = ["check_operator"]
