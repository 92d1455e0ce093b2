"""Open NetCDF files, with errors that say what is wrong with them."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

from ...errors import InputError, require_extra
from .classic import Header, read_header

FilePath = str | os.PathLike[str]


def open_file(path: FilePath, mode: str = "rb") -> Any:
    try:
        return open(path, mode, buffering=0)
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}; check the path") from error


def whole_header(file: BinaryIO, path: FilePath) -> Header | None:
    """The NetCDF library reads the missing end of a classic file as zeros, so check its length."""
    try:
        header = read_header(file)
    except ValueError as error:
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from error
    if header is not None and (length := file.seek(0, 2)) < header.end():
        raise InputError(
            f"{path} is truncated: it has {length} bytes of {header.end()}; copy it again"
        )
    return header


@contextlib.contextmanager
def opened(path: FilePath, **options: Any) -> Iterator[Any]:
    """The file as an xarray Dataset. Errors in reading it, then or later, name it."""
    xarray = require_extra("xarray", "io")
    require_extra("netCDF4", "io")
    with open_file(path) as file:
        is_classic = whole_header(file, path) is not None
        file.seek(0)
        start = file.read(8)
    if start.startswith(b"GRIB"):
        raise InputError(f"{path} is GRIB, not NetCDF; convert it, as with cdo -f nc copy")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            options = {"engine": "netcdf4", "decode_timedelta": False, "cache": False, **options}
            try:
                dataset = xarray.open_dataset(os.path.abspath(path), **options)
            except (
                ValueError,
                OverflowError,
            ):  # a calendar or a unit of time that it cannot decode
                options["decode_times"] = False
                dataset = xarray.open_dataset(os.path.abspath(path), **options)
    except (OSError, ValueError, RuntimeError) as error:
        known = is_classic or start.startswith(b"\x89HDF")
        cause = "is truncated or damaged; copy it again" if known else "is not a NetCDF file"
        raise InputError(f"{path} {cause} ({error})") from error
    with dataset:
        yield dataset
