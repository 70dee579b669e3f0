"""What a source says about the rows and columns of a matrix, beyond their values.

Labels never change how a matrix is read. They serve to notice that A and b do not belong together.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.storage.arrays.axes import Axis
from oocsolve.storage.arrays.selection import Selection
from oocsolve.storage.matrices.provenance import digest


@dataclass(frozen=True)
class Region:
    """The part of a stored array that a matrix presents."""

    array: str
    """A digest of the array's place, which does not depend on how a local path was spelled."""
    selection: Selection


@dataclass(frozen=True, eq=False)
class Labels:
    """What a source says about the rows and columns of a matrix, such as their indexes and their table."""

    row_indexes: Mapping[str, Any] = field(default_factory=dict)
    """The pandas index of the rows under the name "", and any other xarray coordinate under its own name."""
    column_indexes: Mapping[str, Any] = field(default_factory=dict)
    """The same for the columns, which a transpose makes the rows."""
    values: Array | None = None
    """The values of a pandas or xarray object that is in memory, in two dimensions."""
    series_name: str | None = None
    """The name of a pandas or xarray vector."""
    table: str | None = None
    """A digest of the table files that were read, which does not depend on the columns that were chosen."""
    used_columns: tuple[str, ...] = ()
    """The columns of that table that the matrix holds. Without a header they are named by position."""
    other_columns: tuple[str, ...] = ()
    """The columns of that table that the matrix leaves out."""
    warnings: tuple[str, ...] = ()
    """Likely mistakes in how the source was made into a matrix. They name no file, so that repeats collapse."""
    axes: Callable[[], tuple[Axis, ...]] = tuple
    """Reads the axes of a cube, its first included, while the matrix is open. Other sources and stacks have none."""
    region: Region | None = None

    def transposed(self) -> Labels:
        values = None if self.values is None else self.values.T
        return Labels(self.column_indexes, self.row_indexes, values, warnings=self.warnings)

    def attributes(self) -> dict[str, str | Sequence[str] | None]:
        """The attributes that `convert` stores beside a matrix, for `from_attributes` to read."""
        return {
            "oocsolve_table": self.table,
            "oocsolve_other_columns": self.other_columns or None,
            "oocsolve_warnings": self.warnings or None,
        }

    @classmethod
    def from_attributes(cls, attribute: Callable[[str], Any], column_names: tuple[str, ...] | None) -> Labels:
        """The labels that `convert` stored. `attribute` looks up a stored attribute by its name."""
        table = attribute("oocsolve_table")
        return cls(
            table=table if isinstance(table, str) else None,
            used_columns=column_names or (),
            other_columns=_texts(attribute("oocsolve_other_columns")),
            warnings=_texts(attribute("oocsolve_warnings")),
        )

    @classmethod
    def stacked(cls, parts: Sequence[Labels]) -> Labels:
        """The labels of matrices that are stacked by rows."""
        return cls(
            table=joined_table([part.table for part in parts]),
            used_columns=parts[0].used_columns,
            other_columns=parts[0].other_columns,
            warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        )


# Labels are kept outside the matrices, so that no class of matrix has to pass them on.
_LABELS: WeakKeyDictionary[Matrix, Labels] = WeakKeyDictionary()


def labels_of(matrix: Matrix) -> Labels:
    return _LABELS.get(matrix) or Labels()


def labelled(matrix: Matrix, labels: Labels) -> Matrix:
    """Attach these labels to the matrix, and return the matrix."""
    _LABELS[matrix] = labels
    return matrix


def add_warnings(matrix: Matrix, warnings: tuple[str, ...]) -> None:
    labels = labels_of(matrix)
    labelled(matrix, replace(labels, warnings=labels.warnings + warnings))


def transpose_with_labels(matrix: Matrix) -> Matrix:
    transpose = matrix.transposed()
    return transpose if transpose in _LABELS else labelled(transpose, labels_of(matrix).transposed())


def joined_table(tables: Sequence[str | None]) -> str | None:
    """The `Labels.table` digest of several tables stacked by rows. It is None unless all their digests are known."""
    if not tables or None in tables:
        return None
    return tables[0] if len(tables) == 1 else digest(*tables)


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str))
