"""Expanding a list, a glob or a folder of parts into the single sources that it stands for."""

from __future__ import annotations

import glob
import os
import re
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.opening.folders import FolderPart, blank_parts, is_marker, table_parts
from oocsolve.storage.stores.address import Address, looks_like_slice, parse_address, split_brackets
from oocsolve.storage.tables.libraries import is_column, library_of

_WILDCARD = re.compile(r"[*?\[]")


def is_several(source: Any) -> bool:
    """Whether this is a glob, the folder of a table, or a list of sources rather than of numbers or rows."""
    if isinstance(source, list | tuple):
        return any(map(_is_source, source))
    if not isinstance(source, str | os.PathLike):
        return False
    address = parse_address(source)
    return _is_pattern(address) or (not address.remote and bool(table_parts(address.location)))


def expand(source: Any, open_options: OpenOptions) -> list[Any]:
    """The single sources that a source stands for: a list in its own order, files in natural order.

    The markers and blank parts that a writer leaves beside the parts of a table are not among them.
    """
    if not is_several(source):
        return [source]
    if isinstance(source, list | tuple):
        return [single for item in source for single in expand(item, open_options)]
    address = parse_address(source)
    if address.remote:
        from oocsolve.storage.stores.buckets import BucketStore

        found = BucketStore(address, open_options).glob()
        matches = [match for match in found if not is_marker(match, address.location)]
    else:
        found = glob.glob(address.location, recursive=True) if _is_pattern(address) else [address.location]
        matches = _data_files(found, address.location)
    if not found:
        raise InputError(f"No file matches {address.place}. Check the pattern.")
    if not matches:
        raise InputError(f"{address.place} has no rows: its files are all markers or empty parts.")
    if len(matches) > 1 and _slices_rows(address.key or ""):
        raise InputError(
            f"{address} takes a range of rows from {len(matches)} files, which could mean the rows of each file or "
            "of their stack. List the files, each with its own slice."
        )
    addresses = in_natural_order(matches, address.key)
    return addresses if _is_pattern(address) else FolderPart.all_of(addresses, address)


def in_natural_order(locations: list[str], key: str | None) -> list[str]:
    """The addresses of one key in these files, sorted so that part2 comes before part10."""
    tail = "" if key is None else f"::{key}"
    return [match + (tail or ("::" if "::" in match else "")) for match in sorted(locations, key=_natural)]


def _data_files(matches: list[str], pattern: str) -> list[str]:
    """The matched files without markers and blank parts, and with the folder of a table replaced by its parts."""
    # A set, because `**` matches both a folder and its parts.
    files = {part for match in matches if not is_marker(match, pattern) for part in table_parts(match) or [match]}
    return list(files - blank_parts(files))


def _slices_rows(key: str) -> bool:
    """Whether the key ends in a slice whose first index is a range with a bound."""
    brackets = split_brackets(key)[1]
    first = brackets.partition(",")[0]
    return looks_like_slice(brackets) and ":" in first and any(map(str.isdigit, first))


def _is_source(item: Any) -> bool:
    if isinstance(item, str | os.PathLike | Address | Matrix) or (library_of(item) and not is_column(item)):
        return True
    # A vector in memory is a row, as it is for NumPy.
    return getattr(item, "ndim", 0) >= 2 or type(item).__module__.partition(".")[0] in ("h5py", "zarr", "dask")


def _is_pattern(address: Address) -> bool:
    if address.remote:
        return "*" in address.place and not address.location.lower().startswith("http")
    return bool(_WILDCARD.search(address.location)) and not os.path.lexists(address.location)


def _natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that compares runs of digits as numbers, so that part2 comes before part10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name
