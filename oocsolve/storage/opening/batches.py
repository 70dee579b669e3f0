"""Opening a table as a stream of Arrow batches, which are parsed on several threads and never copied to scratch.

`as_numbers` in `oocsolve.storage.tables.arrow` turns a column of a batch into float64. `TableOutput` in
`oocsolve.storage.output.tables` writes batches.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, require
from oocsolve.storage.matrices.provenance import digest
from oocsolve.storage.opening.table_files import table_files
from oocsolve.storage.tables.columns import Heading, index_notes
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.libraries import is_column, library_of
from oocsolve.storage.tables.options import TableOptions, as_names
from oocsolve.storage.tables.parallel import Limits, in_order
from oocsolve.storage.tables.part import Job, TablePart
from oocsolve.storage.tables.partitions import with_keys
from oocsolve.storage.tables.unpacked import holds_market, name_of, open_frame, open_part
from oocsolve.storage.tables.wording import abridged, listed

T = TypeVar("T")


def is_table(source: object, open_options: OpenOptions | None = None) -> bool:
    """Whether an address, pattern, list, folder, "-" or frame is a table, and not a matrix or a single column.

    `open_options` holds the credentials for a URL. A file that does not exist is an InputError.
    """
    if library_of(source) is not None:
        return not is_column(source)
    open_options = open_options or OpenOptions()
    files = table_files(source, open_options)
    return files is not None and not holds_market(files[0], open_options)


def open_batches(source: object, options: TableOptions, open_options: OpenOptions) -> BatchSource:
    """Open a table, reading no more than the start or the footer of its files.

    Of the options, those for the format of text apply. `target` and `columns` only help to find a header.
    """
    require("pyarrow", "tables", "Reading a table in batches")
    if library_of(source) is not None:
        frame = open_frame(source, options, open_options)
        return BatchSource(frame.heading.file, [_Frame(frame)], options)
    if (files := table_files(source, open_options)) is None:
        raise InputError(
            "The data is not a table. Give CSV, Parquet or Arrow files, a folder or pattern of them, or a data frame."
        )
    return open_files(files, options, open_options)


def open_files(files: Sequence[TableFile], options: TableOptions, open_options: OpenOptions) -> BatchSource:
    return BatchSource(name_of(files), [_File(file, options, open_options) for file in files], options)


class BatchSource:
    """An open table, whose columns can be read in batches of rows."""

    def __init__(
        self, name: str, members: Sequence[_File | _Frame], options: TableOptions, whole: _Columns | None = None
    ) -> None:
        self.name, self._members, self._options = name, members, options
        self.paths: tuple[Path, ...] = tuple(path for member in members for path in member.paths)
        self.rereadable = all(member.rereadable for member in members)
        """False for standard input and for an Arrow stream, which `map` can read only once."""
        self._columns = whole or _Columns.of(members)
        self._was_read = False
        heading = self._columns.heading
        self.schema: Any = self._columns.schema
        """The columns, with types that suit every file. Numbers in text files are float64."""
        self.default_columns: tuple[str, ...] = tuple(heading.names[i] for i in heading.ordinary)
        """The columns that are meant when none are named: no row index, and no partition keys of a pattern."""
        self.categorical = self._columns.categorical
        """The columns that the table itself marks as categories, even if their levels are numbers."""
        self.parsed = self._columns.parsed
        """The columns that are stored as text, which `map` can give as they are written."""
        self._notes = {} if whole else dict.fromkeys(self._columns.notes)
        self._used: set[str] = set()

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the user on all that was assumed or skipped. They are complete once `map` has finished."""
        heading = self._columns.heading
        unused = index_notes(heading, heading.find(self._used)) if self._options.columns is None else []
        return abridged(self.name, [*self._notes, *unused])

    def find(self, names: str | Iterable[str]) -> tuple[str, ...]:
        """The schema's names for these names, which may differ in case and spacing or be joined by commas."""
        heading = self._columns.heading
        return tuple(heading.names[position] for position in heading.find(as_names(names)))

    def files(self) -> list[BatchSource]:
        """A source for each file, with the schema of the whole table. Their notes are also added to this source's."""
        if len(self._members) == 1:
            return [self]
        parts = [BatchSource(member.name, [member], self._options, self._columns) for member in self._members]
        for part in parts:
            part._notes, part._used = self._notes, self._used
        return parts

    def fingerprint(self) -> str | None:
        """A digest of the files' paths, sizes and times, whatever the options. None for a frame or standard input."""
        stamps = [member.stamp() for member in self._members]
        return digest(stamps) if self.rereadable and None not in stamps else None

    def map(
        self,
        columns: Sequence[str],
        function: Callable[[Any], T],
        *,
        memory: int,
        workers: int,
        as_text: Collection[str] = (),
    ) -> Generator[T]:
        """Call `function` on each pyarrow.RecordBatch of these columns, and yield the results in the order of the rows.

        The function runs on up to `workers` threads, and may make about three float64 copies of its batch within
        `memory`. The edges of the batches depend only on the input and `memory`. No batch is empty, and a missing
        value is null or NaN. The columns in `as_text` are text even if they look like numbers, unless a file stores
        them with a type of their own.
        """
        import pyarrow as pa

        table = self._columns
        names, texts = self.find(columns), set(self.find(as_text)) & table.parsed
        if not names:
            raise InputError(f"No column of {self.name} is chosen. Name one with --columns.")
        if self._was_read and not self.rereadable:
            raise InputError(f"{self.name} can be read only once. Save it as a file, and give that file's path.")
        self._was_read = True
        self._used.update(names)
        types = {name: pa.string() if name in texts else self.schema.field(name).type for name in names}
        limits = Limits(memory, workers)

        def run(job: Job) -> list[T]:
            arrays = dict(zip(types, job(), strict=True))
            batch = pa.RecordBatch.from_arrays([arrays[name] for name in names], names)
            return [function(batch)] if batch.num_rows else []

        def finish(part: TablePart) -> TablePart:
            return part

        def jobs() -> Generator[Callable[[], list[T] | TablePart]]:
            for member in self._members:
                with closing(member.take()) as part:
                    if part.rows != 0:
                        wanted = dict(zip(self._positions(part.heading, list(types)), types.values(), strict=True))
                        yield from (partial(run, job) for job in part.jobs(wanted, limits))
                    yield partial(finish, part)

        with closing(jobs()) as pending, closing(in_order(pending, limits)) as outcomes:
            for outcome in outcomes:
                if isinstance(outcome, TablePart):
                    outcome.finish()
                    self._notes |= dict.fromkeys(outcome.notes)
                else:
                    yield from outcome

    def close(self) -> None:
        for member in self._members:
            member.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _positions(self, heading: Heading, names: list[str]) -> list[int]:
        """The positions of the named columns in one file, whose columns may be in any order."""
        first = self._columns.heading
        if any(heading.written) != any(first.written):
            raise InputError(f"Only one of {first.file} and {heading.file} has a header, so they cannot be joined.")
        positions = heading.find(names)
        if len(set(positions)) != len(names):
            raise InputError(f"{heading.file} does not have the same columns as {first.file}.")
        if self._options.columns is None and (extra := heading.beyond(first)):
            raise InputError(
                f"{heading.file} has columns that {first.file} lacks: {listed(extra)}. "
                "Name the columns to use with --columns."
            )
        return positions


