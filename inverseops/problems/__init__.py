"""A gallery of inverse problems with known answers, for learning, tests and benchmarks.

Every function returns a `Problem`, and takes these keywords where it has noisy data:

noise : float
    The standard deviation of the Gaussian noise over the rms of the exact data; 0 for none.
rng : int or numpy.random.Generator
    The source of randomness. By default a problem is the same every time.

Examples
--------
>>> from inverseops import problems
>>> problem = problems.shaw(n=32, noise=0.01)
>>> problem.operator.shape, problem.data.shape
((32, 32), (32,))
"""

from ._imaging import ct, deblurring, wavelet_deblurring
from ._kernels import baart, gravity, heat, phillips, second_derivative, shaw
from ._problem import Problem
from ._seismic import avo, migration, radon, sparse_deconvolution
from ._textbook import (
    crosshole,
    earth_density,
    fourier_reconstruction,
    gaussian_kernel,
    mixed_determined,
    three_lines,
)

__all__ = [
    "Problem",
    "avo",
    "baart",
    "crosshole",
    "ct",
    "deblurring",
    "earth_density",
    "fourier_reconstruction",
    "gaussian_kernel",
    "gravity",
    "heat",
    "migration",
    "mixed_determined",
    "phillips",
    "radon",
    "second_derivative",
    "shaw",
    "sparse_deconvolution",
    "three_lines",
    "wavelet_deblurring",
]
