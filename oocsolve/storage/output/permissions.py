"""Giving new output the mode, owner, group and extended attributes of the output that it replaces."""

from __future__ import annotations

import os
import stat
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

# Linux keeps access control lists as extended attributes. The default list is what a folder passes on.
_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")
# These attributes vouch for the old contents, so they must not pass to new contents.
_OF_THE_CONTENTS = ("security.capability", "security.ima", "security.evm")


@dataclass(frozen=True)
class Permissions:
    """The mode, owner, group and extended attributes of a file or folder."""

    mode: int
    owner: int
    group: int
    attributes: dict[str, bytes | None]
    """The extended attributes. None stands for a value that this user may not read."""

    @classmethod
    def of(cls, path: Path) -> Permissions | None:
        """The permissions of the file or folder at this path, or None if there is none."""
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        attributes = {name: _read_attribute(path, name) for name in _attribute_names(path)}
        return cls(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, attributes)

    def give_to(self, path: Path) -> list[str]:
        """Apply the permissions to a path that nobody else can reach yet, and return the names of any that failed."""
        lost, mode = [], self.mode
        ordinary = {name: value for name, value in self.attributes.items() if name not in _ACCESS_LISTS}
        lists = {name: value for name, value in self.attributes.items() if name in _ACCESS_LISTS}
        lost += _write_attributes(path, ordinary)
        for name in set(_ACCESS_LISTS).intersection(_attribute_names(path)):  # Inherited from the folder.
            with suppress(OSError):
                os.removexattr(path, name)
        if not _change_owner(path, -1, self.group):
            lost += ["group", *(["access control list"] if lists else [])]
            mode, lists = _mode_for_another_group(mode, had_list=bool(lists)), {}
        if _write_attributes(path, lists):
            lost.append("access control list")
            mode = _mode_for_another_group(mode, had_list=True)
        if not _change_owner(path, self.owner, -1):
            lost.append("owner")
        with suppress(OSError):  # Last, since a change of owner clears the set-ID bits.
            path.chmod(mode)
        return lost if stat.S_IMODE(path.stat().st_mode) == mode else [*lost, "mode"]


def create_file(path: Path, like: Path) -> None:
    """Make an empty temporary file. Only its writer may open it if it is to take the permissions of `like`."""
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if like.exists() else 0o666))


def pass_on(old: Path, new: Path) -> list[str]:
    """Give a new file or folder the permissions of the old one, if there is one, and name those that are lost.

    Within a folder, an entry gets the permissions of the old entry of the same name. If there was none, a file gets
    those of the most restricted old file, and a subfolder those of the old folder itself.
    """
    if (top := Permissions.of(old)) is None:
        return []
    lost: list[str] = []
    if new.is_dir():
        least_open = min(_files_in(old), key=lambda file: (file.stat().st_mode & 0o077).bit_count(), default=None)
        for_files = least_open and Permissions.of(least_open)
        for folder, folders, files in os.walk(new, topdown=False):
            for path in (Path(folder, name) for name in (*files, *folders)):
                former = old / path.relative_to(new)
                own = Permissions.of(former) if former.is_dir() == path.is_dir() else None
                model = own or (top if path.is_dir() else for_files) or _owned_as(path, top)
                lost += [what for what in model.give_to(path) if what not in lost]
    return list(dict.fromkeys(lost + top.give_to(new)))


def warn_of_losses(target: Path, lost: Iterable[str]) -> None:
    if names := ", ".join(lost):
        warnings.warn(f"{target} was replaced, and the system did not let it keep its {names}.", stacklevel=1)


def _mode_for_another_group(mode: int, *, had_list: bool) -> int:
    """The mode for a file that loses its group or its access control list, chosen so that nobody gains access.

    The group and the others get only the rights that both had, and none if there was an access control list.
    """
    common = 0 if had_list else mode >> 3 & mode & 0o7
    return mode & ~0o077 & ~stat.S_ISGID | common << 3 | common


def _owned_as(path: Path, folder: Permissions) -> Permissions:
    """The permissions for a file in a folder that held no files: its own, with the folder's owner and group."""
    own = Permissions.of(path)
    assert own is not None
    return replace(own, owner=folder.owner, group=folder.group)


def _files_in(folder: Path) -> Iterator[Path]:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return filter(Path.is_file, paths)


def _change_owner(path: Path, owner: int, group: int) -> bool:
    """Set the owner and the group, and return whether that was allowed. An ID of -1 is left unchanged."""
    status = path.stat()
    if owner in (-1, status.st_uid) and group in (-1, status.st_gid):
        return True
    try:
        os.chown(path, owner, group)
    except OSError:
        return False
    return True


def _attribute_names(path: Path) -> list[str]:
    """The names of the extended attributes to pass on. Python can read them only on Linux."""
    with suppress(OSError, AttributeError):
        return [name for name in os.listxattr(path) if name not in _OF_THE_CONTENTS]
    return []


def _read_attribute(path: Path, name: str) -> bytes | None:
    with suppress(OSError):
        return os.getxattr(path, name)
    return None


def _write_attributes(path: Path, attributes: dict[str, bytes | None]) -> list[str]:
    """Write extended attributes, and return a description of each that could not be written."""
    for name, value in attributes.items():
        if value is not None:
            with suppress(OSError):
                os.setxattr(path, name, value)
    return [
        f"extended attribute {name}"
        for name, value in attributes.items()
        if value is None or _read_attribute(path, name) != value
    ]
