"""The interface that each format of table implements for one file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.wording import quoted

DROP_ADVICE = "Give --drop-missing to leave out such rows, or choose other columns with --columns."


class TablePart(ABC):
    """One file of a table, in any format: its columns, and its rows from top to bottom."""

    heading: Heading
    notes: list[str]
    """Notes for the user on how the file was read. The list is complete once the rows have been read."""

    @abstractmethod
    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        """The type of each of these columns. One that does not hold numbers is an InputError."""

    @abstractmethod
    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        """Yield these columns in blocks of rows. Every value is finite, except that `keep_missing` allows NaN."""

    @abstractmethod
    def close(self) -> None: ...

    def _check_values(self, block: Array, first_row: int, positions: Sequence[int], keep_missing: bool) -> None:
        """Refuse infinite values, and missing ones unless they are kept.

        The message names a row, not a line of text.
        """
        faulty = np.isinf(block) if keep_missing else ~np.isfinite(block)
        if faulty.any():
            row, column = divmod(int(faulty.argmax()), faulty.shape[1])
            place = f"{self.heading.file}, row {first_row + row} (counted from 0)"
            place += f", column {quoted(self.heading.names[positions[column]])}"
            if np.isinf(block[row, column]):
                raise InputError(f"{place} is infinite. Correct it, or choose other columns with --columns.")
            raise InputError(f"{place} has no value. {DROP_ADVICE}")