@dataclass(frozen=True)
class _Columns:
    """The names and types of the columns of a whole table."""

    heading: Heading
    """The heading of the first file that has rows."""
    schema: Any
    parsed: frozenset[str]
    """The columns that are stored as text, whose types were inferred."""
    categorical: frozenset[str]
    """The columns that any of the files marks as categories."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, members: Sequence[_File | _Frame]) -> _Columns:
        import pyarrow as pa

        from oocsolve.storage.tables.schema import common_type

        parts = (member.glimpse() for member in members)
        first = next(parts)
        if first.rows == 0:
            first = next((part for part in parts if part.rows != 0), first)
        names, types = first.heading.names, list(first.types)
        parsed = frozenset(name for i, name in enumerate(names) if first.is_parsed(i))
        marked = {names[i] for i in first.heading.categorical}
        # Text is parsed as whatever type is wanted, so later files are opened only to settle an empty column.
        is_text = len(parsed) == len(names)
        while not is_text or any(pa.types.is_null(types[i]) for i in first.heading.ordinary):
            if (part := next(parts, None)) is None:
                break
            for i, name in enumerate(names if part.rows != 0 else ()):
                if (position := part.heading.position_of(name)) is not None:
                    types[i] = common_type(types[i], part.types[position])
                    if position in part.heading.categorical:
                        marked.add(name)
        known = [pa.float64() if pa.types.is_null(kind) else kind for kind in types]
        schema = pa.schema(zip(names, known, strict=True))
        return cls(first.heading, schema, parsed, frozenset(marked), tuple(first.notes))


class _File:
    """A file of a table, which is opened for each reading. Only standard input is kept open."""

    def __init__(self, file: TableFile, options: TableOptions, open_options: OpenOptions) -> None:
        self._file, self._open = file, partial(open_part, file, options, open_options)
        self.name, self.rereadable, self.stamp = file.name, file.rereadable, file.stamp
        self.paths = file.paths
        self._kept: TablePart | None = None

    def glimpse(self) -> TablePart:
        """The part, for its heading and types only."""
        if not self.rereadable:
            self._kept = self.take()
            return self._kept
        with closing(self.take()) as part:
            return part

    def take(self) -> TablePart:
        """The open part, which the caller closes."""
        return self._kept or with_keys(self._open(), self._file.place, self._file.keys)

    def close(self) -> None:
        if self._kept is not None:
            self._kept.close()


class _Frame:
    """A data frame, which is the only part of its table."""

    paths = ()

    def __init__(self, part: TablePart) -> None:
        self._part, self.name, self.rereadable = part, part.heading.file, part.rereadable

    def glimpse(self) -> TablePart:
        return self._part

    def take(self) -> TablePart:
        return self._part

    def stamp(self) -> None:
        return None

    def close(self) -> None:
        self._part.close()
