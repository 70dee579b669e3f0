"""The working copies of a run, which outlast a stage if the next one can use them."""

from __future__ import annotations

from pathlib import Path

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import Matrix
from oocsolve.driver.stage import Stage
from oocsolve.paging.plain_copy import PlainCopy, plain_bytes
from oocsolve.paging.rounded_copy import RoundedCopy
from oocsolve.paging.scale import Scale
from oocsolve.paging.staging import Copy


class WorkingCopies:
    """At most one plain copy and one rounded copy. Both start empty, and fill as groups are read."""

    def __init__(self, folder: Path | None, counter: IOCounter) -> None:
        self._folder, self._counter = folder, counter
        self._plain: PlainCopy | None = None
        self._by_columns = False
        self._rounded: RoundedCopy | None = None
        self._rounded_for = 0, 0
        """The scale of A in the rounded copy, and the rows that it holds in memory."""

    def drop_unused(self, stage: Stage, scale: Scale) -> None:
        """Free what the stage cannot use. The plan has left room for the plain copy beside any stage's own scratch."""
        if self._rounded and not (stage.is_rounded and (scale.matrix, stage.held_rows) == self._rounded_for):
            self._rounded.close()
            self._rounded = None
        if self._plain and stage.needs.by_columns != self._by_columns:
            self._plain.close()
            self._plain = None

    def open(self, stage: Stage, matrix: Matrix, scale: Scale) -> tuple[PlainCopy | None, RoundedCopy | None]:
        """The copies for a stage that streams this matrix."""
        if stage.plain_bytes and self._plain is None:
            rhs_row_bytes = (stage.plain_bytes - plain_bytes(matrix)) // matrix.shape[0]
            self._plain = PlainCopy(matrix, rhs_row_bytes, self._folder, self._counter)
            self._by_columns = stage.needs.by_columns
        if stage.is_rounded and self._rounded is None:
            self._rounded = RoundedCopy(matrix.shape, stage.held_rows, self._folder, self._counter)
            self._rounded_for = scale.matrix, stage.held_rows
        return self._plain if stage.route.copy is Copy.NONE else None, self._rounded

    def close(self) -> None:
        for copy in (self._plain, self._rounded):
            if copy is not None:
                copy.close()
        self._plain = self._rounded = None
