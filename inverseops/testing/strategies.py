"""Hypothesis strategies for small random operators and expression trees.

All give operators between flat vectors, with up to six entries unless ``rows`` and ``columns`` fix
the sizes. ``real_linear=True`` admits operators that are linear over the reals only.

Examples
--------
>>> from hypothesis import given
>>> import inverseops as iv
>>> @given(expressions(rows=4))
... def test_padding_keeps_the_adjoint(G):
...     assert (iv.Pad(4, 1) @ G).dot_test()
>>> test_padding_keeps_the_adjoint()
"""

try:
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "inverseops.testing.strategies needs Hypothesis: pip install hypothesis"
    ) from error

from ..core._arrays import Array
from ..core._operator import Operator
from ._trees import SIZES, tree

__all__ = ["expressions", "expressions_with_matrices", "operators"]


def operators(
    rows: int | None = None, columns: int | None = None, *, real_linear: bool = False
) -> st.SearchStrategy[Operator]:
    """Single operators, real and complex: matrices, functions, transforms, filters and glue.

    Parameters
    ----------
    rows, columns : int, optional
        The sizes; by default each is drawn from 1 to 6.
    real_linear : bool
        Whether to admit operators that are linear over the reals only.

    Returns
    -------
    SearchStrategy of Operator

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(operators(rows=2, columns=3))
    ... def test_it(G):
    ...     assert G.shape == (2, 3)
    >>> test_it()
    """
    return expressions(rows, columns, real_linear=real_linear, depth=0)


def expressions(
    rows: int | None = None,
    columns: int | None = None,
    *,
    real_linear: bool = False,
    depth: int = 3,
) -> st.SearchStrategy[Operator]:
    """Sums, products, multiples, adjoints, Grams and stacks of `operators`, ``depth`` deep.

    Parameters
    ----------
    rows, columns : int, optional
        The sizes; by default each is drawn from 1 to 6.
    real_linear : bool
        Whether to admit operators that are linear over the reals only.
    depth : int
        The most levels of nesting.

    Returns
    -------
    SearchStrategy of Operator

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(expressions(depth=1))
    ... def test_it(G):
    ...     assert G.dot_test()
    >>> test_it()
    """
    pairs = expressions_with_matrices(rows, columns, real_linear=real_linear, depth=depth)
    return pairs.map(lambda pair: pair[0])


def expressions_with_matrices(
    rows: int | None = None,
    columns: int | None = None,
    *,
    real_linear: bool = False,
    depth: int = 3,
) -> st.SearchStrategy[tuple[Operator, Array]]:
    """Pairs (G, M) of one of the `expressions` and the same worked out by dense algebra.

    So that it exists for real-linear G too, M is real, of shape (2 rows, 2 columns), and acts on
    interleaved real and imaginary parts: G x is ``(M @ x.view(float)).view(complex)``.

    Parameters
    ----------
    rows, columns : int, optional
        The sizes; by default each is drawn from 1 to 6.
    real_linear : bool
        Whether to admit operators that are linear over the reals only.
    depth : int
        The most levels of nesting.

    Returns
    -------
    SearchStrategy of (Operator, ndarray)

    Examples
    --------
    >>> from hypothesis import given
    >>> @given(expressions_with_matrices(2, 3, depth=1))
    ... def test_it(pair):
    ...     assert pair[1].shape == (4, 6)
    >>> test_it()
    """
    sizes = st.tuples(*(SIZES if size is None else st.just(size) for size in (rows, columns)))
    return sizes.flatmap(lambda shape: tree(shape[0], shape[1], depth, real_linear))
