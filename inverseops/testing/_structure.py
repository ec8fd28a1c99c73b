"""Checking each piece of declared structure against the plain products."""

import functools
from collections.abc import Callable

import numpy as np

from ..core import _fft
from ..core._arrays import Array, is_complex, length, random_normal
from ..core._operator import Basis
from ._trial import Trial

_TRANSFORMS: dict[Basis, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "identity": (lambda values, axes: values, lambda values, axes: values),
    "dft": (_fft.fft, _fft.ifft),
    "dct": (_fft.dct, _fft.idct),
}
_POWER_STEPS = 15  # bring the estimate within a few percent of the norm


def _adjoint_operator(trial: Trial) -> None:
    G = trial.G
    data = random_normal(trial.rng, G.data_shape, complex)
    trial.require_close(G.H._push(data), G._pull(data), ".H differs from _rmatvec")


def _real_sides(trial: Trial) -> None:
    G, model = trial.G, trial.model()
    result = G._push(model)
    if G._real_model:
        expected = G._push(model.real.copy())
        trial.require_close(result, expected, "it takes real models, yet uses an imaginary part")
    if G._real_data:
        trial.require(not is_complex(result), "it declares real data and returns complex ones.")


def _gram_form(trial: Trial) -> None:
    G, model = trial.G, trial.model()
    expected = G._pull(G._push(model))
    gram = G.gram
    trial.require(
        gram.model_shape == G.model_shape, f"its _gram_form takes shape {gram.model_shape}."
    )
    trial.require_close(gram._push(model), expected, "its _gram_form is not GᴴG", power=2)
    if G._isometry:
        trial.require_close(model, expected, "it is declared an isometry, but GᴴG is not I", 2)


def _norm_bound(trial: Trial) -> None:
    G, bound = trial.G, trial.G._norm_bound()
    if bound is None:
        return
    model = trial.model()
    for _ in range(_POWER_STEPS):
        image = G._push(model)
        reached = length(image) / length(model)
        trial.require(
            reached <= bound * (1 + trial.tolerance),
            f"its _norm_bound is {bound:.6g}, but its norm is at least {reached:.6g}.",
        )
        model = G._pull(image / (length(image) or 1))
        if not model.any():
            return


def _sparse_form(trial: Trial) -> None:
    G, matrix = trial.G, trial.G._sparse_form()
    if matrix is None:
        return
    trial.require(
        matrix.shape == G.shape, f"its _sparse_form has shape {matrix.shape}, not {G.shape}."
    )
    model = trial.model(float if G.real_linear else complex)
    product = np.reshape(matrix @ model.ravel(), G.data_shape)
    trial.require_close(product, G._push(model), "its _sparse_form is another matrix")


def _spectra(trial: Trial, basis: Basis) -> None:
    G, model = trial.G, trial.model()
    analyse, synthesise = _TRANSFORMS[basis]
    axes = range(model.ndim)
    image = G._push(model)
    if getattr(G, "_analysis_basis", None) == basis:
        centered = getattr(G, "_centered", False)
        wanted = analyse(np.fft.ifftshift(model) if centered else model, axes)
        wanted = np.fft.fftshift(wanted) if centered else wanted
        trial.require_close(image, wanted, f"it is not the {basis} transform")
    for name, power, expected in (
        ("_diagonal_form", 1, image),
        ("_gram_spectrum", 2, G._pull(image)),
    ):
        spectrum = _declared_spectrum(trial, name, basis)
        if spectrum is not None:
            product = synthesise(spectrum * analyse(model, axes), axes)
            trial.require_close(product, expected, f"its {name}({basis!r}) is not exact", power)
    rough = _declared_spectrum(trial, "_approximate_gram_spectrum", basis)
    if rough is not None:
        trial.require(
            not is_complex(rough) and rough.min() >= -trial.tolerance * rough.max(),
            f"its _approximate_gram_spectrum({basis!r}) must be real and not negative.",
        )


def _declared_spectrum(trial: Trial, name: str, basis: Basis) -> Array | None:
    spectrum, shape = getattr(trial.G, name)(basis), trial.G.model_shape
    if spectrum is not None:
        trial.require(
            spectrum.ndim == len(shape)
            and all(n in (1, size) for n, size in zip(spectrum.shape, shape, strict=True)),
            f"its {name}({basis!r}) has shape {spectrum.shape}, which does not fit {shape}.",
        )
    return spectrum


STRUCTURE_CHECKS: tuple[Callable[[Trial], None], ...] = (
    _adjoint_operator,
    _real_sides,
    _gram_form,
    _norm_bound,
    _sparse_form,
    *(functools.partial(_spectra, basis=basis) for basis in _TRANSFORMS),
)
