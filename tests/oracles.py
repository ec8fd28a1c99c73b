"""Problems with answers from dense algebra and CVXPY, and operators that declare nothing."""

import numpy as np

import inverseops as iv

DTYPES = [np.float64, np.complex128, np.float32, np.complex64]


def bare(A):
    """A behind two functions, so that a solver can use nothing else."""
    return iv.FunctionOperator(
        lambda m: A @ m, lambda d: A.conj().T @ d, A.shape[1], A.shape[0], A.dtype
    )


def random_array(seed, shape, dtype=float):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def random_problem(rows, columns, dtype=float, seed=0):
    """A and noisy data from a blocky, sparse model."""
    A = random_array(seed, (rows, columns), dtype)
    model = np.zeros(columns)
    model[columns // 5 : columns // 3], model[-3] = 1.0, -0.7
    return A, (A @ model + 0.1 * random_array(seed + 1, rows, dtype)).astype(dtype)


def differences(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def damped(A, d, mu, W=None):
    W = np.eye(A.shape[1]) if W is None else W
    system = np.vstack([A.astype(np.result_type(A, float)), np.sqrt(mu) * W])
    return np.linalg.lstsq(system, np.append(d, np.zeros(len(W))), rcond=None)[0]


def error(value, truth):
    return np.linalg.norm(np.ravel(value) - np.ravel(truth)) / np.linalg.norm(truth)


def cvxpy_minimum(objective, size, is_complex=False, constraints=lambda m: []):
    """The least value of ``objective(m)``, and where it lies."""
    import cvxpy

    m = cvxpy.Variable(size, complex=is_complex)
    problem = cvxpy.Problem(cvxpy.Minimize(objective(m)), constraints(m))
    problem.solve("CLARABEL")
    return problem.value, m.value
