"""Making sure that a cluster's workers read the same data as the client would.

Each worker first reports a signature of the files that it finds at the address. If that is the client's signature, and
neither side holds a handle that may be out of date, the worker is trusted. Otherwise both sides read the whole matrix
and compare digests of its values, so a correct copy is never refused.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array, Steps
from oocsolve.errors import OocsolveError, StorageError
from oocsolve.paging.futures import result_of, waiting
from oocsolve.paging.groups import Groups
from oocsolve.paging.signature import descriptors, flush_writers, holds_replaced_file, signature
from oocsolve.paging.window import Portable
from oocsolve.result import IO
from oocsolve.storage.matrices.buffers import read_new
from oocsolve.storage.matrices.components import components
from oocsolve.storage.matrices.provenance import Provenance, digest
from oocsolve.storage.stack.rows import Stack

# On a worker: the signature that each set of paths had when the process last held no handle to any of them. A
# handle that is found while the paths still have that signature was opened on the present data.
_WITHOUT_HANDLES: dict[tuple[str, ...], str] = {}


@dataclass(frozen=True)
class _Report:
    """A worker's report on the files that it finds at an address."""

    signature: str
    old_handle: bool
    """The worker has a file open that has changed, or may have. HDF5 and xarray would reuse what they cached."""


class Audit:
    """The check that workers see the client's data, made once for each worker and again after a change."""

    def __init__(self, client: Any, inputs: Sequence[Portable], groups: Groups, counter: IOCounter) -> None:
        # Only A's reading counts as passes, as everywhere else.
        self._audits = [
            _InputAudit(client, source, groups.bounds, counter, counts_passes=position == 0)
            for position, source in enumerate(inputs)
            if source.whole is not None
        ]

    def check(self, workers: Iterable[str]) -> Iterator[None]:
        """Raise StorageError if one of these workers reads other data than the client. Yields while it waits."""
        for audit in self._audits:
            yield from audit.check(set(workers))

    def refresh(self) -> None:
        """Notice a change to the data, after which the next `check` examines every worker again."""
        for audit in self._audits:
            audit.refresh()


class _InputAudit:
    """The check that the workers find the same data for one matrix as the client does."""

    def __init__(
        self, client: Any, source: Portable, bounds: Array, counter: IOCounter, *, counts_passes: bool
    ) -> None:
        self._client, self._source, self._bounds = client, source, bounds
        self._counter, self._counts_passes = counter, counts_passes
        self._paths = _all_paths(source.paths, source.matrix)
        self._signature, self._own_digest = "", ""
        self._trusted: set[str] = set()
        """The signatures that are known to stand for the client's data."""
        self._checked: set[str] = set()
        self._due: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        matrix = self._source.matrix
        flush_writers(self._paths)
        present = _signature(self._paths, matrix if self._source.by_address else None)
        if present != self._signature:
            holders: list[Provenance | Stack] = [*components(matrix, Provenance), *components(matrix, Stack)]  # type: ignore[type-abstract]
            current = all(holder.is_current() for holder in holders) and not holds_replaced_file(self._paths)
            self._signature, self._own_digest, self._trusted = present, "", {present} if current else set()
            self._due, self._checked = self._due | self._checked, set()

    def check(self, workers: set[str]) -> Iterator[None]:
        source = self._source
        assert source.whole is not None
        # The blocks of a dask array are computed wherever the scheduler likes.
        self._due |= (workers if source.by_address else set(self._client.nthreads())) - self._checked
        if not self._due:
            return
        address = source.whole() if source.by_address else None
        reports = yield from self._ask(self._due, _examine, source.paths, self._paths, address, _process())
        doubtful = {
            worker if report.old_handle else report.signature: worker  # One worker answers for a signature.
            for worker, report in reports.items()
            if report.old_handle or report.signature not in self._trusted
        }
        if doubtful:
            yield from self._compare_values(doubtful.values(), source.whole())
            self._trusted |= {report.signature for report in reports.values() if not report.old_handle}
        self._checked, self._due = self._checked | self._due, set()

    def _compare_values(self, workers: Iterable[str], whole: bytes) -> Iterator[None]:
        matrix = self._source.matrix
        answers = yield from self._ask(workers, _read_all, whole, matrix.shape, self._bounds)
        for worker, (found, io, failure) in answers.items():
            self._count(io)
            if not failure and not self._own_digest:
                counter = IOCounter()
                self._own_digest = yield from _digest_values(matrix, self._bounds, counter)
                self._count(counter.reading())
            if failure or found != self._own_digest:
                raise StorageError(
                    f"The worker {worker} does not read the same data at {matrix.name} as the client does: "
                    f"{failure or 'the values differ.'} Either the worker has another file at that path, or the "
                    "file has changed since the client or the worker opened it. Give every worker the same file, "
                    "open it again, and restart workers that keep it open."
                )

    def _count(self, io: IO) -> None:
        self._counter.read(io.bytes_read, io.requests)
        if self._counts_passes:
            self._counter.loaded(io.passes, io.group_loads)

    def _ask(self, workers: Iterable[str], task: Callable[..., Any], *arguments: Any) -> Steps[dict[str, Any]]:
        """Run a task on each of these workers. One that leaves the cluster meanwhile gives no answer."""
        client, answers = self._client, {}
        futures = {worker: client.submit(task, *arguments, workers=[worker], pure=False) for worker in sorted(workers)}
        for worker, future in futures.items():
            yield from waiting(future, lambda worker=worker: worker not in client.nthreads())  # type: ignore[misc]
            if future.done():
                answers[worker] = result_of(future)
        return answers


