"""CSV, TSV and numbers separated by spaces."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np

from oocsolve.core.matrix import OpenOptions
from oocsolve.core.types import Array
from oocsolve.errors import InputError, require
from oocsolve.storage.tables.bulk import BulkParser, Parsed
from oocsolve.storage.tables.careful import CarefulParser, Skipped
from oocsolve.storage.tables.chunks import PIECE_BYTES, Chunk, cut_into_chunks
from oocsolve.storage.tables.header import read_top
from oocsolve.storage.tables.numerals import TRUTH, Kind, Numerals, infer_numerals
from oocsolve.storage.tables.options import WHITESPACE, TableOptions
from oocsolve.storage.tables.parallel import Limits, in_order
from oocsolve.storage.tables.part import Job, TablePart
from oocsolve.storage.tables.records import is_comment
from oocsolve.storage.tables.sample import Row, Sample, divide, divide_best, divide_labels, first_lines
from oocsolve.storage.tables.scan import Scan
from oocsolve.storage.tables.text import FORMATS, TextFile
from oocsolve.storage.tables.wording import quoted

_EXCEL_DELIMITER = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*\n', re.IGNORECASE)
_SVMLIGHT = re.compile(r"[-+\d.,eE]+( qid:\d+)?( \d+:[-+\d.eE]+)+ *(#.*)?\n")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class DelimitedPart(TablePart):
    """One file of delimited text, as a part of a table. Its blocks of numbers do not need pyarrow."""

    format = "text"

    def __init__(self, text: TextFile, options: TableOptions, open_options: OpenOptions) -> None:
        super().__init__(options, open_options)
        self._text, self._path = text, text.path
        self._scan: Scan | None = None
        self._sample, comment = self._take_sample()
        top = read_top(text.path, self._sample, comment, options)
        self.heading = top.heading
        self.notes += top.notes
        self._data = [row for row in self._sample.body if row.line >= top.data_line]
        self._note_encoding(self.heading.written)
        above = first_lines(text)[: top.data_line - text.line]
        while options.keep_empty_rows and above and not above[-1].strip(f' \n"{self._sample.delimiter}'):
            above.pop()
        for _ in above:
            text.readline()
        if _SVMLIGHT.fullmatch(text.peek(1)) and not any(self.heading.written) and not options.columns:
            raise InputError(
                f"{self._path} is in the svmlight (LIBSVM) format. Load it with "
                "sklearn.datasets.load_svmlight_file, and pass the sparse matrix and the labels."
            )

    @cached_property
    def types(self) -> Sequence[Any]:
        pa = require("pyarrow", "tables", f"Reading the labels and times of {self._path}")
        from oocsolve.storage.tables.text_columns import type_of_text

        columns = ([row.cells[i] for row in self._data if row.kinds[i] is not Kind.MISSING] for i in self._all)
        return [
            type_of_text(cells) if i in self.heading.text else pa.float64() if cells else pa.null()
            for i, cells in enumerate(columns)
        ]

    def is_parsed(self, position: int) -> bool:
        return True

    def stored_dtypes(self, positions: Sequence[int]) -> list[np.dtype[Any]]:
        for position in sorted(self.heading.text.intersection(positions)):
            row = next(row for row in self._data if row.kinds[position] is Kind.TEXT)
            if _ISO_DATE.match(row.cells[position]):
                super().stored_dtypes([position])
            else:
                raise self._careful([], None, Numerals(), False).bad_cell(row.line, position, row.cells[position])
        return [np.dtype(complex if self._numerals(positions)[0].has_complex else float)] * len(positions)

    def blocks(self, positions: Sequence[int], keep_missing: bool) -> Iterator[Array]:
        if self.heading.text.intersection(positions):
            yield from super().blocks(positions, keep_missing)
            return
        limits, scan = Limits.on_every_core(self.open_options.memory), self._begin(positions, None, keep_missing)
        with closing(in_order(map(scan.job, self._chunks(limits)), limits)) as results:
            yield from (parsed.numbers for parsed in results if len(parsed.numbers))
        self.finish()

    def jobs(self, wanted: Mapping[int, Any], limits: Limits) -> Iterator[Job]:
        from oocsolve.storage.tables.arrow import is_text, is_time

        texts = [i for i, kind in wanted.items() if is_text(kind) or is_time(kind)]
        scan = self._begin(sorted(wanted.keys() - texts), texts, keep_missing=True)
        if scan.careful.numerals.has_complex:
            raise InputError(f"{self._path} holds complex numbers. Solve for them with `oocsolve solve`.")
        self._note_encoding([row.cells[i] for row in self._data for i in texts])
        for chunk in self._chunks(limits):
            yield partial(self._columns, scan.job(chunk), scan.careful, chunk, wanted)

    def finish(self) -> None:
        self.notes += self._scan.notes() if self._scan else []

    def close(self) -> None:
        self._text.close()

    @property
    def _all(self) -> range:
        return range(len(self.heading.names))

    def _chunks(self, limits: Limits) -> Iterator[Chunk]:
        # Short numbers grow fourfold when they are parsed. Text has no pages to hold, so the reader's half of the
        # memory makes up the difference.
        return cut_into_chunks(self._text, self._sample.delimiter, max(limits.batch_bytes // 2, PIECE_BYTES))

    def _begin(self, positions: Sequence[int], texts: Sequence[int] | None, keep_missing: bool) -> Scan:
        """Prepare to read these columns as numbers and those as text. `texts` is None if the caller takes no text."""
        numerals, by_habit = self._numerals(positions)
        self._note_numerals(numerals, by_habit)
        careful = self._careful(positions, texts, numerals, keep_missing)
        truths = frozenset(i for i in positions if any(row.cells[i].lower() in TRUTH for row in self._data))
        delimiter, width = self._sample.delimiter, self._sample.width
        bulk = BulkParser(delimiter, numerals.decimal, width, list(positions), careful.texts, careful.blank, truths)
        self._scan = Scan(bulk, careful)
        return self._scan

    def _careful(
        self, positions: Sequence[int], texts: Sequence[int] | None, numerals: Numerals, keep_missing: bool
    ) -> CarefulParser:
        unnamed = range(len(self.heading.names), self._sample.width)
        return CarefulParser(
            self.heading,
            self._sample.delimiter,
            numerals,
            positions,
            texts or (),
            blank=self.heading.padding.difference(positions, texts or ()).union(unnamed),
            first_data_line=self._data[0].line if self._data else 0,
            keep_missing=keep_missing,
            has_categories=texts is not None,
            encoding_is_stated=self.options.encoding is not None,
            keep_empty_rows=self.options.keep_empty_rows,
        )

    def _columns(
        self, parse: Callable[[], Parsed], careful: CarefulParser, chunk: Chunk, wanted: Mapping[int, Any]
    ) -> list[Any]:
        from oocsolve.storage.tables.arrow import is_time, number_array
        from oocsolve.storage.tables.schema import conformed
        from oocsolve.storage.tables.text_columns import tidied

        parsed = parse()
        columns = {i: number_array(parsed.numbers[:, column]) for column, i in enumerate(careful.positions)}
        for i, written in zip(careful.texts, parsed.texts, strict=True):
            if is_time(wanted[i]):
                columns[i] = _as_times(written, i, wanted[i], careful, chunk)
            else:
                columns[i] = tidied(written, holds_labels=i in self.heading.text or self.types[i] != "double")
        return [conformed(columns[i], kind, self.heading.place(i)) for i, kind in wanted.items()]

    def _take_sample(self) -> tuple[Sample, Row | None]:
        text, options = self._text, self.options
        delimiter, comment = options.delimiter, ""
        if (declared := _EXCEL_DELIMITER.fullmatch(text.peek(1))) and declared[1].isascii():
            delimiter = delimiter or declared[1]
            text.readline()
        while text.line < (options.header_row or 0) and text.readline():
            pass
        while not options.header_row and (line := text.peek(1)) and (line.isspace() or is_comment(line)):
            comment = text.readline().strip().lstrip("#") or comment
        lines = first_lines(text)
        if options.header_row and lines and is_comment(lines[0]):
            lines[0] = lines[0].lstrip().lstrip("#")
        if delimiter is not None:
            sample = divide(lines, text.line, delimiter)
        else:
            sample, doubtful = divide_best(lines, text.line, options.decimal)
            if doubtful:
                self.notes.append(
                    f"{self._path}: rows such as {quoted(sample.body[0].text)} were read as two columns. "
                    "If each is one number, give --delimiter tab, which leaves them whole."
                )
        if not sample.body and options.columns:
            sample = divide_labels(lines, text.line, options.columns, delimiter) or sample
        if not sample.body:
            where = self._where_sought(lines)
            # If an endless line cut the sample short, reading on to it reports the real cause.
            for _ in range(len(lines) + 1):
                text.readline()
            if options.target and len(sample.rows) == 1 and divide_labels(lines, 0, options.target, delimiter):
                raise InputError(f"{self._path} has a header but no rows under it. If it is complete, leave it out.")
            advice = "If the table begins further down, give --header-row. " * bool(text.peek(1))
            raise InputError(f"{self._path} has no rows of numbers{where}. {advice}{FORMATS}")
        # Above a single column, one word is a name and several are a remark.
        named = divide([comment + "\n"], 0, sample.delimiter if sample.width > 1 else WHITESPACE).rows
        return sample, named[0] if named and options.header_row is None else None

    def _where_sought(self, lines: list[str]) -> str:
        options, first = self.options, self._text.line
        return (
            (f" in lines {first} to {first + len(lines) - 1}" if len(lines) > 1 else "")
            + (f" with --header-row {options.header_row}" if options.header_row else "")
            + (f" when split at {options.delimiter!r}" if options.delimiter else "")
        )

    def _numerals(self, positions: Sequence[int]) -> tuple[Numerals, bool]:
        cells = ((row.line, row.cells[position]) for row in self._data for position in positions)
        return infer_numerals(cells, self.options.decimal, self._path)

    def _note_numerals(self, numerals: Numerals, by_habit: bool) -> None:
        if self.options.decimal is not None:
            return
        # Semicolons are the usual delimiter in countries where 1.234 means 1234, so a guessed point deserves a note.
        if numerals.decimal == "," or numerals.grouped or (by_habit and self._sample.delimiter == ";"):
            mark, other = ("comma", "point") if numerals.decimal == "," else ("point", "comma")
            split_instead = mark == "comma" and len(self.heading.names) == 1
            self.notes.append(
                f"{self._path}: numbers were read with a decimal {mark}"
                f"{' and thousands set apart' if numerals.grouped else ''}. If that is wrong, give "
                f"{'--delimiter comma' if split_instead else f'--decimal {other}'}."
            )

    def _note_encoding(self, texts: Sequence[str]) -> None:
        note = f"{self._path} is not UTF-8, and was read as Windows-1252. If its names look wrong, give --encoding."
        if self._text.encoding_is_guessed and not "".join(texts).isascii() and note not in self.notes:
            self.notes.append(note)


def _as_times(written: Any, position: int, arrow_type: Any, careful: CarefulParser, chunk: Chunk) -> Any:
    """Convert a chunk's column of text to times, or refuse the first cell that is no time, by its line."""
    import pyarrow as pa

    from oocsolve.storage.tables.text_columns import tidied

    column = tidied(written, holds_labels=False)
    try:
        return column.cast(arrow_type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        for row, (line, cells) in enumerate(careful.rows(chunk, Skipped())):
            try:
                column[row : row + 1].cast(arrow_type)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise InputError(
                    f"{careful.place(line, position)}: {quoted(cells[position])} is not a time like those before it. "
                    "Write times as 2024-03-01 or 2024-03-01T12:30:00, either all with a zone or all without."
                ) from None
        raise
