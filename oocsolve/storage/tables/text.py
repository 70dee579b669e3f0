"""A text file as numbered lines, whatever its encoding, line ends and compression, in bounded memory."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.tables.files import ARROW_MAGIC, CountedFile, TableFile, decompressed, reading

FORMATS = (
    "oocsolve reads HDF5 (with MATLAB v7.3, netCDF-4, JLD2 and AnnData), Zarr, .npy, .npz, Matrix Market, "
    "Parquet, Arrow, and numbers as text (CSV, TSV or separated by spaces)."
)

# Split into Python strings and floats, a line of short numbers takes about this many bytes a character.
_BYTES_PER_CHARACTER = 32
# The floor lets any budget read 40,000 columns at full precision. The ceiling keeps the refusal of an
# endless line quick under any budget.
_LINE_LIMITS = (1_000_000, 64_000_000)
# Larger blocks parse no faster, and smaller ones spend their time in calls.
_BLOCK_LIMITS = (64_000, 4_000_000)
# The encoding is judged from this many bytes, which hold the names: the only text whose encoding matters.
_SAMPLE_BYTES = 65_536
# Looking ahead reads a few kilobytes twice, which is less than 2% of a piece of this size.
_LOOK_AHEAD_FROM = 1 << 20
# Random bytes are one tenth control characters; text has a stray one at most.
_BINARY_SHARE = 0.03
_CONTROLS = frozenset(map(chr, range(32))) - frozenset("\t\n\r\f\x1a\x1b")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = (
    (b"PK\x03\x04", "is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "is an Excel workbook or another Office file. Save the sheet as CSV"),
    (ARROW_MAGIC, "is an Arrow file, which cannot be read compressed or from a pipe. Give the plain file's path"),
    (b"PAR1\x15", "is Parquet, which cannot be read compressed or from a pipe. Give the plain file's path"),
    (b"FEA1", "is a Feather file of version 1. Save it again with pyarrow.feather.write_feather"),
    (b"SIMPLE  =", "is a FITS file. Open it with astropy.io.fits, and pass the data of its HDU"),
)


class TextFile:
    """A text file that is read from front to back. Every line that it returns ends in one newline character."""

    def __init__(self, file: TableFile, open_options: OpenOptions, encoding: str | None = None) -> None:
        self.file, self.path = file, file.name
        self.line = 1
        """The number of the next line."""
        share = open_options.memory // _BYTES_PER_CHARACTER
        self.longest_line = min(max(share, _LINE_LIMITS[0]), _LINE_LIMITS[1])
        self.block_size = min(max(share, _BLOCK_LIMITS[0]), _BLOCK_LIMITS[1])
        self._file = file.open(open_options.counter)
        try:
            with reading(self.path):
                self._bytes = decompressed(self._file, self.path)
                sample = self._bytes.read(_SAMPLE_BYTES)
            self.encoding = _marked_encoding(sample) or encoding or _likely_encoding(sample)
            self.encoding_is_guessed = encoding is None and self.encoding == "cp1252"
            # An undecodable byte is replaced. That is harmless in a column that is left out, and is refused in any
            # column that is read.
            decoder = codecs.getincrementaldecoder(self.encoding)("replace")
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
            self._text = self._decode(sample).lstrip("\ufeff")
            self._at = 0
            self._ended = False
            self._check_is_text(sample)
        except BaseException:
            self.close()
            raise

    def peek(self, size: int) -> str:
        """The next whole lines: as many as fit in `size` characters, but one at least. Empty at the end."""
        self._fill(size)
        end = self._text.rfind("\n", self._at, self._at + size) + 1
        return self._text[self._at : end] if end else self._peek_line()

    def skip(self, lines: str) -> None:
        """Move past what `peek` returned."""
        self._at += len(lines)
        self.line += lines.count("\n")

    def readline(self) -> str:
        line = self._peek_line()
        self.skip(line)
        return line

    def rest(self, size: int) -> Iterator[bytes]:
        """Yield all that is left as UTF-8, in pieces of about `size` bytes, with a newline for every kind of line end.

        UTF-8 is passed on without being decoded or checked, which would take much of the time of parsing it.
        """
        yield self._text[self._at :].encode(errors="replace")
        self._text, self._at = "", 0
        undecoded, flags = self._decoder.getstate()
        held = b"\r" * (flags & 1) + undecoded
        while not self._ended:
            with reading(self.path):
                data = self._read_to_line_end(size)
            self._ended = not data
            if self.encoding != "utf-8":
                yield self._decode(data).encode(errors="replace")
                continue
            data, held = held + data, b""
            if data.endswith(b"\r") and not self._ended:
                data, held = data[:-1], b"\r"
            yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data

    def too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.path}, line {line} is longer than {self.longest_line:,} characters. Each "
            "row must be on a line of its own. If the rows really are that long, raise --memory."
        )

    def close(self) -> None:
        self._file.close()

    def _read_to_line_end(self, size: int) -> bytes:
        """Ending on a line saves the caller from copying the piece in order to cut it."""
        if size < _LOOK_AHEAD_FROM or not isinstance(getattr(self._bytes, "raw", None), CountedFile):
            return self._bytes.read(size) + self._bytes.readline(_SAMPLE_BYTES)
        # In a plain local file, a look ahead for the end also saves the copy that would join the two parts.
        start = self._bytes.tell()
        self._bytes.seek(start + size)
        size += len(self._bytes.readline(_SAMPLE_BYTES))
        self._bytes.seek(start)
        return self._bytes.read(size)

    def _peek_line(self) -> str:
        while not (end := self._text.find("\n", self._at, self._at + self.longest_line + 1) + 1):
            held = len(self._text) - self._at
            if held > self.longest_line:
                raise self.too_long(self.line)
            if self._ended:
                return ""
            self._fill(min(2 * held, self.longest_line) + 1)
        return self._text[self._at : end]

    def _fill(self, size: int) -> None:
        while not self._ended and (lacking := size - (len(self._text) - self._at)) > 0:
            with reading(self.path):
                data = self._bytes.read(max(lacking, _SAMPLE_BYTES))
            self._text, self._at = self._text[self._at :] + self._decode(data), 0
            if not data:
                self._ended = True
                # DOS programs end a file with Ctrl-Z.
                self._text = self._text.removesuffix("\x1a")
                if self._text and not self._text.endswith("\n"):
                    self._text += "\n"

    def _decode(self, data: bytes) -> str:
        try:
            return self._decoder.decode(data, final=not data)
        except UnicodeError as error:
            raise InputError(f"{self.path} is not {self.encoding} text. Try another --encoding.") from error

    def _check_is_text(self, sample: bytes) -> None:
        if not sample:
            raise InputError(f"{self.path} is empty. {FORMATS}")
        for magic, advice in _OTHER_FORMATS:
            if sample.startswith(magic):
                raise InputError(f"{self.path} {advice}. {FORMATS}")
        controls = sum(map(self._text.count, _CONTROLS))
        if controls > 1 + _BINARY_SHARE * len(self._text):
            raise InputError(f"{self.path} is not in a known format. {FORMATS}")


def _marked_encoding(sample: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if sample.startswith(mark)), None)


def _likely_encoding(sample: bytes) -> str:
    # Digits in UTF-16 have a zero as every other byte.
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    # A code page seldom forms valid UTF-8 by chance, so a stray byte does not outvote the letters that do.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    invalid = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    return "utf-8" if valid >= invalid else "cp1252"
