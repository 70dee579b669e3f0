"""Drop files from the page cache without root privileges, and check that they were dropped."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from oocsolve.storage.stores.direct import cached_share
from oocsolve.storage.stores.scratch import IN_MEMORY, file_system

# File systems that accept POSIX_FADV_DONTNEED, but still serve the next read from a cache.
_STAYS_WARM = {
    **dict.fromkeys(IN_MEMORY, "keeps its files in memory"),
    **dict.fromkeys(("nfs", "nfs4", "cifs", "smb3", "lustre", "ceph"), "has a cache on its server"),
    "zfs": "has a cache of its own",
}
# This share of the data may stay cached. Another reader can bring a few pages back, too few to change a timing.
_TOLERATED_SHARE = 0.02
# Residency is checked in windows of this many bytes, which keeps the table of pages at 256 kB for any file.
_WINDOW = 1 << 30


def evict(paths: Iterable[str | os.PathLike[str]]) -> str:
    """Make the next read of these files, and of all files in these folders, come from storage.

    Returns the reason why the cache could not be emptied, or "" if no check found a reason.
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
    """Yield the regular files at or under these paths. Pipes are left out, since opening one would block."""
    for path in dict.fromkeys(paths):
        path.stat()  # Raise for a missing path, which os.walk would treat as an empty folder.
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
    """Return why the file system of one of these paths keeps data cached, or "" if none is known to."""
    for place in places:
        if (kind := file_system(place)) in _STAYS_WARM:
            return f"{place} is on {kind}, which {_STAYS_WARM[kind]}"
    return ""


def _cached_bytes(descriptor: int, size: int) -> int:
    """Count the bytes of a file that are in the page cache, or return 0 if the system does not say."""
    windows = ((offset, min(_WINDOW, size - offset)) for offset in range(0, size, _WINDOW))
    return round(sum(length * (cached_share(descriptor, offset, length) or 0) for offset, length in windows))
