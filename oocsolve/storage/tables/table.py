"""One or more files of a table, parsed once into A and b in scratch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.base import Access, Array, DenseMatrix
from oocsolve.storage.relay.panels import DenseSpool
from oocsolve.storage.tables.columns import INTERCEPT, Selection, positions_in_later_file, select
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.part import Part
from oocsolve.storage.tables.wording import counted, listed

# A thousand files with a title each need not say so a thousand times.
_MOST_NOTES = 12


@dataclass(frozen=True)
class Table:
    A: DenseMatrix
    b: DenseMatrix | None
    """None without a target; a vector for one target."""
    dropped: int
    """Rows left out because a value was missing."""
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
    name: str
    parts: Sequence[Callable[[], Part]]
    """Each is opened in its turn, so that there may be more of them than a process can keep open."""
    paths: tuple[Path, ...]
    fingerprint: str


def unpack(source: TableSource, options: TableOptions, access: Access, *, as_matrix: bool = False) -> Table:
    """With `as_matrix` the caller sees only A, so A carries the notes, and one column is a vector."""
    with ExitStack() as unfinished, closing(source.parts[0]()) as first:
        chosen = select(first.heading, options)
        dtypes = first.stored_dtypes(chosen.positions)
        split, width = len(chosen.features), len(chosen.features) + options.intercept
        spools = [
            unfinished.enter_context(closing(DenseSpool(count, _common(types), access.scratch, access.tally)))
            for count, types in ((width, dtypes[:split]), (len(chosen.targets), dtypes[split:]))
        ]
        notes, dropped, gaps = list(chosen.notes), 0, np.zeros(len(dtypes), int)
        for block in _blocks(source, first, chosen, options, notes):
            if options.drop_missing and (missing := np.isnan(block)).any():
                incomplete = missing.any(axis=1)
                gaps += missing.sum(axis=0)
                dropped += int(incomplete.sum())
                block = block[~incomplete]
            features = block[:, :split]
            spools[0].append(np.hstack([np.ones((len(block), 1)), features]) if options.intercept else features)
            if chosen.targets:
                spools[1].append(block[:, split:])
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
        if not chosen.targets:
            return Table(A, None, dropped, said)
        b = spools[1].finish(
            f"{source.name}::{listed(chosen.targets)}",
            is_vector=len(chosen.targets) == 1,
            column_names=chosen.targets,
            paths=source.paths,
            fingerprint=f"{source.fingerprint}b",
        )
        return Table(A, b, dropped, said)


def _blocks(
    source: TableSource, first: Part, chosen: Selection, options: TableOptions, notes: list[str]
) -> Iterator[Array]:
    yield from first.blocks(chosen.positions, options.drop_missing)
    notes += first.notes
    for opener in source.parts[1:]:
        with closing(opener()) as part:
            positions = positions_in_later_file(part.heading, first.heading, chosen, options.columns is None)
            part.stored_dtypes(positions)
            yield from part.blocks(positions, options.drop_missing)
            notes += part.notes


def _common(dtypes: Sequence[np.dtype[Any]]) -> np.dtype[Any]:
    return np.result_type(*set(dtypes)) if dtypes else np.dtype(float)


def _summary(name: str, notes: list[str], kept: int, dropped: int, gaps: Array, chosen: Selection) -> tuple[str, ...]:
    if len(notes) > _MOST_NOTES:
        notes = [*notes[:_MOST_NOTES], f"{name}: {counted(len(notes) - _MOST_NOTES, 'more note')} like these."]
    if not dropped:
        if not kept:
            raise InputError(f"{name} has no rows.")
        return tuple(notes)
    names = chosen.features + chosen.targets
    worst_first = listed([names[i] for i in np.argsort(-gaps, kind="stable") if gaps[i]])
    if not kept:
        raise InputError(
            f"Every row of {name} lacks a value in {worst_first}, so none is left. "
            "Leave out the emptiest columns with --columns."
        )
    return (*notes, f"{name}: dropped {dropped:,} of {kept + dropped:,} rows for no value in {worst_first}.")
