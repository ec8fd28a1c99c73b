"""Random problems from outside the gallery: any operator, with any kind of truth."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

import inverseops as iv

TRUTHS = ("smooth", "rough", "blocky", "sparse", "photograph")


@dataclass
class Case:
    label: str
    grid: iv.Grid
    G: iv.Operator
    truth: np.ndarray
    sigma: float
    noise: np.ndarray  # white, of unit variance
    smoothing: bool  # whether its user would choose L2(Gradient) over L2()

    def data(self, correlation: float = 0.0) -> np.ndarray:
        """With errors that follow each other along the data's last axis."""
        first = (
            self.noise[..., :1]
            * correlation
            * (1 - np.sqrt(1 - correlation**2))
            / (correlation or 1)
        )
        gain = [np.sqrt(1 - correlation**2)], [1, -correlation]
        return (
            self.G @ self.truth + self.sigma * scipy.signal.lfilter(*gain, self.noise, zi=first)[0]
        )

    @property
    def W(self) -> iv.Operator:
        return iv.Gradient(self.grid.shape) if self.smoothing else iv.Identity(self.grid.shape)


def _truth(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    side, white = shape[0], rng.normal(size=shape)
    if kind == "smooth":
        return scipy.ndimage.gaussian_filter(white, side * rng.uniform(0.04, 0.15))
    if kind == "rough":
        if white.size > 2000:  # This has the spectrum of the exponential covariance.
            k2 = sum(np.ix_(*(np.linspace(0, np.pi, n, endpoint=False) ** 2 for n in shape)))
            power = (k2 + (side * rng.uniform(0.1, 0.5)) ** -2) ** (-(len(shape) + 1) / 2)
            return scipy.fft.idctn(white * power**0.5)
        r = np.linalg.norm((x := iv.Grid(shape).points)[:, None] - x, axis=-1)
        root = np.linalg.cholesky(np.exp(-r / (side * rng.uniform(0.1, 0.5))))
        return (root @ white.ravel()).reshape(shape)
    if kind == "sparse":
        return white * (rng.permutation(white.size) < rng.integers(3, 13)).reshape(shape)
    if kind == "blocky":
        model = np.zeros(shape)
        for _ in range(rng.integers(2, 6)):
            corner, size = (
                rng.integers(side * 3 // 4, size=len(shape)),
                rng.integers(side // 6, side // 2, len(shape)),
            )
            model[tuple(map(slice, corner, corner + size))] += rng.choice([-1, 1]) * rng.uniform(
                0.5, 2
            )
        return model
    from skimage import data

    picture, step = rng.choice([data.camera, data.coins, data.moon])() / 255, rng.integers(2, 4)
    picture = scipy.ndimage.uniform_filter(picture, step)[::step, ::step]
    while side >= min(picture.shape):
        picture = scipy.ndimage.zoom(picture, 2)
    top, left = (rng.integers(n - side) for n in picture.shape)
    return (
        picture[top : top + side, left : left + side]
        if len(shape) > 1
        else picture[top, left : left + side]
    )


def _operator(grid: iv.Grid, rng: np.random.Generator) -> tuple[str, iv.Operator]:
    n, side = grid.size, grid.shape[0]
    count = int(n * rng.uniform(0.4, 1.5))
    points = (
        np.sort(rng.uniform(0, side, (count, grid.ndim)), axis=0)
        if grid.ndim == 1
        else rng.uniform(0, side, (count, 2))
    )
    kinds = [
        "blur",
        "points",
        "random",
        *(["integral", "potential"], ["crosshole", "CT"])[grid.ndim - 1],
    ]
    kind = rng.choice(kinds).item()
    if kind == "blur":
        return kind, iv.GaussianKernel(grid, alpha=0.5 / rng.uniform(0.7, 1 + side / 30) ** 2)
    if kind == "points":
        return kind, iv.Interpolation(grid, points)
    if kind == "random":
        decay = (
            np.geomspace(1, 10 ** -rng.uniform(0.5, 3), n)[:, None] * iv.DCT(grid.shape).to_dense()
        )
        return kind, iv.Matrix(rng.normal(size=(count, n)) @ decay) @ iv.Reshape(grid.shape, n)
    if kind == "integral":
        return kind, iv.Integration(grid, points)
    if kind == "potential":
        depth = side * rng.uniform(0.02, 0.08)
        return kind, iv.Fredholm(lambda r, x: depth / ((r - x) ** 2 + depth**2), grid, points)
    if kind == "CT":
        angles = np.linspace(0, np.pi, rng.integers(8, 24), endpoint=False)
        return kind, iv.StraightRays.parallel_beam(grid, angles, side)
    ends = (np.linspace((x, 0), (x, side), rng.integers(12, 22)) for x in (0, side))
    return kind, iv.StraightRays.all_pairs(grid, *ends)


def draw(seed: int, truths: tuple[str, ...] = TRUTHS) -> Case:
    rng = np.random.default_rng(seed)
    grid = iv.Grid(
        int(rng.integers(80, 160)) if rng.random() < 0.5 else (int(rng.integers(13, 18)),) * 2
    )
    return _case(grid, *_operator(grid, rng), truths, rng)


def band_pass(seed: int) -> Case:
    """A wavelet that sees neither the lowest frequencies nor the highest."""
    rng = np.random.default_rng(seed)
    grid, period = iv.Grid(int(rng.integers(200, 500))), rng.uniform(6, 20)
    t = np.pi * np.arange(-int(2 * period), int(2 * period) + 1) / period
    name, wavelet = [
        ("Ricker", (1 - 2 * t**2) * np.exp(-(t**2))),
        ("Gabor", np.sin(2 * t) * np.exp(-(t**2) / 4)),
        ("Gaussian's slope", t * np.exp(-(t**2))),
    ][rng.integers(3)]
    case = _case(grid, name, iv.Convolution(grid.shape, wavelet), TRUTHS, rng)
    case.smoothing = case.smoothing and rng.random() < 0.5
    return case


def large(seed: int) -> Case:
    """A map or an image of 10⁴ to 10⁵ cells."""
    rng = np.random.default_rng(seed)
    side = int(100 * 10 ** (rng.random() ** 2 / 2))
    grid, kind = iv.Grid((side, side)), rng.choice(["points", "tracks", "clouds", "blur"]).item()
    count = int(grid.size * rng.uniform(0.03, 0.5))
    if kind == "points":
        G: iv.Operator = iv.Interpolation(grid, rng.uniform(0, side, (count, 2)))
    elif kind == "tracks":
        ends = rng.uniform(0, side, (2, count // side + 8, 2))
        G = iv.Interpolation(grid, np.linspace(*ends, side, axis=1).reshape(-1, 2))
    elif kind == "clouds":
        cloud = scipy.ndimage.gaussian_filter(rng.normal(size=grid.shape), side / 40)
        G = iv.Sampling(grid.shape, cloud < np.quantile(cloud, rng.uniform(0.5, 0.9)))
    else:
        G = iv.Convolution(grid.shape, np.outer(*[np.hanning(rng.choice([5, 7, 9]))] * 2))
    case = _case(grid, kind, G, ("smooth", "rough", "blocky", "photograph"), rng)
    case.smoothing = True
    return case


def _case(
    grid: iv.Grid, name: str, G: iv.Operator, truths: tuple[str, ...], rng: np.random.Generator
) -> Case:
    kind = rng.choice(truths).item()
    truth = _truth(kind, grid.shape, rng) * 10 ** rng.uniform(-3, 3)
    sigma = float(np.std(G @ truth) * 10 ** rng.uniform(-2.5, -0.8))
    smoothing = kind != "sparse" and rng.random() < 0.7
    label = f"{kind}, {name}, {G.shape[0]}×{grid.shape}"
    return Case(label, grid, G, truth, sigma, rng.normal(size=G.data_shape), smoothing)
