"""A whole map of error bars for 256² cells and 50,000 rays, against the cost of one solve."""

import numpy as np

import inverseops as iv

from .measure import best_time, duration, in_fresh_process, print_table, timed, verdict

SIDE, RAYS, CHECKED_CELLS, SIGMA = 256, 50_000, 30, 1.0
PENALTIES = {
    "smoothing": (iv.Gradient((SIDE, SIDE)), 300.0),
    "damping": (iv.Identity((SIDE, SIDE)), 100.0),
}


def survey() -> tuple[iv.Operator, np.ndarray]:
    """Rays between random points on two different sides of a square, and their noisy times."""
    rng = np.random.default_rng(0)
    first = rng.integers(4, size=RAYS)
    sides = np.stack([first, (first + rng.integers(1, 4, RAYS)) % 4])
    corners = SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    ends = corners[sides] + rng.random((2, RAYS, 1)) * (corners[sides + 1] - corners[sides])
    G = iv.StraightRays(iv.Grid((SIDE, SIDE)), *ends)
    x, y = np.indices(G.model_shape) / SIDE
    return G, G @ (np.sin(9 * x) * np.cos(7 * y)) + SIGMA * rng.standard_normal(RAYS)


def measure(name: str) -> dict[str, float]:
    (G, d), (W, mu) = survey(), PENALTIES[name]

    def solve() -> iv.Result:
        return iv.tikhonov(G, d, sigma=SIGMA, penalty=iv.L2(W), mu=mu, progress=False)

    one_solve, fit = best_time(solve), solve()
    a = iv.appraise(fit, progress=False)
    seconds, (std, errors) = timed(lambda: a.std(return_error=True))

    cells = np.random.default_rng(1).choice(std.size, CHECKED_CELLS, replace=False)
    exact = exact_std(G, W, mu, cells)
    misses = std.ravel()[cells] / exact - 1
    return {
        "solve": one_solve,
        "map": seconds,
        "actual": float(np.sqrt(np.mean(misses**2))),
        "reported": float(np.sqrt(np.mean((errors.ravel()[cells] / exact) ** 2))),
    }


def exact_std(G: iv.Operator, W: iv.Operator, mu: float, cells: np.ndarray) -> np.ndarray:
    """From a solve with SciPy's conjugate gradients for each cell."""
    from scipy.sparse.linalg import cg

    H, variances = G.gram / SIGMA**2 + mu * W.gram, []
    for cell in cells:
        column, failed = cg(
            H, np.eye(1, G.shape[1], cell)[0], rtol=1e-3
        )  # the variance errs by its square
        assert not failed
        variances.append(column[cell])
    return np.sqrt(variances)


def row(name: str) -> list[str]:
    found, memory = in_fresh_process(measure, name)
    solves, honesty = found["map"] / found["solve"], found["reported"] / found["actual"]
    return [
        name,
        duration(found["solve"]),
        f"{duration(found['map'])} ({verdict(found['map'] < 20)})",
        f"{solves:.0f}",
        f"{found['actual']:.1%} ({verdict(found['actual'] <= 0.025)})",
        f"{honesty:.2f} ({verdict(0.5 <= honesty <= 2)})",
        f"{memory / 1e9:.2f} GB ({verdict(memory < 2e9)})",
    ]


def main() -> None:
    header = ["penalty", "one solve", "std map (< 20 s)", "in solves", "rms error (≤ 2.5%)"]
    header += ["reported / actual error (½ to 2)", "peak memory (< 2 GB)"]
    print_table(f"Error bars for {SIDE}² cells and {RAYS:,} rays", header, map(row, PENALTIES))


if __name__ == "__main__":
    main()
