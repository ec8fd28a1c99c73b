"""Problems that come as a matrix or as points, each against the tool that is made for it."""

import sys
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import inverseops as iv

from .measure import relative_error
from .race import Contest, Finish, excess, finish, loosest, print_contests
from .surveys import crossing_rays

TOLERANCES = 10.0 ** -np.arange(0, 12, 0.25)


def lasso() -> Iterator[Contest]:
    import skglm
    from sklearn.linear_model import LassoCV

    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((1000, 5000)), np.zeros(5000)
    truth[rng.choice(5000, 100, replace=False)] = rng.standard_normal(100)
    d, by_columns = A @ truth + rng.standard_normal(1000), np.asfortranarray(A)
    largest = 2 * np.abs(d @ A).max()  # from this mu on, the model is zero

    def theirs(mu: float, tol: float) -> np.ndarray:
        return skglm.Lasso(mu / 2000, tol=tol, fit_intercept=False).fit(by_columns, d).coef_

    for share in (20, 100):
        error_of = excess(A, d, mu := largest / share, iv.L1())
        yield Contest(
            f"lasso, dense 1000 × 5000, at 1/{share} of the largest mu",
            "skglm",
            partial(loosest, partial(theirs, mu), TOLERANCES, error_of),
            lambda mu=mu: iv.invert(A, d, mu=mu, penalty=iv.L1()).model,
            error_of,
            1,
        )
    error_of = partial(relative_error, truth=truth)
    yield Contest(
        "the same with automatic mu; errors from the true model",
        "scikit-learn LassoCV",
        partial(finish, lambda: LassoCV(fit_intercept=False).fit(by_columns, d).coef_, error_of),
        lambda: iv.invert(A, d, penalty=iv.L1()).model,
        error_of,
        2,
    )


def non_negative() -> Iterator[Contest]:
    """A spectrum of relaxation times from a decay curve."""
    times, rates = np.linspace(0.001, 2, 2000), np.geomspace(0.3, 300, 128)
    A = np.exp(-np.outer(times, rates))
    truth = sum(np.exp(-(np.log(rates / peak) ** 2) / 0.2) for peak in (2, 30))
    d = A @ truth + 0.02 * np.random.default_rng(0).standard_normal(2000)
    least = scipy.optimize.nnls(A, d)[1] ** 2

    def error_of(model: np.ndarray) -> float:
        return abs(np.sum((A @ model - d) ** 2) / least - 1)

    yield Contest(
        "non-negative least squares, 2000 × 128, ill-conditioned",
        "SciPy nnls",
        partial(finish, lambda: scipy.optimize.nnls(A, d)[0], error_of),
        lambda: iv.invert(A, d, mu=0, bounds=(0, None)).model,
        error_of,
        0.8,
    )


def unmixing() -> Iterator[Contest]:
    """Shares that sum to one. SciPy is given that as one very heavy row."""
    rng = np.random.default_rng(0)
    for bands, members, pixels in (50, 4, 500), (200, 12, 5000):
        E = rng.random((bands, members))
        Y = E @ rng.dirichlet(np.full(members, 0.5), pixels).T + rng.normal(
            0, 0.01, (bands, pixels)
        )

        def theirs(E: np.ndarray = E, Y: np.ndarray = Y) -> np.ndarray:
            tall, data = (np.pad(v, [(0, 1), (0, 0)], constant_values=1e5) for v in (E, Y))
            return np.transpose([scipy.optimize.nnls(tall, y)[0] for y in data.T])

        def ours(E: np.ndarray = E, Y: np.ndarray = Y) -> np.ndarray:
            whole = iv.Constraint(np.ones(E.shape[1]), 1, 1)
            return iv.invert(E, Y, mu=0, bounds=(0, None), constraints=whole).model

        error_of = partial(relative_error, truth=theirs())
        work, peer = f"unmixing {pixels:,} pixels into {members} shares", "a loop over SciPy nnls"
        yield Contest(work, peer, partial(finish, theirs, error_of), ours, error_of, 1)


def ridge() -> Iterator[Contest]:
    from sklearn.linear_model import Ridge

    rng = np.random.default_rng(0)
    A, d = rng.standard_normal((500, 100)), rng.standard_normal((500, 1000))
    exact = np.linalg.lstsq(np.vstack([A, np.eye(100)]), np.pad(d, ((0, 100), (0, 0))))[0]
    error_of = partial(relative_error, truth=exact)
    yield Contest(
        "ridge, 500 × 100, 1,000 data sets",
        "scikit-learn Ridge",
        partial(finish, lambda: Ridge(1.0, fit_intercept=False).fit(A, d).coef_.T, error_of),
        lambda: iv.invert(A, d, mu=1.0).model,
        error_of,
        0.7,
    )


