"""The record of each source of a fit, and the warnings that it may carry."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from oocsolve.core.matrix import Matrix
from oocsolve.core.saveable import saveable
from oocsolve.regression.counting.signature import Signature
from oocsolve.storage.stores.address import parse_address

# A result shows this many warnings about single sources. `oocsolve info` shows all.
_MOST_WARNINGS = 10
KEEP_ADVICE = "If the rows are separate observations that happen to be alike, give --keep-alike (keep_alike=True)."


@saveable("Counted")
@dataclass(frozen=True)
class Counted:
    """The record of a source that was added with `once`. Early releases saved only the first four fields."""

    name: str
    fingerprint: str
    rows: int
    digest: str
    """The `Digest` of its rows."""
    location: str | None = None
    """The absolute addresses of A and b. None if either is in memory."""
    signature: Signature | None = None
    added: int | None = None
    """How many of its rows were new to the fit."""
    added_signature: Signature | None = None
    """The signature of the new rows, if they were some but not all."""
    alike: tuple[tuple[int, int], ...] = ()
    """The ranges of rows, as start and stop, that were left out because a source elsewhere has the same."""
    warnings: tuple[str, ...] = ()
    """Warnings that rows of the source may have been counted twice, or wrongly left out."""

    @property
    def runs(self) -> list[Signature]:
        """The runs of rows that the fit is known to hold because of this source."""
        return [run for run in (self.signature, self.added_signature) if run is not None]


def renewed(earlier: Counted, source: Counted) -> Counted:
    """The one record of a file that has come again with the same rows."""
    if source.added:  # Rows that were left out as alike have now been counted.
        return replace(source, added=source.added + (earlier.added or 0))
    removed = [text for text in source.warnings if text == removed_warning(source.name)]
    warnings = tuple(dict.fromkeys((*earlier.warnings, *removed)))
    return replace(earlier, fingerprint=source.fingerprint, warnings=warnings)


def source_warnings(sources: Iterable[Counted]) -> list[str]:
    """The latest warnings about single sources, after a count of any earlier ones."""
    warnings = list(dict.fromkeys(warning for source in sources for warning in source.warnings))
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[:more] = [f"`oocsolve info` lists earlier warnings about the sources of this fit ({more:,})."]
    return warnings


def location_of(matrix: Matrix, rhs: Matrix) -> str | None:
    """The absolute addresses of A and b as one string, or None unless each is a single file or store."""
    addresses = []
    for part in (matrix, rhs):
        if not part.paths and not part.layout.remote:
            return None
        address = parse_address(part.name).absolute()
        files = {Path(os.path.abspath(path)) for path in part.paths}
        if not address.remote and Path(address.location) not in files:
            return None
        addresses.append(str(address))
    return " and ".join(addresses)


def alike_warning(name: str) -> str:
    return (
        f"Rows of {name} were left out because the fit already holds the same values, but they are too few or too "
        f"uniform to tell a copy from a coincidence. {KEEP_ADVICE}"
    )


def backup_warning(name: str, signature: Signature) -> str:
    return (
        f"{name} was taken for an older copy of a longer source, and left out. Its first {signature.marked_rows:,} "
        f"rows are the same, but the other {signature.rows - signature.marked_rows:,} could not be compared. "
        f"{KEEP_ADVICE}"
    )


def changed_warning(name: str) -> str:
    return (
        f"{name} was added before, and its old rows have changed. The fit cannot take rows out, so it holds both "
        "versions, and a row that is in both is counted twice. To use only the new version, start a new fit."
    )


def removed_warning(name: str) -> str:
    return (
        f"{name} was added before, and its old rows have changed: some are no longer in it. The fit cannot take "
        "rows out, so it still holds them. To use only the new version, start a new fit."
    )


def overlap_warning(name: str, other: str) -> str:
    return (
        f"{name} overlaps {other}, and the rows that they share are counted twice. "
        "To count them once, start a new fit from exports that do not overlap."
    )


def too_few_warning(name: str, other: str) -> str:
    return (
        f"The rows of {name} are also in {other}, but are too few or too uniform to tell a copy from a coincidence. "
        "Both are counted. If one is a copy, start a new fit without it."
    )
