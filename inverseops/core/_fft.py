"""Every FFT and DCT in the library, threaded when the array is large enough to gain."""

from collections.abc import Callable, Sequence
from typing import Any

import scipy.fft

from ._arrays import Array
from ._threads import threads_for

_WORK_PER_SAMPLE = 8


def fast_length(minimum: int, real: bool = True) -> int:
    """The smallest length of at least ``minimum`` that transforms quickly."""
    return int(scipy.fft.next_fast_len(minimum, real) or minimum)


def _threaded(one_axis: Any, many_axes: Any) -> Callable[..., Array]:
    def transform(
        values: Array,
        axes: Sequence[int],
        lengths: Sequence[int] | None = None,
        norm: str = "ortho",
        overwrite: bool = False,
    ) -> Array:
        workers = threads_for(_WORK_PER_SAMPLE * values.size)
        options = {"norm": norm, "overwrite_x": overwrite, "workers": workers}
        if len(axes) == 1:  # SciPy's one-axis functions have far less overhead
            length = None if lengths is None else lengths[0]
            return one_axis(values, n=length, axis=axes[0], **options)
        return many_axes(values, s=lengths, axes=axes, **options)

    return transform


fft = _threaded(scipy.fft.fft, scipy.fft.fftn)
ifft = _threaded(scipy.fft.ifft, scipy.fft.ifftn)
rfft = _threaded(scipy.fft.rfft, scipy.fft.rfftn)
irfft = _threaded(scipy.fft.irfft, scipy.fft.irfftn)
dct = _threaded(scipy.fft.dct, scipy.fft.dctn)
idct = _threaded(scipy.fft.idct, scipy.fft.idctn)
