"""A block of rows of a regression, and the check that its values can be used."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.regression.reading.design import Design
from oocsolve.storage.tables.wording import quoted

_T = TypeVar("_T")


@saveable("Texts")
@dataclass(frozen=True, eq=False)
class Texts:
    """Strings packed as Arrow packs them: string i is the UTF-8 in data[offsets[i]:offsets[i + 1]]."""

    offsets: Array
    data: Array

    def __post_init__(self) -> None:
        # Compiled code trusts the offsets, which may come from a file.
        if self.offsets[0] < 0 or self.offsets[-1] > len(self.data) or (self.offsets[1:] < self.offsets[:-1]).any():
            raise ValueError("the offsets of its levels are out of order")

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, place: int) -> str:
        return self.data[self.offsets[place] : self.offsets[place + 1]].tobytes().decode(errors="replace")


@saveable("Keys")
@dataclass(frozen=True, eq=False)
class Keys:
    """A column of levels in one block of rows."""

    texts: Texts
    places: Array
    """For each row, the place of its level among `texts`, or −1 if the value is missing."""


@saveable("Rows")
@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of the columns that a design names."""

    values: Array
    """The dense predictors and then the targets, in Fortran order, with NaN for a missing value."""
    weights: Array | None = None
    sparse: Any = None
    """The sparse predictors as a CSR array: those of a sparse matrix, or the indicators of the categories."""
    keys: dict[str, Keys] = field(default_factory=dict)
    codes: dict[str, Array] = field(default_factory=dict)
    """The number of each row's level. These replace `keys` once the levels have been numbered."""
    dropped: int = 0
    """How many rows have been left out of this block."""

    def __len__(self) -> int:
        return len(self.values)

    def take(self, chosen: slice | Array) -> Rows:
        """A range of the rows, or the rows at which a mask is true."""
        values = self.values[chosen] if isinstance(chosen, slice) else np.compress(chosen, self.values.T, axis=1).T
        return Rows(
            values,
            None if self.weights is None else self.weights[chosen],
            None if self.sparse is None else self.sparse[chosen],
            {name: replace(keys, places=keys.places[chosen]) for name, keys in self.keys.items()},
            {name: codes[chosen] for name, codes in self.codes.items()},
        )


class Pass(Protocol):
    """One read of all rows, which calls a function on each block, perhaps on several threads at once."""

    def __call__(self, function: Callable[[Rows], _T], /) -> Iterator[_T]:
        """Yield the function's results in the order of the rows."""


@dataclass(frozen=True)
class _BadValue:
    row: int
    """Counted from 0 within its block."""
    column: str
    value: float


def complete(read: Pass, design: Design, name: str, *, drop_missing: bool) -> Pass:
    """The pass over the rows that can be used. `name` is that of the data, for the error at a bad value."""

    def usable(function: Callable[[Rows], _T]) -> Iterator[_T]:
        def checked(rows: Rows) -> tuple[int, _T | _BadValue]:
            kept = _usable_rows(rows, design, drop_missing)
            return len(rows), kept if isinstance(kept, _BadValue) else function(kept)

        return _refusing(read(checked), name)

    return usable


def _refusing(results: Iterable[tuple[int, _T | _BadValue]], name: str) -> Iterator[_T]:
    """Yield the results up to the first bad value, whose row is only known here, where blocks come in order."""
    before = 0
    for count, result in results:
        if isinstance(result, _BadValue):
            place = f"Row {before + result.row + 1:,} of the data in {name}"
            if np.isnan(result.value):
                raise InputError(
                    f"{place} has no value in column {quoted(result.column)}: the cell is empty, or holds a mark such "
                    "as NA. To leave out such rows, give --drop-missing (drop_missing=True)."
                )
            rule = "A weight cannot be negative" if np.isfinite(result.value) else "Every value must be finite"
            raise InputError(f"{place} has {result.value:g} in column {quoted(result.column)}. {rule}.")
        before += count
        yield result


def _usable_rows(rows: Rows, design: Design, drop_missing: bool) -> Rows | _BadValue:
    """The rows without those of weight zero and, if allowed, those with a gap; or else the first bad value."""
    counted = np.ones(len(rows), bool) if rows.weights is None else rows.weights != 0
    kept, bad = counted.copy(), []
    for column, places, values in _suspects(rows, design):
        refused = counted[places] & ~(np.isnan(values) & drop_missing)
        if refused.any():
            bad.append(_BadValue(int(places[refused][0]), column, float(values[refused][0])))
        kept[places] = False
    if bad:
        return min(bad, key=lambda value: value.row)
    return rows if kept.all() else replace(rows.take(kept), dropped=len(rows) - int(kept.sum()))


def _suspects(rows: Rows, design: Design) -> Iterator[tuple[str, Array, Array]]:
    """Yield a column's name, the rows in which its values cannot be used, and those values."""
    if not (finite := np.isfinite(rows.values).all(axis=0)).all():
        names = design.dense_names + design.target_names
        for column in np.flatnonzero(~finite):
            places = np.flatnonzero(~np.isfinite(rows.values[:, column]))
            yield names[column], places, rows.values[places, column]
    if rows.weights is not None:
        places = np.flatnonzero(~np.isfinite(rows.weights) | (rows.weights < 0))
        yield str(design.weights), places, rows.weights[places]
    if rows.sparse is not None and len(entries := np.flatnonzero(~np.isfinite(rows.sparse.data))):
        places, columns = np.searchsorted(rows.sparse.indptr, entries, "right") - 1, rows.sparse.indices[entries]
        for column in np.unique(columns):
            yield design.sparse[column], places[columns == column], rows.sparse.data[entries[columns == column]]
    for name, keys in rows.keys.items():
        places = np.flatnonzero(keys.places < 0)
        yield name, places, np.full(len(places), np.nan)
