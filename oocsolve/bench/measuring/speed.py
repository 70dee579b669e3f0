"""Measure how fast the storage that holds a matrix can be read when nothing is cached."""

from __future__ import annotations

import os
import statistics
import time
from pathlib import Path

import numpy as np

from oocsolve.bench.measuring.cache import evict, files_in
from oocsolve.bench.records.findings import ReadSpeed
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.errors import StorageError
from oocsolve.paging.groups import RowProfile
from oocsolve.storage.matrices.buffers import read_new

# The duration of the bandwidth test: long enough to outlast a device's first burst, and short beside a study.
_SECONDS = 1.0
# The time of a read of this size is dominated by bandwidth rather than latency.
_READ_BYTES = 8 << 20
# A latency probe reads one page, which is the least that a device fetches.
_PROBE_BYTES = 4096
# This many probes give a steady median, and take a quarter of a second on a spinning disk.
_PROBES = 32


def measure_speed(matrix: Matrix) -> ReadSpeed | None:
    """Measure the storage of the matrix. Return None for a matrix that is in memory or is computed."""
    if matrix.paths:
        try:
            return _of_files(matrix.paths)
        except OSError as error:
            raise StorageError(f"Cannot read {error.filename or matrix.name}: {error.strerror}.") from error
    return _of_remote(matrix) if matrix.layout.remote else None


def _of_files(paths: tuple[Path, ...]) -> ReadSpeed | None:
    """Time raw reads of the files, so that decompression is not mistaken for slow storage."""
    sizes = {path: size for path in files_in(paths) if (size := path.stat().st_size)}
    if not sizes:
        return None
    not_cold = evict(paths)
    buffer, nbytes = np.ones(_READ_BYTES, np.uint8), 0  # Filled, so that its page faults are not timed.
    began = time.perf_counter()
    for path in sizes:
        with path.open("rb", buffering=0) as file:
            while (seconds := time.perf_counter() - began) < _SECONDS and (got := file.readinto(buffer.data)):
                nbytes += got
        if seconds >= _SECONDS and nbytes:
            break
    evict(paths)
    return ReadSpeed(nbytes / seconds, _latency(sizes), nbytes, not_cold)


def _latency(sizes: dict[Path, int]) -> float:
    """Return the median time to read one page, over offsets spread evenly through the files, in random order."""
    paths, ends, times = list(sizes), np.cumsum(list(sizes.values())), []
    places = np.unique(np.linspace(0, ends[-1] - 1, _PROBES).astype(np.int64) // _PROBE_BYTES) * _PROBE_BYTES
    for place in np.random.default_rng(0).permutation(places):
        index = int(np.searchsorted(ends, place, "right"))
        with paths[index].open("rb", buffering=0) as file:
            if hasattr(os, "posix_fadvise"):  # Read-ahead would fetch the next probe's page.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            file.seek(int(place - ends[index]), os.SEEK_END)
            began = time.perf_counter()
            file.read(_PROBE_BYTES)
            times.append(time.perf_counter() - began)
    return statistics.median(times)


def _of_remote(matrix: Matrix) -> ReadSpeed:
    """Time reads of groups of rows from a remote matrix. Latency is not measured."""
    matrix = matrix.transposed() if matrix.layout.by_column else matrix
    profile = RowProfile.of(matrix, _READ_BYTES, None, IOCounter())
    groups = profile.cut(max(1, _READ_BYTES * matrix.shape[0] // profile.nbytes))
    counter, began = IOCounter(), time.perf_counter()
    for index in range(len(groups)):
        read_new(matrix, *groups.span(index), counter)
        if (seconds := time.perf_counter() - began) >= _SECONDS:
            break
    return ReadSpeed(counter.bytes_read / seconds, None, counter.bytes_read, evict(()))
