"""Passing the findings of reads, such as missing chunks, from one opening of a matrix to another.

The tasks of a cluster, and a stack that closes its parts, each open the data separately and read some of it. Two
openings may meet the same missing chunk, so their counts cannot be added. The chunks' numbers are passed instead.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.storage.arrays.chunked import Gaps
from oocsolve.storage.matrices.components import components
from oocsolve.storage.matrices.provenance import Provenance

Key = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ReadLog:
    """The missing chunks and warnings that reads have found, which were unknown when the matrix was opened."""

    missing: dict[Key, Array] = field(default_factory=dict)
    """The sorted numbers of the missing chunks, by the position of their stored array within the matrix."""
    notes: tuple[str, ...] = ()
    """The warnings other than the counts of missing chunks."""

    def __or__(self, other: ReadLog) -> ReadLog:
        shared = self.missing.keys() & other.missing.keys()
        unions = {key: np.union1d(self.missing[key], other.missing[key]) for key in shared}
        return ReadLog(self.missing | other.missing | unions, tuple(dict.fromkeys(self.notes + other.notes)))

    def __sub__(self, other: ReadLog) -> ReadLog:
        rest = {key: np.setdiff1d(numbers, other.missing.get(key, ())) for key, numbers in self.missing.items()}
        notes = tuple(note for note in self.notes if note not in other.notes)
        return ReadLog({key: numbers for key, numbers in rest.items() if numbers.size}, notes)

    def under(self, position: int) -> ReadLog:
        """Convert the log of one part into a log of the whole matrix, in which the part has this position."""
        return ReadLog({(position, *key): numbers for key, numbers in self.missing.items()}, self.notes)

    def by_position(self) -> dict[int, ReadLog]:
        """The missing chunks of each part that has any. This undoes `under`."""
        logs: dict[int, ReadLog] = {}
        for key, numbers in self.missing.items():
            logs.setdefault(key[0], ReadLog()).missing[key[1:]] = numbers
        return logs


class LogKeeper(ABC):
    """A matrix that keeps its own log, because the matrices inside it are not always open."""

    @abstractmethod
    def read_log(self) -> ReadLog:
        """The missing chunks met so far, and the other warnings that reads have caused."""

    @abstractmethod
    def absorb(self, log: ReadLog) -> None:
        """Add the log of another opening of the same source to this matrix's warnings."""


def log_of(matrix: Matrix) -> ReadLog:
    """The log of this matrix's reads. Its notes may include the warnings that the matrix was opened with."""
    if keepers := components(matrix, LogKeeper):  # type: ignore[type-abstract]
        return keepers[0].read_log()
    counters = components(matrix, Gaps)
    counted = {warning for gaps in counters for warning in gaps.warnings()}
    return ReadLog(
        {(position,): _set_bits(gaps._seen) for position, gaps in enumerate(counters) if gaps._seen is not None},
        tuple(warning for warning in matrix.warnings() if warning not in counted),
    )


def absorb(matrix: Matrix, log: ReadLog) -> None:
    """Add the log of another opening of the same source to `matrix.warnings()`."""
    if keepers := components(matrix, LogKeeper):  # type: ignore[type-abstract]
        keepers[0].absorb(log)
        return
    for position, gaps in enumerate(components(matrix, Gaps)):
        for number in log.missing.get((position,), ()):
            gaps.meet(*divmod(int(number), gaps._counts[1]))
    for provenance in components(matrix, Provenance)[:1]:
        provenance.notes += tuple(note for note in log.notes if note not in matrix.warnings())


def _set_bits(bitmap: Array) -> Array:
    occupied = np.flatnonzero(bitmap)
    places, bits = np.nonzero(np.unpackbits(bitmap[occupied, None], axis=1, bitorder="little"))
    numbers: Array = 8 * occupied[places] + bits
    return numbers
