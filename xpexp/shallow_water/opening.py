"""Open NetCDF files, with errors that say what is wrong with them."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, BinaryIO, Literal

from ..errors import InputError, XpexpError, require_extra
from .netcdf3 import Header, read_header

if TYPE_CHECKING:
    import xarray

FilePath = str | os.PathLike[str]
#: The most values in one field or axis. A global grid of 0.025° has a tenth fewer.
MOST_VALUES = 115_000_000
#: A chunk of a compressed variable is unpacked whole, however little of it is wanted.
_MOST_IN_A_CHUNK = 500_000_000


def open_file(path: FilePath, mode: Literal["rb", "r+b"] = "rb") -> BinaryIO:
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
    length = file.seek(0, os.SEEK_END)
    if header is not None and length < header.end():
        raise InputError(
            f"{path} is truncated: it has {length} bytes of {header.end()}; copy it again"
        )
    return header


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """Each engine has errors of its own for a damaged file. Name the file in their place."""
    try:
        yield
    except (XpexpError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is truncated or damaged; copy it again ({error})") from error


def decoded(open_with: Callable[..., xarray.Dataset]) -> xarray.Dataset:
    """Open lazily, and leave the times as numbers if their calendar or unit is unknown."""
    xarray = require_extra("xarray", "io")
    # An index would load its axis, whose size has not been checked.
    options = {"decode_timedelta": False, "cache": False, "create_default_indexes": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        try:
            return open_with(**options)
        except (ValueError, OverflowError):
            return open_with(**options, decode_times=False)


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[xarray.Dataset]:
    """A NetCDF file as an xarray Dataset."""
    xarray = require_extra("xarray", "io")
    require_extra("netCDF4", "io")
    with open_file(path) as file:
        is_classic = whole_header(file, path) is not None
        file.seek(0)
        known = is_classic or file.read(4) == b"\x89HDF"
    try:
        dataset = decoded(partial(xarray.open_dataset, os.path.abspath(path), engine="netcdf4"))
    except (OSError, ValueError, RuntimeError) as error:
        cause = "is truncated or damaged; copy it again" if known else "is not a NetCDF file"
        raise InputError(f"{path} {cause} ({error})") from error
    with dataset:
        yield dataset


def check_size(variable: xarray.DataArray, name: object) -> None:
    """Refuse to load what a small file can declare: a vast field, or vast chunks of one."""
    shapes = [
        variable.encoding.get("chunksizes"),  # NetCDF's
        variable.encoding.get("chunks"),  # zarr's
        [max(lengths) for lengths in variable.chunks or ()],  # dask's
    ]
    chunk = max(math.prod(shape or ()) for shape in shapes)
    if variable.size > MOST_VALUES:
        raise InputError(
            f"{name} is too large, with {variable.size:,} values where the limit is "
            f"{MOST_VALUES:,}; coarsen it, as with cdo remapcon,r1440x721"
        )
    if chunk > _MOST_IN_A_CHUNK:
        raise InputError(
            f"{name} is stored in pieces that are too large, of {chunk:,} values where the limit "
            f"is {_MOST_IN_A_CHUNK:,}; save or open it in smaller chunks"
        )
