"""Results in netCDF-4 files."""

import io
import json
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ..core._extras import require_extra
from ..inversion._result import Result
from ._dataset import VERSION, from_xarray, to_xarray

_RENAMED = "inverseops_names"


def save(result: Result, path: Any, bars: Any = None, call: Any = None) -> None:
    target = writable(path)
    # HDF5 can crash the process when a disk fills, so it writes to memory and Python does the rest.
    content = io.BytesIO()
    _for_netcdf(to_xarray(result, bars, call)).to_netcdf(content, engine="h5netcdf")
    spare = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(spare, "xb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, spare)
        os.replace(spare, target)
    except OSError as error:
        message = f"{error.strerror or error}. Nothing was saved, and any older file is unchanged"
        raise OSError(error.errno, message, str(target)) from None
    finally:
        spare.unlink(missing_ok=True)


def writable(path: Any) -> Path:
    """The file that a path or a link names, if there is a folder for it."""
    _require_engine("Saving")
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as fit.nc.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to save in. Make it first.")
    return target


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save`, `Appraisal.save` or a checkpoint wrote. It runs no code.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Result
        It prints, plots and serves as ``start``. It holds no operator, so it cannot be appraised.
        That of an appraisal has ``std()`` and the 95% ``interval()`` too.

    Examples
    --------
    >>> import tempfile, inverseops as iv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     iv.invert([[1.0]], [2], mu=1).save(f"{folder}/fit.nc")
    ...     iv.load(f"{folder}/fit.nc").model.round(6)
    array([1.])
    """
    return read(path)[0]


def read(path: Any) -> tuple[Result, Any]:
    _require_engine("load")
    import xarray

    with open(Path(path).expanduser(), "rb") as file:
        start = file.read(8)
        engine = "scipy" if start.startswith(b"CDF") else "h5netcdf"
        if engine == "h5netcdf" and start != b"\x89HDF\r\n\x1a\n":
            cause = "is empty" if not start else "is not a netCDF file"
            raise ValueError(f"{path} {cause}. load opens what save() wrote.")
        file.seek(0)
        options: Any = {"decode_times": False, "decode_timedelta": False}
        options |= {"phony_dims": "sort"} if engine == "h5netcdf" else {}
        try:
            dataset = xarray.load_dataset(file, engine=engine, **options)
        except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError) as error:
            raise ValueError(
                f"{path} is cut short or damaged: {error}. Use another copy."
            ) from None
    version = dataset.attrs.get("inverseops_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(
            f"{path} is not a result that inverseops saved: it has no attribute inverseops_format. "
            "Open it with xarray."
        )
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that this "
            "release reads. Upgrade inverseops."
        )
    try:
        return from_xarray(_from_netcdf(dataset))
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        cause = f"its record lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} was changed or damaged: {cause}. Open it with xarray.") from None


def _require_engine(user: str) -> None:
    for name in "xarray", "h5netcdf", "h5py":
        require_extra(name, user, "inverseops[storage]")


def _for_netcdf(dataset: Any) -> Any:
    """netCDF has no complex numbers, and forbids some names."""
    for name, values in list(dataset.data_vars.items()):
        if values.dtype.kind == "c":
            parts = np.stack([values.values.real, values.values.imag], -1)
            dataset[name] = (*values.dims, "part"), parts
    names = {*dataset.variables, *dataset.dims}
    renamed: dict[str, str] = {}
    for name in sorted(names):
        plain = re.sub(r"^(?![A-Za-z0-9])|[^ -.0-~]| $", "_", name)[:200]
        plain = re.sub("^_", "v_", plain)
        while plain != name and (plain in names or plain in renamed.values()):
            plain += "_"
        if plain != name:
            renamed[name] = plain
    for name in renamed.keys() & dataset.variables.keys():
        dataset[name].attrs["long_name"] = json.dumps(name, ensure_ascii=False)[1:-1]
    return dataset.rename(renamed).assign_attrs({_RENAMED: json.dumps(renamed)})


def _from_netcdf(dataset: Any) -> Any:
    for name, values in list(dataset.data_vars.items()):
        if "part" in values.dims:
            pairs = values.transpose(..., "part")
            kind = np.result_type(pairs.dtype, np.complex64)
            dataset[name] = pairs.dims[:-1], np.ascontiguousarray(pairs).view(kind)[..., 0]
    renamed = json.loads(dataset.attrs.get(_RENAMED, "{}"))
    return dataset.rename({plain: name for name, plain in renamed.items()})
