"""Folders that hold one table in parts, as Spark, DuckDB, polars and pandas write them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from urllib.parse import unquote

from oocsolve.errors import InputError
from oocsolve.storage.formats.zarr import METADATA_NAMES as ZARR_METADATA_NAMES
from oocsolve.storage.stores.address import Address, parse_address
from oocsolve.storage.tables.files import PARQUET_MAGIC

_FINISHED = "_SUCCESS"
# Files and folders that writers put beside the parts. Any other name that a pattern matches may be data.
_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|_temporary|\..*\.crc|.*_\$folder\$")
# These formats keep replaced parts in the folder, and only their log says which parts are current.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_PARTITION = re.compile(r"([^=]+)=(.*)")
# A line with a cell that starts like this may be data, not a header.
_VALUE = re.compile(rb'(^|[,;|\s])"?([-+.(]*[0-9]|true\b|false\b)', re.IGNORECASE)
_LONGEST_HEADER = 1 << 16


def table_parts(folder: str) -> list[str]:
    """The files of the table in a folder, in no particular order. Empty if the path is not the folder of a table.

    A folder is a table if it holds only Parquet files, or if its writer marked it as finished with a _SUCCESS file.
    """
    if not os.path.isdir(folder) or any(_holds(folder, name) for name in ZARR_METADATA_NAMES):
        return []
    finished, parts = _holds(folder, _FINISHED), []
    try:
        for path in _visible(folder):
            if not os.path.isfile(path) or not (finished or _may_be_parquet(path)):
                return []
            parts.append(path)
    except OSError:
        return []  # Opening the folder as a store reports the failure.
    for log, kind in _LOGS.items():
        if _holds(folder, log):
            raise InputError(
                f"{folder} is a {kind} table, whose folder may hold rows that were deleted or replaced. "
                "Export it as plain Parquet."
            )
    return parts


def is_marker(match: str, pattern: str) -> bool:
    """Whether a matched path is, or lies in, a writer's marker such as _SUCCESS that the pattern does not spell out."""
    return any(_MARKER.fullmatch(name) for name in set(PurePath(match).parts).difference(PurePath(pattern).parts))


def blank_parts(paths: Iterable[str]) -> set[str]:
    """The files of finished tables that hold nothing, or only the header that other parts begin with.

    In a folder that is not marked as finished, such a file may be a failed write, so it is kept and refused later.
    """
    lines = {path: _first_line(path) for path in paths if _is_finished(path) and os.path.isfile(path)}
    short = {path for path, line in lines.items() if line is not None and len(line) == os.path.getsize(path)}
    headers = {line for path, line in lines.items() if line and path not in short and not _VALUE.search(line)}
    return {path for path in short if not lines[path] or lines[path] in headers}


def partition_keys(sources: Sequence[object]) -> tuple[str, ...]:
    """The keys of folders named KEY=VALUE whose value differs among these files."""
    found = []
    for source in sources:
        address = parse_address(source) if isinstance(source, str | os.PathLike) else source
        if not isinstance(address, Address) or address.key is not None:
            return ()
        matches = map(_PARTITION.fullmatch, PurePath(address.absolute().place).parent.parts)
        found.append({unquote(match[1]): match[2] for match in matches if match})
    keys = dict.fromkeys(key for values in found for key in values)
    return tuple(key for key in keys if len({values.get(key) for values in found}) > 1)


def partition_warnings(keys: Sequence[str], columns: Sequence[str]) -> tuple[str, ...]:
    """A warning for each partition key that is not also a column inside the files."""
    stored = {name.casefold() for name in columns}
    return tuple(
        f"The partition key {key!r} is in the names of the folders but not in the files, so it is left out of A. "
        "Write it into the files to use it, or name the columns with --columns to go without it."
        for key in keys
        if key.casefold() not in stored
    )


def _visible(folder: str) -> Iterator[str]:
    """Yield the paths in a folder and in its KEY=VALUE subfolders, apart from hidden files and markers."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith(".") or _MARKER.fullmatch(entry.name):
                continue
            if entry.is_dir() and _PARTITION.fullmatch(entry.name):
                yield from _visible(entry.path)
            elif not entry.name.startswith("_"):
                yield entry.path


def _is_finished(path: str) -> bool:
    folder = os.path.dirname(os.path.abspath(path))
    while _PARTITION.fullmatch(os.path.basename(folder)) and not _holds(folder, _FINISHED):
        folder = os.path.dirname(folder)
    return _holds(folder, _FINISHED)


def _first_line(path: str) -> bytes | None:
    """The first line of a text file. None for Parquet, and for an unreadable file, which is reported when opened."""
    try:
        with open(path, "rb") as file:
            return None if file.peek().startswith(PARQUET_MAGIC) else file.readline(_LONGEST_HEADER)
    except OSError:
        return None


def _may_be_parquet(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(PARQUET_MAGIC)) in (PARQUET_MAGIC, b"")


def _holds(folder: str, name: str) -> bool:
    return os.path.lexists(os.path.join(folder, name))
