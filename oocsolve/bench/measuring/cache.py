"""Drop files from the page cache without root, and check that they went."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from oocsolve.storage.stores.direct import cached_share

# File systems on which the advice is accepted and the next read is warm all the same.
_STAYS_WARM = {
    **dict.fromkeys(("tmpfs", "ramfs"), "keeps its files in memory"),
    **dict.fromkeys(("nfs", "nfs4", "cifs", "smb3", "lustre", "ceph"), "has a cache on its server"),
    "zfs": "has a cache of its own",
}
# A few pages come straight back when another reader has the file open, and do not change a timing.
_TOLERATED_SHARE = 0.02
# Mapping this much at a time keeps the table of pages at 256 kB, whatever the file.
_WINDOW = 1 << 30


def evict(paths: Iterable[str | os.PathLike[str]]) -> str:
    """Make the next read of these files, and of all files in these folders, come from storage.

    Returns "" if it worked, as far as the system lets that be checked, and otherwise why it did not.
    """
    places = [Path(os.path.realpath(path)) for path in paths]
    if not places:
        return "the data is not in local files"
    if not hasattr(os, "posix_fadvise"):
        return "this system has no posix_fadvise"
    total = cached = 0
    try:
        for path in files_in(places):
            with path.open("rb", buffering=0) as file:
                size = os.fstat(file.fileno()).st_size
                _drop(file.fileno())
                total, cached = total + size, cached + _cached_bytes(file.fileno(), size)
    except OSError as error:
        return f"{error.filename or 'a file'} could not be reached ({error.strerror})"
    if obstacle := _obstacle(places):
        return obstacle
    if cached > _TOLERATED_SHARE * total:
        return f"{cached / total:.0%} of the data stayed in the cache, perhaps because a program has it mapped"
    return ""


def files_in(paths: Iterable[Path]) -> Iterator[Path]:
    """The ordinary files that these paths name or hold. Opening a pipe would wait for ever."""
    for path in dict.fromkeys(paths):
        path.stat()  # A path that is missing must not pass for an empty folder.
        if path.is_file():
            yield path
        for folder, _, names in os.walk(path):
            yield from filter(Path.is_file, (Path(folder, name) for name in sorted(names)))


def _drop(descriptor: int) -> None:
    try:
        os.fsync(descriptor)  # Pages that are still to be written cannot be dropped.
    except OSError:
        if not os.fstatvfs(descriptor).f_flag & os.ST_RDONLY:
            raise
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _obstacle(places: list[Path]) -> str:
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    for place in places:
        kind = next((kinds[folder] for folder in (place, *place.parents) if folder in kinds), "")
        if kind in _STAYS_WARM:
            return f"{place} is on {kind}, which {_STAYS_WARM[kind]}"
    return ""


def _cached_bytes(descriptor: int, size: int) -> int:
    """Zero where it cannot be told."""
    windows = ((offset, min(_WINDOW, size - offset)) for offset in range(0, size, _WINDOW))
    return round(sum(length * (cached_share(descriptor, offset, length) or 0) for offset, length in windows))
