"""Finding the files of a table, on a disk or in a bucket, with their partition keys."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.formats import NothingAtUrl, open_root
from oocsolve.storage.formats.tree import Tree, reading_metadata
from oocsolve.storage.opening.folders import FolderPart, is_finished_remotely, remote_parts
from oocsolve.storage.opening.patterns import expand, in_natural_order, is_several
from oocsolve.storage.stores.address import STANDARD_INPUT, Address, parse_address
from oocsolve.storage.stores.blob import Blob
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.partitions import keys_of

# Files of these formats are never folders, and asking would cost a request for each.
_NEVER_FOLDERS = (".zarr", ".h5", ".hdf5", ".nc", ".npy", ".npz")


def table_files(source: object, open_options: OpenOptions) -> list[TableFile] | None:
    """The files that a source stands for. None unless all are whole files in none of the formats that hold arrays."""
    files: list[TableFile] = []
    singles = expand_folders(source, open_options)
    for single in singles:
        address = parse_address(single) if isinstance(single, str | os.PathLike) else single
        if not isinstance(address, Address) or address.key is not None:
            return None
        # Ruling out the other formats takes a dozen requests, so the first of several remote files speaks for all.
        if not (address.remote and files) and not _may_be_table(address, open_options):
            return None
        files.append(file_at(address, open_options))
    return with_partition_keys(files, singles)


def with_partition_keys(files: Sequence[TableFile], sources: Sequence[object]) -> list[TableFile]:
    """The files, each with the keys of their table. The keys of a folder that was named are in use by default."""
    of_folders = {key.name: key for source in sources if isinstance(source, FolderPart) for key in source.keys}
    keys = keys_of([file.place for file in files], of_folders)
    if len(files) == 1:
        # A file that is opened alone gives its keys the types that they have in the whole folder.
        keys = tuple(of_folders.get(key.name, key) for key in keys)
    return [replace(file, keys=keys) for file in files]


def expand_folders(source: object, open_options: OpenOptions) -> list[Any]:
    """Like `expand`, but a URL that is the folder of a table is also replaced by its files, at the cost of requests."""
    if isinstance(source, list | tuple) and is_several(source):
        return [single for item in source for single in expand_folders(item, open_options)]
    singles = expand(source, open_options)
    if not isinstance(source, str) or isinstance(source, FolderPart) or not (address := parse_address(source)).remote:
        return singles
    if not is_several(source):
        return FolderPart.all_of(_remote_folder(address, open_options), address) or singles
    found: list[str] = []
    for single in singles:
        match = parse_address(single)
        if match.place.endswith(_NEVER_FOLDERS):
            found.append(single)
        elif (blob := _remote_blob(match, open_options)) is None:
            found += _remote_folder(match, open_options) or [single]
        elif blob.size or not is_finished_remotely(match, open_options):
            found.append(single)
    if not found:
        raise InputError(f"{address.place} has no rows: its files are all markers or empty parts.")
    # A pattern with ** matches both a folder and its files.
    return list(dict.fromkeys(found))


def file_at(address: Address, open_options: OpenOptions) -> TableFile:
    """The file at an address, whatever its key."""
    if address.location == STANDARD_INPUT:
        return TableFile("standard input")
    if not address.remote:
        return TableFile(str(Path(address.location)), Path(address.location))
    if (blob := _remote_blob(address, open_options)) is None:
        raise NothingAtUrl(f"{address.place} does not exist. Check the URL.")
    return TableFile(address.place, blob=blob)


def _may_be_table(address: Address, open_options: OpenOptions) -> bool:
    tree = Tree(address, open_options)
    with tree.resources, reading_metadata(str(address)):
        return open_root(tree) is None


def _remote_folder(address: Address, open_options: OpenOptions) -> list[str]:
    if address.location.lower().startswith("http") or address.place.rstrip("/").endswith(_NEVER_FOLDERS):
        return []
    return in_natural_order(remote_parts(address, open_options), address.key)


def _remote_blob(address: Address, open_options: OpenOptions) -> Blob | None:
    from oocsolve.storage.stores.connection import connect

    return connect(address, open_options).open("", IOCounter(), 2**63, whole=False)
