"""What a regression asks of its data, whether that is a table or a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from oocsolve.core.matrix import Matrix
from oocsolve.core.sizes import format_size
from oocsolve.errors import BudgetError
from oocsolve.regression.reading.design import Design, Roles
from oocsolve.regression.reading.rows import Rows

_T = TypeVar("_T")

BLOCK_COPIES = 16
"""A block that is cut from a larger one takes this share of the memory for reading, which leaves room for copies."""


@dataclass(frozen=True)
class Stamp:
    """What identifies stored data without reading it."""

    location: str
    fingerprint: str


class Data(ABC):
    """Open data, whose rows can be read in blocks."""

    name: str
    paths: tuple[Path, ...]
    rereadable = True

    @abstractmethod
    def design(self, roles: Roles) -> Design:
        """The design that these roles mean for this data."""

    @abstractmethod
    def read(self, design: Design, function: Callable[[Rows], _T]) -> Iterator[_T]:
        """The `Pass` over the columns of a design. Values are not checked, and no block is empty."""

    @abstractmethod
    def stamp(self) -> Stamp | None:
        """None if the data is in memory or arrives as a stream."""

    @abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """What was assumed or skipped in reading. The list is complete after a pass."""

    def numbered(self, design: Design) -> tuple[str, ...]:
        """The design's columns of levels that this data stores as numbers, and not as text."""
        return ()

    def files(self) -> Sequence[Data]:
        """The parts that a growing model recognises one by one."""
        return [self]


@contextmanager
def in_a_share(matrix: Matrix, shares: int) -> Iterator[None]:
    """Restate the needs of a reader that has only one of so many shares of the budget."""
    try:
        yield
    except BudgetError as error:
        if error.needed is None:
            raise
        needed = shares * error.needed
        size = format_size(needed, round_up=True)
        raise BudgetError(
            f"Reading {matrix.name} as it is stored needs a budget of {size} (--memory).", needed
        ) from error
