"""Matrix Market files of any size, unpacked into scratch. scipy.io.mmread would hold them whole."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from oocsolve.core.matrix import Matrix, OpenOptions, working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.matrices.provenance import Provenance
from oocsolve.storage.rechunk.cells import Cells
from oocsolve.storage.rechunk.panels import PanelMatrix
from oocsolve.storage.rechunk.triplets import TripletSpool
from oocsolve.storage.stores.scratch import check_space
from oocsolve.storage.tables.files import digest
from oocsolve.storage.tables.market_text import Banner, MarketEntries, read_banner, read_entries
from oocsolve.storage.tables.text import TextFile

# The type in which each Matrix Market field is stored at first. Scratch widens at a value that does not fit.
_FIRST_TRY = {"pattern": "i1", "integer": "i4", "unsigned-integer": "i4", "complex": "c16"}
# Sorting is given half of the budget, and never so little that it would refuse.
_LEAST_SORTING_BYTES = 1_000_000
# The bytes for each cell of a tile: a complex value and its mirror image, with as much again to spare.
_TILE_CELL_BYTES = 64


def open_market(text: TextFile, open_options: OpenOptions) -> Matrix:
    banner = read_banner(text)
    dtype = np.dtype(_FIRST_TRY.get(banner.field, "f8"))
    return (_coordinate if banner.coordinate else _array)(text, banner, dtype, open_options)


def _coordinate(text: TextFile, banner: Banner, dtype: np.dtype[Any], open_options: OpenOptions) -> Matrix:
    # The offsets of the rows take this much however few the entries, so an absurd height fails at once.
    check_space(open_options.scratch, 8 * banner.shape[0])
    fingerprint = digest([text.file])
    memory = max(open_options.memory // 2, _LEAST_SORTING_BYTES)
    with closing(TripletSpool(banner.shape, dtype, memory, open_options.scratch, open_options.counter)) as spool:
        stored_side = 0
        for entries in read_entries(text, banner):
            rows, columns = (_indices(text, entries, axis, banner.shape[axis]) for axis in (0, 1))
            values = _values(entries.numbers[:, 2:])
            spool.add(rows, columns, values)
            if banner.symmetry == "general":
                continue
            sides = np.sign(rows - columns)
            off = sides != 0
            stored_side = stored_side or int(sides[off.argmax()])
            _refuse(
                text,
                entries,
                off & (sides != stored_side),
                f"a {banner.symmetry} file holds one triangle, but this one has entries in both. "
                "If it holds the whole matrix, write general in its banner",
            )
            _refuse(text, entries, ~off & (values != _mirrored(values, banner)), _bad_diagonal(banner))
            spool.add(columns[off], rows[off], _mirrored(values[off], banner))
        return spool.finish(text.path, paths=text.file.paths, fingerprint=fingerprint)


def _array(text: TextFile, banner: Banner, dtype: np.dtype[Any], open_options: OpenOptions) -> Matrix:
    """Unpack the array form. Its values run down the columns, so they are stored in that order and transposed."""
    rows, columns = banner.shape
    wide = working_dtype(dtype, text.path)
    fingerprint = digest([text.file])
    provenance = Provenance(text.path, text.file.paths, is_vector=columns == 1, source_fingerprint=lambda: fingerprint)
    with ExitStack() as on_failure:
        cells = on_failure.enter_context(
            closing(Cells(dtype, wide, rows * columns, open_options.scratch, open_options.counter))
        )
        if banner.symmetry == "general":
            for entries in read_entries(text, banner):
                cells.append(_values(entries.numbers))
        else:
            _store_triangle(text, banner, cells)
            _mirror_triangle(PanelMatrix(provenance, cells, rows, np.array([0, rows])), cells, banner, open_options)
        on_failure.pop_all()
    if columns == 1:
        return PanelMatrix(provenance, cells, rows, np.array([0, 1]))
    return PanelMatrix(provenance, cells, columns, np.array([0, rows])).transposed()


def _store_triangle(text: TextFile, banner: Banner, cells: Cells) -> None:
    size, gap = banner.shape[0], int(banner.symmetry == "skew-symmetric")
    # This gives the file its full length, so that what is not yet written reads as zero.
    cells.write(np.zeros(1), size * size - 1)
    column, row = 0, gap
    for entries in read_entries(text, banner):
        values, done = _values(entries.numbers), 0
        on_diagonal = np.zeros(len(values), bool)
        while done < len(values):
            count = min(size - row, len(values) - done)
            on_diagonal[done] = row == column
            cells.write(values[done : done + count], column * size + row)
            done, row = done + count, row + count
            if row == size:
                column, row = column + 1, column + 1 + gap
        _refuse(text, entries, on_diagonal & (values != _mirrored(values, banner)), _bad_diagonal(banner))


def _mirror_triangle(stored: PanelMatrix, cells: Cells, banner: Banner, open_options: OpenOptions) -> None:
    """Fill the lower triangle of the stored square from its upper one."""
    size = banner.shape[0]
    for top, left, shape in _upper_tiles(size, max(math.isqrt(open_options.memory // _TILE_CELL_BYTES), 1)):
        tile = np.empty(shape, stored.dtype)
        stored.read_into(tile, top, left, open_options.counter)
        image = _mirrored(tile.T, banner)
        if top == left:
            image = np.where(np.tri(len(tile), k=-1, dtype=bool), image, tile)
        for row, values in enumerate(image, left):
            cells.write(values, row * size + top)


def _upper_tiles(size: int, side: int) -> Iterator[tuple[int, int, tuple[int, int]]]:
    for top in range(0, size, side):
        for left in range(top, size, side):
            yield top, left, (min(side, size - top), min(side, size - left))


def _indices(text: TextFile, entries: MarketEntries, axis: int, size: int) -> Array:
    numbers, name = entries.numbers[:, axis], ("row", "column")[axis]
    faulty = (numbers < 1) | (numbers > size) | (numbers != np.floor(numbers))
    problem = f"{name} {numbers[faulty.argmax()]:.16g} does not exist; {name}s are numbered 1 to {size:,}"
    _refuse(text, entries, faulty, problem)
    return numbers.astype(np.int64) - 1


def _values(numbers: Array) -> Array:
    """The entries' values, from no column of numbers for a pattern, one for real values, or two for complex ones."""
    if numbers.shape[1] == 0:
        return np.ones(len(numbers))
    return np.ascontiguousarray(numbers).view(complex if numbers.shape[1] == 2 else float)[:, 0]


def _mirrored(values: Array, banner: Banner) -> Array:
    if banner.symmetry == "skew-symmetric":
        return -values
    return values.conj() if banner.symmetry == "hermitian" else values


def _bad_diagonal(banner: Banner) -> str:
    return f"a {banner.symmetry} matrix cannot have this value on its diagonal. Correct it, or the banner"


def _refuse(text: TextFile, entries: MarketEntries, faulty: Array, problem: str) -> None:
    if faulty.any():
        raise InputError(f"{text.path}, line {entries.line_of(int(faulty.argmax()))}: {problem}.")
