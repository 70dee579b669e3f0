"""The interface that each format of table implements for one file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.tables.columns import Heading
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.parallel import Limits, in_order
from oocsolve.storage.tables.wording import quoted

DROP_ADVICE = "Give --drop-missing to leave out such rows, or choose other columns with --columns."

Job: TypeAlias = Callable[[], list[Any]]
"""A function that returns one batch of rows, as an Arrow array for each column. Any thread may call it, once."""


class BlockSource(ABC):
    """Named columns that can be read as blocks of numbers, from top to bottom."""

    heading: Heading
    notes: list[str]
    """Notes for the user on how the file was read. The list is complete once the rows have been read."""

    @abstractmethod
    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        """The type of each of these columns. One that does not hold numbers is an InputError."""

    @abstractmethod
    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        """Yield these columns in blocks of rows. Every value is finite, except that `keep_missing` allows NaN.

        A column of lists takes as many columns of the block as `Heading.spread` gives it names.
        """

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
            place += f", column {quoted(self.heading.spread(positions)[column])}"
            if np.isinf(block[row, column]):
                raise InputError(f"{place} is infinite. Correct it, or choose other columns with --columns.")
            raise InputError(f"{place} has no value. {DROP_ADVICE}")


class TablePart(BlockSource):
    """One file or frame of a table, in any format. It yields Arrow batches, from which its blocks are made."""

    format = "frame"
    rows: int | None = None
    """The number of rows, where that is known without reading them."""
    rereadable = True
    """False for a frame whose rows can be read only once."""

    def __init__(self, options: TableOptions, open_options: OpenOptions) -> None:
        self.notes = []
        self.options, self.open_options = options, open_options

    @property
    @abstractmethod
    def types(self) -> Sequence[Any]:
        """The Arrow type of each column. It is the null type if nothing shows what the column holds."""

    @abstractmethod
    def jobs(self, wanted: Mapping[int, Any], limits: Limits) -> Iterator[Job]:
        """Yield the jobs that read the columns at these positions, as these Arrow types.

        The jobs must be started in order. They may run after the part has been closed.
        """

    def is_parsed(self, position: int) -> bool:
        """Whether the column is stored as text, so that its type was only inferred."""
        return False

    def finish(self) -> None:
        """Complete the notes, once every job has run."""

    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        from oocsolve.storage.tables.arrow import check_numbers

        advice = self.heading.text_advice()
        return [check_numbers(self.types[i], self.heading.place(i), self.options.time_unit, advice) for i in positions]

    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        import pyarrow as pa

        limits, first_row = Limits.on_every_core(self.open_options.memory), 0
        wanted = {i: pa.float64() if pa.types.is_null(self.types[i]) else self.types[i] for i in positions}
        jobs = (partial(self._block, job, positions) for job in self.jobs(wanted, limits))
        with closing(in_order(jobs, limits)) as blocks:
            for block in blocks:
                self._check_values(block, first_row, positions, keep_missing)
                first_row += len(block)
                yield block
        self.finish()

    def _block(self, job: Job, positions: Sequence[int]) -> Array:
        from oocsolve.storage.tables.arrow import as_numbers

        names, unit = self.heading.names, self.options.time_unit
        columns = [as_numbers(column, names[i], unit) for i, column in zip(positions, job(), strict=True)]
        # Stacking the transposes copies whole columns, which is faster than interleaving them.
        return np.vstack([column.T for column in columns]).T
