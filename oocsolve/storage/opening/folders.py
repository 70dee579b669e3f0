"""Folders that hold one table in parts, as Spark, DuckDB, polars and pandas write them."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import PurePath

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.formats.zarr import METADATA_NAMES as ZARR_METADATA_NAMES
from oocsolve.storage.stores.address import Address, parse_address
from oocsolve.storage.tables.files import ARROW_MAGIC, PARQUET_MAGIC
from oocsolve.storage.tables.partitions import PARTITION, Key, key_values, keys_of

_FINISHED = "_SUCCESS"
# Files and folders that writers put beside the parts. Any other name that a pattern matches may be data.
_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|_temporary|\..*\.crc|.*_\$folder\$")
# These formats keep replaced parts in the folder, and only their log says which parts are current.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_COLUMNAR_MAGICS = (PARQUET_MAGIC, ARROW_MAGIC[: len(PARQUET_MAGIC)])
_TEXT_PART = re.compile(r"[^=]+=.*[/\\].*\.[ct]sv(\.(gz|bz2|xz|zst))?")
# A line with a cell that starts like this may be data, not a header.
_VALUE = re.compile(rb'(^|[,;|\s])"?([-+.(]*[0-9]|true\b|false\b)', re.IGNORECASE)
_LONGEST_HEADER = 1 << 16


class FolderPart(str):
    """The address of a file that was found by naming its folder, which makes the folder's partition keys columns.

    It is a string so that it can be opened alone, as a growing fit does, and still have the columns of its table.
    """

    keys: tuple[Key, ...]

    @classmethod
    def all_of(cls, addresses: Sequence[str], folder: Address) -> list[str]:
        """Mark the addresses of all the files of a folder."""
        top = len(PurePath(folder.place).parts)
        below = [str(PurePath(*PurePath(parse_address(address).place).parts[top:])) for address in addresses]
        keys = keys_of(below, {name for place in below for name in key_values(place)})
        parts = list(map(cls, addresses))
        for part in parts:
            part.keys = keys
        return list(parts)


def table_parts(folder: str) -> list[str]:
    """The files of the table in a folder, in no particular order. Empty if the path is not the folder of a table.

    A folder is a table if it holds only Parquet or Arrow files, or CSV files in KEY=VALUE folders, or if its writer
    marked it as finished with a _SUCCESS file.
    """
    if not os.path.isdir(folder) or any(_holds(folder, name) for name in ZARR_METADATA_NAMES):
        return []
    finished, parts = _holds(folder, _FINISHED), []
    try:
        for path in _visible(folder):
            if not os.path.isfile(path) or not (finished or _may_be_part(path, folder)):
                return []
            parts.append(path)
    except OSError:
        return []  # Opening the folder as a store reports the failure.
    _refuse_logs(folder, [log for log in _LOGS if _holds(folder, log)])
    return parts


def remote_parts(folder: Address, open_options: OpenOptions) -> list[str]:
    """The URLs of the files of the table in a folder of a bucket. Empty if the URL is not the folder of a table."""
    from oocsolve.storage.stores.buckets import BucketStore

    store = BucketStore(folder, open_options)
    # A store of arrays may have millions of keys, so its top is examined before all are listed.
    top = store.children("") or []
    if not top or set(top).intersection(ZARR_METADATA_NAMES):
        return []
    _refuse_logs(folder.place, top)
    is_partition = PARTITION.fullmatch(PurePath(folder.place).name) is not None
    finished, keys = _FINISHED in top or (is_partition and is_finished_remotely(folder, open_options)), []
    for key, size in store.sizes().items():
        *folders, _ = names = key.split("/")
        if any(map(_is_hidden, names)) or (finished and not size):
            continue
        if not all(map(PARTITION.fullmatch, folders)):
            return []
        keys.append(key)
    if keys and not finished and not _TEXT_PART.fullmatch(keys[0]):
        first = store.open(keys[0], IOCounter(), 2**63, whole=False)
        if first is None or first.read(0, min(first.size, 4), IOCounter()).tobytes() not in (*_COLUMNAR_MAGICS, b""):
            return []
    return [f"{folder.location.rstrip('/')}/{key}" for key in keys]


def is_finished_remotely(file: Address, open_options: OpenOptions) -> bool:
    """Whether a remote file or partition lies in a table that its writer marked as finished."""
    from oocsolve.storage.stores.connection import connect

    folder = file.location.rstrip("/")
    while True:
        folder = folder.rpartition("/")[0]
        if connect(Address(folder), open_options).holds(_FINISHED):
            return True
        if not PARTITION.fullmatch(folder.rpartition("/")[2]):
            return False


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
        found.append(key_values(address.absolute().place))
    keys = dict.fromkeys(key for values in found for key in values)
    return tuple(key for key in keys if len({values.get(key) for values in found}) > 1)


def partition_warnings(keys: Sequence[str], columns: Sequence[str]) -> tuple[str, ...]:
    """A warning for each partition key that is not also a column inside the files."""
    stored = {name.casefold() for name in columns}
    return tuple(
        f"The partition key {key!r} is in the names of the folders but not in the files, and it is left out of A. "
        "Name the columns with --columns, with the key or without it. `oocsolve regress` can use it as categories."
        for key in keys
        if key.casefold() not in stored
    )


def _visible(folder: str) -> Iterator[str]:
    """Yield the paths in a folder and in its KEY=VALUE subfolders, apart from hidden files and markers."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if _is_hidden(entry.name):
                continue
            if entry.is_dir() and PARTITION.fullmatch(entry.name):
                yield from _visible(entry.path)
            else:
                yield entry.path


def _is_hidden(name: str) -> bool:
    if name.startswith("_") and PARTITION.fullmatch(name):
        return False
    return name.startswith((".", "_")) or bool(_MARKER.fullmatch(name))


def _refuse_logs(folder: str, names: Collection[str]) -> None:
    for log, kind in _LOGS.items():
        if log in names:
            raise InputError(
                f"{folder} is a {kind} table, whose folder may hold rows that were deleted or replaced. "
                "Export it as plain Parquet."
            )


def _is_finished(path: str) -> bool:
    folder = os.path.dirname(os.path.abspath(path))
    while PARTITION.fullmatch(os.path.basename(folder)) and not _holds(folder, _FINISHED):
        folder = os.path.dirname(folder)
    return _holds(folder, _FINISHED)


def _first_line(path: str) -> bytes | None:
    """The first line of a text file. None for Parquet, and for an unreadable file, which is reported when opened."""
    try:
        with open(path, "rb") as file:
            return None if file.peek().startswith(_COLUMNAR_MAGICS) else file.readline(_LONGEST_HEADER)
    except OSError:
        return None


def _may_be_part(path: str, folder: str) -> bool:
    with open(path, "rb") as file:
        is_columnar = file.read(len(PARQUET_MAGIC)) in (*_COLUMNAR_MAGICS, b"")
    return is_columnar or bool(_TEXT_PART.fullmatch(os.path.relpath(path, folder)))


def _holds(folder: str, name: str) -> bool:
    return os.path.lexists(os.path.join(folder, name))
