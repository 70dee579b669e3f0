"""Locks between processes. The system drops them when their holder dies, so none is ever stale."""

from __future__ import annotations

import errno
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# This interval is short compared with a commit, and long enough that waiting costs no processor time.
_POLL_SECONDS = 0.02
_HELD = {errno.EAGAIN, errno.EACCES}


@contextmanager
def taking_turns(target: Path) -> Iterator[None]:
    """Wait until no other writer is committing to `target`, and keep them out meanwhile.

    The lock is on a file of its own, because a commit replaces the target.
    """
    digest = hashlib.sha256(os.fsencode(target.name.casefold())).hexdigest()[:16]
    path = target.with_name(f".oocsolve-{digest}.lock")
    while True:
        with path.open("ab") as file:
            while not try_lock(file.fileno(), shared=False):
                time.sleep(_POLL_SECONDS)
            # The last holder unlinked its file, and a lock on a file without a name excludes nobody.
            if not _still_named(file.fileno(), path):
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return


def try_lock(descriptor: int, *, shared: bool) -> bool:
    """Lock an open file until it is closed.

    Returns False if another holder has the lock, and True otherwise, even on a file system that has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            if not shared:
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _HELD
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