def _examine(named: tuple[str, ...], paths: tuple[str, ...], address: bytes | None, client: tuple[str, int]) -> _Report:
    """Report on the files that this worker finds.

    `named` holds the paths that the source names, and `paths` all those that the client opened for it.
    """
    # A worker in the client's process shares the client's handles.
    has_handles = _process() != client and bool(descriptors(paths))
    try:
        with ExitStack() as stack:
            matrix = stack.enter_context(pickle.loads(address)) if address else None
            found = _signature(_all_paths(named, matrix) if matrix else paths, matrix)
    except OocsolveError:
        return _Report("", old_handle=True)  # Reading the values will show the cause.
    if not has_handles:
        _WITHOUT_HANDLES[paths] = found
    return _Report(found, old_handle=_WITHOUT_HANDLES.get(paths) != found)


def _read_all(whole: bytes, shape: tuple[int, int], bounds: Array) -> tuple[str, IO, str]:
    """On a worker: the digest of the values, the cost of reading them, and the reason if they cannot be read."""
    counter = IOCounter()
    try:
        with pickle.loads(whole) as matrix:
            if matrix.shape != shape:
                return "", IO(), f"it finds the shape {matrix.shape}, and the client {shape}."
            found = run_to_end(_digest_values(matrix, bounds, counter))
    except OocsolveError as error:
        return "", counter.reading(), str(error)
    return found, counter.reading(), ""


def _digest_values(matrix: Matrix, bounds: Array, counter: IOCounter) -> Steps[str]:
    """Compute a digest of the matrix's values, yielding after each group."""
    content = hashlib.sha256()
    for start, stop in pairwise(bounds.tolist()):
        rows = read_new(matrix, start, stop, counter)
        for values in (rows,) if isinstance(rows, np.ndarray) else (rows.indptr, rows.indices, rows.data):
            content.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        counter.loaded(matrix.share(start, stop))
        del rows, values
        yield
    return content.hexdigest()


def _all_paths(named: tuple[str, ...], matrix: Matrix) -> tuple[str, ...]:
    """The paths that a source names, and the further files that opening it led to, such as those of links."""
    return tuple(dict.fromkeys((*named, *(str(path) for path in matrix.paths if path.is_file()))))


def _signature(paths: tuple[str, ...], opened: Matrix | None) -> str:
    if opened is None:
        return signature(paths)
    # The fingerprint of remote data is made of the sizes and versions that its server tells.
    return digest(signature(paths), opened.shape, opened.layout.remote and opened.fingerprint())


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
