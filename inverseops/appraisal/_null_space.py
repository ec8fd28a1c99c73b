"""The models that the data cannot see."""

from typing import Any

import numpy as np

from ..core._arrays import as_positive, is_complex
from ..core._foreign import as_operator
from ..core._matrix import Matrix
from ..core._operator import Operator
from ..core._parts import Identity
from ..linalg import _sizes as sizes
from ..linalg._coordinates import dense, spaces
from ..linalg._dense import thin_svd
from ..linalg._sizes import LONG
from ..linalg._transform import Transform
from ..linalg._triangular import rank_tolerance
from ._linearisation import Gaussian
from ._routes import posterior_of
from ._spaces import Derived, RealMatrix


def null_space(G: Any, rtol: float | None = None) -> Operator:
    """The orthogonal projector I − G⁺G onto the models that give no data.

    ``model + null_space(G) @ anything`` fits the data exactly as ``model`` does. It comes from a
    transform or an SVD where G allows one; otherwise each product is an iterative solve.

    Parameters
    ----------
    G : operator or matrix
    rtol : float, optional
        Singular values below this share of the largest count as zero; by default, those lost in
        rounding. On a G too large for an SVD the cut is gradual: a direction passes with the
        weight 1 / (1 + (s / cut)²). Set it there if G is ill-conditioned.

    Returns
    -------
    Operator
        The projector.

    Examples
    --------
    >>> import inverseops as iv
    >>> (iv.null_space([[1, 1, 0], [0, 0, 1]]) @ [1, 0, 0]).round(12) + 0
    array([ 0.5, -0.5,  0. ])
    """
    G = as_operator(G)
    cut = None if rtol is None else as_positive(rtol, "rtol")
    complex_model = not G._real_model and (is_complex(G) or G.real_linear)
    models, (data,) = spaces([G], np.dtype(complex if complex_model else float))
    A = RealMatrix(G, models, data) if G.real_linear else G
    return Derived("null_space", _projector(A, cut), models, models, G.real_linear)


def _projector(A: Operator, rtol: float | None) -> Operator:
    rows, columns = A.shape
    identity = Identity(A.model_shape)
    workspace, system, _ = Gaussian(A).system()
    factors = workspace.factorise(system, "covariance", LONG)
    if isinstance(factors, Transform):
        (power,) = factors.spectra
        unseen = power <= (rtol or sizes.ROUNDING * A._roundoff) ** 2 * power.max()
        return factors.multiplier(1.0 * unseen)
    if not sizes.is_small(rows, columns, sizes.LONG):
        damping = None if rtol is None else rtol * A.norm() * identity
        return identity - posterior_of(Gaussian(A, damping)).gain @ A
    _, s, Vh = thin_svd(dense(A))
    seen = s > (rtol or rank_tolerance(A.shape, A._roundoff)) * s[0]
    # Where the null space is known itself, it need not be had as a difference.
    vectors = Vh[~seen] if rows >= columns else Vh[seen]
    projector = Matrix(vectors).gram if len(vectors) else 0 * identity
    return projector if rows >= columns else identity - projector
