"""The solver functions. Each minimises

J(m) = misfit((G m − d) / sigma) + mu · penalty(m − reference),   lower ≤ m ≤ upper.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias, Unpack

from numpy.typing import ArrayLike

from ..core._operator import is_nonlinear
from ..objective._losses import L1, L2
from ..objective._terms import Term
from . import _abilities as solvers
from ._options import Options, takes_options
from ._pipeline import solve
from ._result import Result

# A term may also be an operator of PyProximal's.
Terms: TypeAlias = Term | Mapping[Any, Term] | Any
Mu: TypeAlias = float | str | Mapping[Any, float | str] | ArrayLike | None

_SQUARES, _SPARSE = L2(), L1()


def _run(
    solver: solvers.Solver, G: Any, d: Any, mu: Mu, misfit: Any, penalty: Any, options: Options
) -> Result:
    """None stands for a default term. A default penalty is switched off without a warning."""
    if penalty is None:
        penalty = _SPARSE if solver.name in ("fista", "irls", "admm") else _SQUARES
    if mu is None and solver.default_mu == 0 and (penalty is _SPARSE or penalty is _SQUARES):
        mu = 0.0
    return solve(solver, G, d, mu, _SQUARES if misfit is None else misfit, penalty, options)


@takes_options
def invert(
    G: Any,
    d: Any,
    *,
    mu: Mu = None,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SQUARES,
    **options: Unpack[Options],
) -> Result:
    """Minimise misfit((G m − d) / sigma) + mu · penalty(m − reference), choosing mu and the method.

    ``Result.method`` names the route that was taken.

    Parameters
    ----------
    G : operator, matrix, or a SciPy or PyLops operator
    d : array
        With a further last axis, a batch: one problem for each column.
    mu : float, "auto", "discrepancy", "evidence", "gcv" or "lcurve"
        The default is "auto", or 1 with a `Prior`. For plain least squares, use 0.
    misfit, penalty : term
        Where G is a stack with named blocks, these, ``d``, ``sigma``, ``mu``, ``bounds``,
        ``reference`` and ``start`` may each be a dict. A model block that is left out is free.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> fit = iv.invert(np.eye(2), [3, 4], sigma=0.5**0.5, mu="discrepancy")
    >>> round(fit.mu, 6), round(fit.chi2, 6)
    (0.5, 1.0)
    """
    return _run(solvers.INVERT, G, d, mu, misfit, penalty, options)


@takes_options
def cgls(
    G: Any,
    d: Any,
    *,
    mu: Mu = 0.0,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SQUARES,
    **options: Unpack[Options],
) -> Result:
    """Minimise ‖(G m − d) / sigma‖² + mu · ‖m − reference‖² by conjugate gradients.

    Where many models fit equally well, it gives the one nearest to the reference.

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Hestenes and Stiefel (1952), Methods of conjugate gradients for solving linear systems.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.cgls([[1, -1], [2, -1], [1, 1]], [-1, 0, 2.5]).model.round(4)
    array([0.8214, 1.7143])
    """
    return _run(solvers.CGLS, G, d, mu, misfit, penalty, options)


@takes_options
def steepest_descent(
    G: Any,
    d: Any,
    *,
    mu: Mu = 0.0,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SQUARES,
    **options: Unpack[Options],
) -> Result:
    """Minimise what `cgls` does, by exact steps down the gradient. It is much slower.

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Cauchy (1847), Méthode générale pour la résolution des systèmes d'équations simultanées.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.steepest_descent([[1.0]], [2], mu=1, start=10).model.round(6)
    array([1.])
    """
    return _run(solvers.DESCENT, G, d, mu, misfit, penalty, options)


@takes_options
def tikhonov(
    G: Any,
    d: Any,
    *,
    mu: Mu = None,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SQUARES,
    **options: Unpack[Options],
) -> Result:
    """Minimise ‖(G m − d) / sigma‖² + mu · penalty(m − reference), for `L2` terms or a `Prior`.

    It runs preconditioned CGLS on the augmented system [G/σ; √mu·W]. A small or sparse matrix is
    factored instead, and a problem that is diagonal in the DFT or DCT basis is solved by division.
    ``mu`` defaults to "auto", or to 1 with a `Prior`.

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Hansen (1998), Rank-Deficient and Discrete Ill-Posed Problems, chapter 5.

    Examples
    --------
    >>> import inverseops as iv
    >>> ends = iv.Sampling(5, [0, 4])
    >>> iv.tikhonov(ends, [0, 6], mu=1, penalty=iv.L2(iv.FirstDerivative(5))).model.round(6)
    array([1., 2., 3., 4., 5.])
    """
    return _run(solvers.TIKHONOV, G, d, mu, misfit, penalty, options)


@takes_options
def fista(
    G: Any,
    d: Any,
    *,
    mu: Mu = None,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SPARSE,
    **options: Unpack[Options],
) -> Result:
    """Minimise smooth terms + mu · Σ|m − reference|, within bounds, by accelerated proximal steps.

    It finds its own step and restarts its momentum. The smooth terms are `L2`, `Huber` and
    `Cauchy`, of any W. ``Result.gap`` is the duality gap, and ``mu`` defaults to "auto".

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.fista(iv.Diagonal([1, 10]), [1, 10], mu=1).model.round(6)
    array([0.5  , 0.995])
    """
    return _run(solvers.FISTA, G, d, mu, misfit, penalty, options)


@takes_options
def irls(
    G: Any,
    d: Any,
    *,
    mu: Mu = None,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SPARSE,
    **options: Unpack[Options],
) -> Result:
    """Minimise any misfit + mu · any penalty, by reweighting around warm-started CGLS.

    ``mu`` defaults to 0, or to 1 with a `Prior`. Under a robust misfit, ``Result.data_weights``
    shows which data were distrusted.

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Scales, Gersztenkorn and Treitel (1988), Fast lp solution of large, sparse, linear systems.

    Examples
    --------
    >>> import numpy as np, inverseops as iv
    >>> iv.irls(np.ones((5, 1)), [1, 2, 3, 4, 100], misfit=iv.L1()).model.round(4)
    array([3.])
    """
    return _run(solvers.IRLS, G, d, mu, misfit, penalty, options)


@takes_options
def admm(
    G: Any,
    d: Any,
    *,
    mu: Mu = None,
    misfit: Terms = _SQUARES,
    penalty: Terms | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise any convex misfit + mu · penalty within bounds, with no smoothing of `L1` or `TV`.

    It tunes its own step parameters. The default penalty is ``L1()``. ``mu`` defaults to "auto"
    if a penalty is given (1 with a `Prior`), and otherwise to 0.

    Parameters
    ----------
    G, d, mu, misfit, penalty
        As in `invert`.

    Returns
    -------
    Result

    References
    ----------
    Boyd et al. (2011), Distributed optimization and statistical learning via the ADMM.

    Examples
    --------
    >>> import inverseops as iv
    >>> iv.admm(iv.Identity(4), [0, 0, 4, 4], mu=2, penalty=iv.TV()).model.round(4)
    array([0.5, 0.5, 3.5, 3.5])
    """
    mu = 0.0 if mu is None and penalty is None else mu
    return _run(solvers.ADMM, G, d, mu, misfit, penalty, options)