def tiny() -> Iterator[Contest]:
    rng = np.random.default_rng(0)
    A, d = rng.standard_normal((50, 20)), rng.standard_normal(50)
    error_of = partial(relative_error, truth=np.linalg.pinv(A) @ d)
    yield Contest(
        "least squares, 50 × 20",
        "NumPy lstsq",
        partial(finish, lambda: np.linalg.lstsq(A, d)[0], error_of),
        lambda: iv.invert(A, d, mu=0).model,
        error_of,
        0.4,
    )


def dense() -> Iterator[Contest]:
    """A blur, whose spectrum dies quickly, and a random matrix, whose spectrum does not."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 2500)
    matrices = {
        "a blur": np.exp(-np.abs(t - t[:, None]) / 0.02),
        "random": rng.standard_normal((2500, 2500)),
    }
    for name, A in matrices.items():
        d = A @ (np.sin(9 * t) + (t > 0.6))
        d += 0.01 * d.std() * rng.standard_normal(2500)

        def error_of(fit: iv.Result, A: np.ndarray = A, d: np.ndarray = d) -> float:
            exact = np.linalg.solve(A.T @ A + fit.mu * np.eye(len(A)), d @ A)
            return relative_error(fit.model, exact)

        yield Contest(
            f"dense 2500², {name}, automatic mu",
            "one NumPy SVD",
            partial(finish, partial(np.linalg.svd, A), lambda _: 0.0),
            partial(iv.invert, A, d),
            error_of,
            1,
        )


def tomography() -> Iterator[Contest]:
    shape, mu = (100, 100), 10.0
    A, W = crossing_rays(shape, 10_000).to_sparse(), iv.Gradient(shape).to_sparse()
    x, y = np.indices(shape) / 100
    d = A @ (1 + np.sin(9 * x) * np.cos(7 * y)).ravel()
    d += 0.3 * np.random.default_rng(0).standard_normal(d.size)

    def theirs(tol: float) -> np.ndarray:
        stacked, right = scipy.sparse.vstack([A, mu**0.5 * W], "csr"), np.pad(d, (0, W.shape[0]))
        return scipy.sparse.linalg.lsmr(stacked, right, atol=tol, btol=tol)[0]

    error_of = partial(relative_error, truth=theirs(1e-14))
    yield Contest(
        "smoothed tomography, sparse matrix, 10⁴ cells and rays",
        "SciPy lsmr",
        partial(loosest, theirs, TOLERANCES, error_of),
        lambda: iv.invert(A, d, mu=mu, penalty=iv.L2(iv.Gradient(shape))).model,
        error_of,
        2,
    )


def kriging() -> Iterator[Contest]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    rng, shape, sigma = np.random.default_rng(0), (128, 128), 0.1
    cells = np.indices(shape).reshape(2, -1).T.astype(float)
    seen = np.isin(np.arange(len(cells)), rng.choice(len(cells), 2000, replace=False))
    d = np.sin(cells[seen, 0] / 9) * np.cos(cells[seen, 1] / 13) + sigma * rng.normal(size=2000)

    def theirs() -> Any:
        process = GaussianProcessRegressor(kernels.Matern(15), alpha=sigma**2, optimizer=None)
        return process.fit(cells[seen], d).predict(cells, return_std=True)

    def ours() -> Any:
        prior = iv.Prior(iv.MaternCovariance(iv.Grid(shape), 1, 15, 1.5))
        fit = iv.invert(iv.Sampling(shape, seen.reshape(shape)), d, sigma=sigma, penalty=prior)
        return fit.model, iv.appraise(fit).std()

    exact = cache(theirs)

    def error_of(found: Any) -> float:
        return max(map(relative_error, found, exact()))

    def peer() -> Finish:
        return finish(theirs, error_of)

    yield Contest("kriging with std, 2,000 points on 128²", "scikit-learn", peer, ours, error_of, 2)


CONTESTS = lasso, non_negative, unmixing, ridge, tiny, dense, tomography, kriging

if __name__ == "__main__":
    print_contests("Matrices", CONTESTS, sys.argv[1:])
