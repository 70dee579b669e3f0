"""One or more files of a table, parsed once into A and b in scratch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from oocsolve.core.matrix import DenseMatrix, OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.matrices.labels import Labels, labelled
from oocsolve.storage.rechunk.panels import DenseSpool
from oocsolve.storage.tables.columns import INTERCEPT, Heading, Selection, positions_in_later_file, select
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.part import TablePart
from oocsolve.storage.tables.wording import counted, listed, quoted

# A thousand files with a title each need not say so a thousand times.
_MOST_NOTES = 12


class EmptyTableError(InputError):
    """The error for a table with no rows. It is a class of its own because one part of several may be empty."""


@dataclass(frozen=True)
class Table:
    """A parsed table: the matrices A and b in scratch, and notes on how they were read."""

    A: DenseMatrix
    b: DenseMatrix | None
    """The target columns: None if there is no target, and a vector if there is one."""
    dropped: int
    """The number of rows that were left out because a value was missing."""
    notes: tuple[str, ...]
    """Sentences for the user on all that was assumed, skipped or dropped."""

    def close(self) -> None:
        self.A.close()
        if self.b is not None:
            self.b.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass(frozen=True)
class TableSource:
    """A table that has not been parsed yet: its parts, its name and its fingerprint."""

    name: str
    parts: Sequence[Callable[[], TablePart]]
    """A function that opens each part. Parts are opened in turn, so they may outnumber the file descriptors."""
    paths: tuple[Path, ...]
    fingerprint: str
    labels: Labels = field(default_factory=Labels)
    """The labels that are known before the table's columns are chosen."""
    absent_columns: Callable[[Sequence[str]], tuple[str, ...]] = lambda names: ()
    """Given the columns in the files, returns warnings about columns that the table keeps elsewhere."""


def unpack(source: TableSource, options: TableOptions, open_options: OpenOptions, *, as_matrix: bool = False) -> Table:
    """Parse a table into A and b in scratch.

    With `as_matrix` the caller sees only A, so A carries the notes, may be empty, and may be a vector.
    """
    with ExitStack() as unfinished, closing(source.parts[0]()) as first:
        chosen = select(first.heading, options)
        dtypes = first.stored_dtypes(chosen.positions)
        split, width = len(chosen.features), len(chosen.features) + options.intercept
        spools = [
            unfinished.enter_context(
                closing(DenseSpool(count, _common(types), open_options.scratch, open_options.counter))
            )
            for count, types in ((width, dtypes[:split]), (len(chosen.targets), dtypes[split:]))
        ]
        notes, dropped, gaps = list(chosen.notes), 0, np.zeros(len(dtypes), int)
        categorical: set[int] = set()
        for block in _blocks(source, first, chosen, options, notes, categorical):
            if options.drop_missing and (missing := np.isnan(block)).any():
                incomplete = missing.any(axis=1)
                gaps += missing.sum(axis=0)
                dropped += int(incomplete.sum())
                block = block[~incomplete]
            features = block[:, :split]
            spools[0].append(np.hstack([np.ones((len(block), 1)), features]) if options.intercept else features)
            if chosen.targets:
                spools[1].append(block[:, split:])
        if not (spools[0].rows or dropped or as_matrix):
            raise EmptyTableError(f"{source.name} has no rows.")
        said = _summary(source.name, notes, spools[0].rows, dropped, gaps, chosen)
        has_names = any(first.heading.written) or not as_matrix
        A = spools[0].finish(
            source.name,
            is_vector=as_matrix and width == 1,
            column_names=(INTERCEPT,) * options.intercept + chosen.features if has_names else None,
            paths=source.paths,
            fingerprint=f"{source.fingerprint}A",
            warnings=said if as_matrix else (),
        )
        labels = _with_warnings(source, first.heading, chosen, options, categorical)
        labelled(A, _of_columns(labels, first.heading, chosen.features))
        if not chosen.targets:
            return Table(A, None, dropped, said)
        b = spools[1].finish(
            f"{source.name}::{listed(chosen.targets)}",
            is_vector=len(chosen.targets) == 1,
            column_names=chosen.targets,
            paths=source.paths,
            fingerprint=f"{source.fingerprint}b",
        )
        labelled(b, _of_columns(source.labels, first.heading, chosen.targets))
        return Table(A, b, dropped, said)


def _blocks(
    source: TableSource,
    first: TablePart,
    chosen: Selection,
    options: TableOptions,
    notes: list[str],
    categorical: set[int],
) -> Iterator[Array]:
    """Yield the rows of every part in blocks.

    Meanwhile the parts' notes are added to `notes`, and the indices of the chosen columns that hold categories to
    `categorical`.
    """

    def read(part: TablePart, positions: Sequence[int]) -> Iterator[Array]:
        marked = {column for column, position in enumerate(positions) if position in part.heading.categorical}
        for block in part.blocks(positions, options.drop_missing):
            categorical.update([column for column in marked - categorical if not _is_indicator(block[:, column])])
            yield block
        notes.extend(part.notes)

    yield from read(first, chosen.positions)
    for opener in source.parts[1:]:
        with closing(opener()) as part:
            positions = positions_in_later_file(part.heading, first.heading, chosen, options.columns is None)
            part.stored_dtypes(positions)
            yield from read(part, positions)


def _is_indicator(values: Array) -> bool:
    """Whether every value is 0, 1 or missing. Such categories are already the numbers that a fit needs."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _with_warnings(
    source: TableSource, heading: Heading, chosen: Selection, options: TableOptions, categorical: set[int]
) -> Labels:
    names = chosen.features + chosen.targets
    warnings = source.labels.warnings + tuple(
        f"The column {quoted(names[column])} is categorical, but its levels are used as numbers. Replace it by an "
        "indicator column for each level, leave it out with --columns, or store it as a number if it is one."
        for column in sorted(categorical)
    )
    if options.columns is None:
        warnings += source.absent_columns(heading.names)
    return replace(source.labels, warnings=warnings)


def _of_columns(labels: Labels, heading: Heading, used: tuple[str, ...]) -> Labels:
    taken = set(used)
    others = (name for name in (*heading.names, *labels.other_columns) if name not in taken)
    return replace(labels, used_columns=used, other_columns=tuple(dict.fromkeys(others)))


def _common(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return np.result_type(*set(dtypes)) if dtypes else np.dtype(float)


def _summary(name: str, notes: list[str], kept: int, dropped: int, gaps: Array, chosen: Selection) -> tuple[str, ...]:
    if len(notes) > _MOST_NOTES:
        notes = [*notes[:_MOST_NOTES], f"{name}: {counted(len(notes) - _MOST_NOTES, 'more note')} like these."]
    if not dropped:
        return tuple(notes)
    names = chosen.features + chosen.targets
    worst_first = listed([names[i] for i in np.argsort(-gaps, kind="stable") if gaps[i]])
    if not kept:
        raise InputError(
            f"Every row of {name} lacks a value in {worst_first}, so none is left. "
            "Leave out the emptiest columns with --columns."
        )
    return (*notes, f"{name}: dropped {dropped:,} of {kept + dropped:,} rows for no value in {worst_first}.")
