"""One or more files of a table, parsed once into A and b in scratch."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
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
from oocsolve.storage.tables.part import BlockSource
from oocsolve.storage.tables.wording import abridged, listed, quoted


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
    parts: Sequence[Callable[[], BlockSource]]
    """A function that opens each part. Parts are opened in turn, so they may outnumber the file descriptors."""
    paths: tuple[Path, ...]
    fingerprint: str
    labels: Labels = field(default_factory=Labels)
    """The labels that are known before the table's columns are chosen."""
    absent_columns: Callable[[Sequence[str]], tuple[str, ...]] = lambda names: ()
    """Given the columns in the files, returns warnings about columns that the table keeps elsewhere."""
    content: Any = None
    """For a table that is in no file, a hashlib object. It is fed the values, and completes the fingerprint."""

    @property
    def system_fingerprint(self) -> str:
        """The fingerprints that `unpack` will give A and b, joined, if the table is in files."""
        return f"{self.fingerprint}A{self.fingerprint}b"


def unpack(source: TableSource, options: TableOptions, open_options: OpenOptions, *, as_matrix: bool = False) -> Table:
    """Parse a table into A and b in scratch.

    With `as_matrix` the caller sees only A, so A carries the notes, may be empty, and may be a vector.
    """
    with ExitStack() as unfinished, closing(source.parts[0]()) as first:
        chosen = select(first.heading, options)
        dtypes = first.stored_dtypes(chosen.positions)
        count = len(chosen.features)
        names, targets = first.heading.spread(chosen.positions[:count]), first.heading.spread(chosen.positions[count:])
        split, width = len(names), len(names) + options.intercept
        spools = [
            unfinished.enter_context(
                closing(DenseSpool(columns, _common(types), open_options.scratch, open_options.counter))
            )
            for columns, types in ((width, dtypes[:count]), (len(targets), dtypes[count:]))
        ]
        notes, dropped, gaps = list(chosen.notes), 0, np.zeros(split + len(targets), int)
        categorical: set[str] = set()
        blocks = _blocks(source, first, chosen, options, open_options, notes, categorical)
        for block in unfinished.enter_context(closing(blocks)):
            if source.content is not None:
                source.content.update(np.ascontiguousarray(block).data)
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
        said = _summary(source.name, notes, spools[0].rows, dropped, gaps, names + targets)
        fingerprint = source.fingerprint + (source.content.hexdigest() if source.content else "")
        has_names = any(first.heading.written) or not as_matrix
        A = spools[0].finish(
            source.name,
            is_vector=as_matrix and width == 1,
            column_names=(INTERCEPT,) * options.intercept + names if has_names else None,
            paths=source.paths,
            fingerprint=f"{fingerprint}A",
            warnings=said if as_matrix else (),
        )
        labels = _with_warnings(
            source, first.heading, options, [name for name in names + targets if name in categorical]
        )
        labelled(A, _of_columns(labels, first.heading, chosen.features, names))
        if not chosen.targets:
            return Table(A, None, dropped, said)
        b = spools[1].finish(
            f"{source.name}::{listed(chosen.targets)}",
            is_vector=len(targets) == 1,
            column_names=targets,
            paths=source.paths,
            fingerprint=f"{fingerprint}b",
        )
        labelled(b, _of_columns(source.labels, first.heading, chosen.targets, targets))
        return Table(A, b, dropped, said)


def _blocks(
    source: TableSource,
    first: BlockSource,
    chosen: Selection,
    options: TableOptions,
    open_options: OpenOptions,
    notes: list[str],
    categorical: set[str],
) -> Generator[Array]:
    """Yield the rows of every part in blocks.

    Meanwhile the parts' notes are added to `notes`, and the names of the chosen columns that hold categories to
    `categorical`.
    """
    names = first.heading.spread(chosen.positions)

    def read(part: BlockSource, positions: Sequence[int]) -> Iterator[Array]:
        coded = {ours for ours, i in zip(chosen.positions, positions, strict=True) if i in part.heading.categorical}
        marked = {name: names.index(name) for name in first.heading.spread(coded)}
        for block in part.blocks(positions, options.drop_missing or open_options.keep_missing):
            categorical.update(
                [name for name in marked.keys() - categorical if not _is_indicator(block[:, marked[name]])]
            )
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


def _with_warnings(source: TableSource, heading: Heading, options: TableOptions, categorical: list[str]) -> Labels:
    warnings = source.labels.warnings + tuple(
        f"The column {quoted(name)} is categorical, but its levels are used as numbers. Replace it by an "
        "indicator column for each level, leave it out with --columns, or store it as a number if it is one."
        for name in categorical
    )
    if options.columns is None:
        warnings += source.absent_columns([name for i, name in enumerate(heading.names) if i not in heading.on_request])
    return replace(source.labels, warnings=warnings)


def _of_columns(labels: Labels, heading: Heading, chosen: tuple[str, ...], used: tuple[str, ...]) -> Labels:
    taken = {*chosen, *(heading.names[i] for i in heading.on_request)}
    others = (name for name in (*heading.names, *labels.other_columns) if name not in taken)
    return replace(labels, used_columns=used, other_columns=tuple(dict.fromkeys(others)))


def _common(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return np.result_type(*set(dtypes)) if dtypes else np.dtype(float)


def _summary(
    name: str, notes: list[str], kept: int, dropped: int, gaps: Array, names: Sequence[str]
) -> tuple[str, ...]:
    if not dropped:
        return abridged(name, notes)
    worst_first = listed([names[i] for i in np.argsort(-gaps, kind="stable") if gaps[i]])
    if not kept:
        raise InputError(
            f"Every row of {name} lacks a value in {worst_first}, so none is left. "
            "Leave out the emptiest columns with --columns."
        )
    return (
        *abridged(name, notes),
        f"{name}: dropped {dropped:,} of {kept + dropped:,} rows for no value in {worst_first}.",
    )