def gauss_newton(
    F: Any,
    d: Any,
    *,
    mu: Any = None,
    misfit: Terms = _SQUARES,
    penalty: Terms = _SQUARES,
    **options: Any,
) -> Result:
    """Minimise misfit((F(m) − d) / sigma) + mu · penalty(m − reference) for a nonlinear F.

    Each step solves the linearised problem, so the penalty acts on the model and not on the step.
    A step is shortened until J falls, or damped if mu is 0. Where F raises or returns NaN, the step
    is shortened too. A rule lowers mu by stages, and ends at its choice for the last linearisation.

    Parameters
    ----------
    F : NonlinearOperator
        A linear operator goes straight to `invert`.
    d : array
    mu : float or a rule
        As for `invert`, so the default is "auto". For a plain curve fit, use 0.
    misfit, penalty : term

    Other Parameters
    ----------------
    start, reference : float or array
        One is needed. The iteration begins at ``start``, or else at ``reference``, and finds a
        local minimum. The model is complex only if that is.
    rtol : float, optional
        The fit has converged when the linearised problem can lower J by no more than this share.
        The default is 1e-6 for quadratic terms, 1e-4 for others, and 0.05 with `BentRays`.
    max_iterations : int, optional
        Of Gauss-Newton steps. The default is 200, or 1,000 if mu is 0.
    max_seconds : float, optional
        After this long, the best model so far is returned, not converged.
    callback : callable, optional
        Gets a `State` after each step, and may return True to stop.
    check_adjoint : bool
        Whether to Taylor-test and dot-test a Jacobian that this library did not write.
    **options
        ``sigma``, ``bounds`` and the rest, as for `invert`.

    Returns
    -------
    Result
        `appraise` describes the problem linearised at its model.

    References
    ----------
    Constable, Parker and Constable (1987), Occam's inversion.
    Moré (1978), The Levenberg-Marquardt algorithm: implementation and theory.

    Examples
    --------
    >>> import inverseops as iv
    >>> F = iv.Matrix([[1], [2]]) @ iv.Exp(1)
    >>> iv.gauss_newton(F, [3, 6], mu=0, start=0).model.round(6)  # log 3
    array([1.098612])
    """
    if callable(F) and not (is_nonlinear(F) or hasattr(F, "matvec")):
        raise TypeError(
            "F is a plain function. Give it a Jacobian with NonlinearOperator(forward, "
            "jacobian, model_shape, data_shape), or use from_jax or from_torch."
        )
    return invert(F, d, mu=mu, misfit=misfit, penalty=penalty, **options)
