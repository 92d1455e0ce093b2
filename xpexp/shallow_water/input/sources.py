"""Everything that can hold an analysis, as xarray Datasets."""

from __future__ import annotations

import contextlib
import glob
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ...errors import InputError, InputTypeError, require_extra
from ..opening import FilePath, decoded, open_file, opened, reading

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

#: A path may be a pattern.
Sources: TypeAlias = "FilePath | Dataset | DataArray | Iterable[Sources]"

#: An archive may always unpack to this many bytes.
_ALWAYS_UNPACKED = 200e6
#: Beyond that, it may unpack to this many times its own size. Real fields halve at best.
_MOST_COMPRESSION = 100
_MOST_MEMBERS = 100_000
_ZARR_MARKS = "zarr.json", ".zgroup", ".zmetadata"
_MAGIC = b"CDF", b"\x89HDF"


class Source(NamedTuple):
    #: For messages.
    name: str
    dataset: Dataset


def expand(pattern: FilePath) -> list[FilePath]:
    """The files that a pattern matches. A name that exists is never taken for one."""
    text = os.fspath(pattern)
    if os.path.lexists(text) or not set(text) & set("*?["):
        return [pattern]
    # cfgrib leaves indexes beside the files that others have opened with it.
    found: list[FilePath] = [*sorted(p for p in glob.glob(text) if not p.endswith(".idx"))]
    if not found:
        raise InputError(f"no file matches {text}; check the pattern")
    return found


def datasets(sources: Sources, stack: contextlib.ExitStack) -> Iterator[Source]:
    """What this opens stays open while `stack` does."""
    if isinstance(sources, str | os.PathLike):
        for path in expand(sources):
            yield from _from_path(Path(path), Path(path).name, stack)
    elif hasattr(sources, "data_vars"):
        yield Source("the Dataset", sources)
    elif hasattr(sources, "to_dataset"):
        yield Source(
            "the DataArray", sources.to_dataset(name=getattr(sources, "name", None) or "unnamed")
        )
    elif isinstance(sources, Iterable) and not isinstance(sources, bytes):
        for source in sources:
            yield from datasets(source, stack)
    else:
        raise InputTypeError(f"give a path, a pattern or an xarray Dataset, not {sources!r}")


def _start(path: Path) -> bytes:
    with open_file(path) as file:
        return file.read(256)


def _is_grib(start: bytes) -> bool:
    """A bulletin's heading may come before the first message."""
    return not start.startswith(_MAGIC) and b"GRIB" in start


def _is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def _from_path(path: Path, name: str, stack: contextlib.ExitStack) -> Iterator[Source]:
    xarray = require_extra("xarray", "io")
    if path.is_dir():
        if not _is_zarr(path):
            raise InputError(f"{path} is a folder and no zarr store; give a pattern, as '{path}/*'")
        require_extra("zarr", "zarr")
        with reading(name):
            options = {"engine": "zarr", "consolidated": False}
            found = [decoded(partial(xarray.open_dataset, path.absolute(), **options))]
    elif _start(path).startswith(b"PK"):
        yield from _from_archive(path, name, stack)
        return
    elif _is_grib(_start(path)):
        found = _open_grib(path, name)
    else:
        found = [stack.enter_context(opened(path))]
    for dataset in found:
        yield Source(name, stack.enter_context(dataset))


def _open_grib(path: Path, name: str) -> list[Dataset]:
    try:
        require_extra("eccodes", "grib")
    except RuntimeError as error:
        raise InputError(f"{name} is GRIB, and ecCodes cannot be loaded ({error})") from error
    from .grib import open_grib

    with reading(name):
        return open_grib(path, name)


def _from_archive(path: Path, name: str, stack: contextlib.ExitStack) -> Iterator[Source]:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xpexp-")))
    with reading(name), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        _check_archive(members, path, shutil.disk_usage(folder).free)
        archive.extractall(folder)  # it keeps each member inside the folder and its stated size
    found = list(_data_within(folder))
    if not found:
        raise InputError(f"{path} holds no NetCDF, GRIB or zarr data; unpack any archive within it")
    for member in found:
        label = f"{name}/{member.relative_to(folder)}"
        try:
            yield from _from_path(member, label, stack)
        except InputError as error:
            raise InputError(str(error).replace(str(member), label)) from error


def _data_within(folder: Path) -> Iterator[Path]:
    """The zarr stores and the NetCDF and GRIB files, at any depth."""
    for root, folders, files in os.walk(folder):
        if _is_zarr(Path(root)):
            folders.clear()
            yield Path(root)
            continue
        folders.sort()
        for file in sorted(files):
            if _start(Path(root, file)).startswith((*_MAGIC, b"GRIB")):
                yield Path(root, file)


def _check_archive(members: list[zipfile.ZipInfo], path: Path, room: int) -> None:
    size = sum(member.file_size for member in members)
    most = max(_ALWAYS_UNPACKED, _MOST_COMPRESSION * path.stat().st_size)
    if size > most or len(members) > _MOST_MEMBERS:
        raise InputError(
            f"{path} is too large: it unpacks to {size / 1e6:,.0f} MB in {len(members):,} files, "
            f"and the limit is {most / 1e6:,.0f} MB in {_MOST_MEMBERS:,}; if you trust it, "
            "unpack it yourself"
        )
    if size > room:
        raise InputError(
            f"{path} unpacks to {size / 1e6:,.0f} MB, and the temporary folder has "
            f"{room / 1e6:,.0f} MB free; set TMPDIR to a larger one"
        )
