"""Direct reads (O_DIRECT), which bypass the page cache, on Linux.

Filling the cache and copying out of it costs about a second of processor time for 2 GB, which a fast disk
delivers in half a second. For data that will not be read again, that time is better spent computing.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.types import Array

# Offsets, lengths and memory addresses must be multiples of the disk's sector size, which is at most this.
BLOCK = 4096
# A read shorter than this uses the cache, because it needs the system's read-ahead to keep the disk busy.
_SHORTEST = 1 << 20
# A read longer than this is made in several parts.
_LONGEST = 1 << 25
# A disk that does not reach this speed in its first `_TRIAL_READS` direct reads is itself the bottleneck, so it is
# read through the cache from then on.
_FAST_BYTES_PER_SECOND = 1e9
_TRIAL_READS = 16

_speeds: defaultdict[int, list[float]] = defaultdict(list)
"""The bytes per second of the first direct reads from each device. They decide only whether the cache is used."""
_bypassing = ContextVar("bypassing_cache", default=False)


@contextmanager
def bypassing_cache(allowed: bool) -> Iterator[None]:
    """Allow or forbid direct reads in this thread, for the length of the block. They are forbidden by default.

    The choice is made by the caller who knows whether the data will be read again. A context variable carries it
    down to the file, so that no format in between has to pass it on.
    """
    token = _bypassing.set(allowed)
    try:
        yield
    finally:
        _bypassing.reset(token)


def may_bypass_cache() -> bool:
    """Whether this thread is inside `bypassing_cache(True)`."""
    return _bypassing.get()


def cached_share(descriptor: int, offset: int, length: int) -> float | None:
    """The fraction of these bytes that is in the page cache, or None if that is unknown.

    Linux reveals this only to the file's owner and to users who may write to the file.
    """
    if sys.platform != "linux":
        return None
    if os.fstat(descriptor).st_uid != os.geteuid() and not os.access(f"/proc/self/fd/{descriptor}", os.W_OK):
        return None
    start = offset - offset % mmap.ALLOCATIONGRANULARITY
    try:
        mapping = mmap.mmap(descriptor, offset + length - start, access=mmap.ACCESS_READ, offset=start)
    except (OSError, ValueError):
        return None
    with mapping:
        table = np.zeros(-(-len(mapping) // mmap.PAGESIZE), np.uint8)
        address, size = ctypes.c_void_p(np.frombuffer(mapping, np.uint8).ctypes.data), ctypes.c_size_t(len(mapping))
        if _MINCORE(address, size, ctypes.c_void_p(table.ctypes.data)):
            return None
    return float(np.mean(table & 1))


def read_direct(descriptor: int, out: Array, offset: int, counter: IOCounter) -> int:
    """Fill the start of the byte vector `out` by direct reads, if they are likely to be faster than the cache.

    Returns the number of bytes filled. The caller reads the rest in the ordinary way, which also reports any error
    that was met here.
    """
    if sys.platform != "linux" or len(out) < _SHORTEST:
        return 0
    speeds = _speeds[os.fstat(descriptor).st_dev]
    slow = len(speeds) >= _TRIAL_READS and max(speeds) < _FAST_BYTES_PER_SECOND
    if slow or (cached_share(descriptor, offset + len(out) // 2, BLOCK) or 0) > 0.5:
        return 0
    try:
        direct = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY | os.O_DIRECT)
    except OSError:
        return 0
    filled = 0
    try:
        while filled < len(out):
            began = time.perf_counter()
            count = _read_part(direct, out[filled : filled + _LONGEST], offset + filled, counter)
            if not count:
                break
            if len(speeds) < _TRIAL_READS and count >= _SHORTEST // 2:
                speeds.append(count / (time.perf_counter() - began))
            filled += count
    except OSError:
        pass
    finally:
        os.close(direct)
    return filled


def _read_part(direct: int, out: Array, offset: int, counter: IOCounter) -> int:
    """Read whole blocks to an aligned address, move the wanted bytes to the start of `out`, and return their count."""
    if offset % BLOCK and (out.ctypes.data - offset) % BLOCK == 0:
        out = out[: -offset % BLOCK]  # Read up to the block edge, after which `out` is aligned.
    skipped = offset % BLOCK
    room = out if len(out) >= 4 * BLOCK else np.empty(6 * BLOCK, np.uint8)
    room = room[-room.ctypes.data % BLOCK :]
    length = min(len(room) // BLOCK, -(-(skipped + len(out)) // BLOCK)) * BLOCK
    fetched = os.preadv(direct, [room[:length].data], offset - skipped)
    counter.read(fetched)
    count = max(0, min(fetched - skipped, len(out)))
    if room.ctypes.data + skipped != out.ctypes.data:
        ctypes.memmove(out.ctypes.data, room.ctypes.data + skipped, count)
    return count


if sys.platform == "linux":
    _MINCORE = ctypes.CDLL(None).mincore
