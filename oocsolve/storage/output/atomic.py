"""The steps that make output safe in any format: check first, write aside, sync, rename."""

from __future__ import annotations

import errno
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oocsolve.core.sizes import format_size
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.output.permissions import create_file, pass_on, warn_of_losses

# File systems allow 255 bytes in a name, and a character takes up to four.
_LONGEST_STEM = 40
_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def check_output(path: str | os.PathLike[str], *, overwrite: bool = False, inputs: Iterable[Path] = ()) -> Path:
    """Check that a file can be written at this path, and return the resolved path. Call this before the work."""
    target = check_place(path, inputs)
    if target.exists():
        if not target.is_file():
            kind = "a folder" if target.is_dir() else "not an ordinary file"
            raise InputError(f"The output {path} is {kind}. Give the name of a file.")
        if not overwrite:
            raise already_there(str(path))
    return target


def check_place(path: str | os.PathLike[str], inputs: Iterable[Path]) -> Path:
    """Check that the path is writable and overlaps no input, and return it with its links followed."""
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        for source in inputs:
            _check_apart(path, target, source)
        if not target.parent.is_dir():
            raise InputError(
                f"Cannot write {path}: the folder {target.parent} does not exist. Create it, or name another."
            )
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"The output {path} is read-only. Name another, or change its permissions.")
        # Permission bits can mislead on network and read-only mounts, so try to create a file.
        probe = temporary_beside(target)
        try:
            probe.touch(exist_ok=False)
        finally:
            probe.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {_reason(error)}. Name another place.") from error
    return target


def already_there(name: str) -> InputError:
    return InputError(f"{name} already exists. Name another output, or allow replacing it (--overwrite).")


def check_room(target: Path, needed: int) -> None:
    """Raise StorageError if the target's disk has fewer than `needed` bytes free."""
    free = shutil.disk_usage(target.parent).free
    if needed > free:
        raise StorageError(
            f"Writing {target} needs {format_size(needed)}, but its disk has {format_size(free)} free. "
            "Make room, or write to another disk."
        )


@contextmanager
def replace_atomically(path: str | os.PathLike[str], *, like: Path | None = None) -> Iterator[Path]:
    """Yield a temporary file to write, which becomes `path` if the block ends without an error.

    The temporary name ends as `path` does, for writers that choose a format by it. An OSError in the block
    is reported as a failure to write `path`. The new file has the permissions of the one that it replaces, or
    those of `like` if it succeeds a file of another name.
    """
    target = check_output(path, overwrite=True)
    temporary = temporary_beside(target)
    try:
        with reporting(target):
            create_file(temporary, like or target)
            yield temporary
            publish(temporary, target, like)
    finally:
        remove(temporary)


def temporary_beside(target: Path) -> Path:
    """An unused hidden name in the same folder, since only there is a rename sure to be atomic."""
    stem, suffix = target.stem[:_LONGEST_STEM], target.suffix[:8]
    return target.with_name(f".{stem}.{os.urandom(6).hex()}.partial{suffix}")


def publish(temporary: Path, target: Path, like: Path | None = None) -> None:
    """Make a finished file durable, then give it the target's name, and its permissions if it exists.

    Other hard links to the target keep the old contents, since such links are a common way to keep backups.
    """
    sync(temporary)
    lost = pass_on(like or target, temporary)
    os.replace(temporary, target)
    sync(target.parent)
    warn_of_losses(target, lost)


def publish_extended(temporary: Path, target: Path) -> None:
    """Publish a file that only adds to the target's contents, and point the target's hard links at it if possible."""
    links = target.stat().st_nlink - 1
    neighbours = _other_names(target) if links else []
    publish(temporary, target)
    if neighbours:
        links -= sum(_link_anew(target, name) for name in neighbours)
        sync(target.parent)
    if links > 0:
        warnings.warn(
            f"{target} was replaced by a new file, so {links} of its hard links still lead to the old contents. "
            "Link them again, or use symbolic links.",
            stacklevel=1,
        )


def _other_names(target: Path) -> list[Path]:
    """The hard links to a file within its own folder. No system tells where the rest are."""
    status, names = target.stat(), []
    with suppress(OSError):
        for path in target.parent.iterdir():
            with suppress(OSError):
                # Where a folder ignores case, the target may be listed in another spelling.
                if path.name.casefold() != target.name.casefold() and os.path.samestat(path.lstat(), status):
                    names.append(path)
    return names


def _link_anew(target: Path, name: Path) -> bool:
    """Make an existing name lead to the target's file, in one step. False if that is not allowed."""
    temporary = temporary_beside(name)
    try:
        os.link(target, temporary)
        os.replace(temporary, name)
    except OSError:
        return False
    finally:
        remove(temporary)
    return True


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's names, are on the disk."""
    if not path.is_dir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    # Windows and some network mounts cannot sync a folder, and offer nothing in its place.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(temporary: Path) -> None:
    """Delete a temporary file or folder, without hiding the error that may have led here."""
    if temporary.is_dir():
        shutil.rmtree(temporary, ignore_errors=True)
    else:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def reporting(target: Path) -> Iterator[None]:
    """Turn the system's errors into ones that name the output and not its temporary file."""
    try:
        yield
    except OSError as error:
        advice = "Make room, or write to another disk." if error.errno in _NO_ROOM else "Try another place."
        raise StorageError(f"Cannot write {target}: {_reason(error)}. Earlier output is unchanged. {advice}") from error


def _reason(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOSPC:
        return "the disk is full"
    return os.strerror(number).lower() if number else str(error)


def _check_apart(shown: object, target: Path, source: Path) -> None:
    real = Path(os.path.realpath(source))
    if _same(target, real):
        relation = "is"
    elif any(_same(folder, real) for folder in target.parents):
        relation = "lies inside"
    elif any(_same(folder, target) for folder in (*real.parents, *Path(os.path.abspath(source)).parents)):
        relation = "contains"
    else:
        return
    raise InputError(
        f"The output {shown} {relation} the input {source}, and input is never written to. Name another output."
    )


def _same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return one == other
