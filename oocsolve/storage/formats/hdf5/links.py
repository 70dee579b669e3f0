"""Following HDF5's links, where h5py would lose track of the file that an object lies in."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import h5py

# HDF5 itself gives up after this many links on one path, and reports the loop.
_MOST_LINKS = 16


def external_link_on(group: Any, path: str) -> Any | None:
    """The first link to another file that a path leads through, after any number of soft links."""
    names, followed = path.split("/"), 0
    while names and isinstance(group, h5py.Group) and followed <= _MOST_LINKS:
        name = names.pop(0)
        if name in ("", "."):
            continue
        link = group.get(name, getlink=True)
        if link is None or isinstance(link, h5py.ExternalLink):
            return link
        if isinstance(link, h5py.SoftLink):
            names, followed = link.path.split("/") + names, followed + 1
            group = group["/"] if link.path.startswith("/") else group
        elif names:
            group = group[name]
    return None


def key_in_own_file(item: Any) -> str | None:
    """A key that leads from `item.file` to this very dataset or group. None if it has no such key.

    `item.name` is the path by which the object was reached, which may have started in another file.
    """
    file = item.file
    with suppress(KeyError, OSError, RuntimeError, ValueError):
        if item.name is not None and file[item.name] == item:
            return str(item.name)
    with suppress(KeyError, OSError, RuntimeError, ValueError):
        # An object that is opened by reference is named by a search of its own file.
        name = file[item.ref].name
        if name is not None and file[name] == item:
            return str(name)
    return None
