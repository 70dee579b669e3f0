"""Choosing the columns of A and b by name."""

from __future__ import annotations

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from oocsolve.errors import InputError
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.wording import listed, quoted

INTERCEPT = "intercept"


def fold(name: str) -> str:
    """Normalise a name for comparison, ignoring case, spacing and the way that accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Heading:
    """The names and kinds of the columns of one file."""

    file: str
    written: tuple[str, ...]
    """The names as the file has them, blank where it has none."""
    text: frozenset[int] = frozenset()
    """The columns that are known not to hold numbers."""
    index: frozenset[int] = frozenset()
    """The columns that label the rows, and are read only on request."""
    padding: frozenset[int] = frozenset()
    """The columns with neither a name nor values."""
    categorical: frozenset[int] = frozenset()
    """The columns that the file marks as categories, even if their levels are numbers."""
    on_request: frozenset[int] = frozenset()
    """The partition keys that are read only if they are named."""
    lengths: Mapping[int, int] = field(default_factory=dict)
    """The length of the lists in each column of fixed-length lists."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Distinct names for the columns. An unnamed column takes its position, and repeated names are numbered."""
        taken = set(self.written)
        names = [
            name or (f"column {number}" if str(number) in taken else str(number))
            for number, name in enumerate(self.written, 1)
        ]
        counts, seen = Counter(names), Counter[str]()
        for position, name in enumerate(names):
            while counts[name] > 1 and names[position] in counts:
                seen[name] += 1
                names[position] = f"{name}.{seen[name]}"
        return tuple(names)

    @property
    def ordinary(self) -> list[int]:
        special = self.index | self.padding | self.on_request
        return [i for i in range(len(self.names)) if i not in special]

    def spread(self, positions: Iterable[int]) -> tuple[str, ...]:
        """The names of the columns of numbers that these columns give. A column of lists gives one for each place."""
        suffixes = {i: [f"[{place}]" for place in range(length)] for i, length in self.lengths.items()}
        return tuple(self.names[i] + suffix for i in positions for suffix in suffixes.get(i, [""]))

    def place(self, position: int) -> str:
        """The words with which a message about a column begins."""
        return f"{self.file}, column {quoted(self.names[position])}"

    def find(self, wanted: Iterable[str]) -> list[int]:
        """The positions of the named columns.

        An entry that is not itself a name may list names, separated by commas.
        """
        positions = []
        for entry in wanted:
            whole = "," not in entry or fold(entry) in self._by_folded_name
            positions += [self._find(name) for name in ([entry] if whole else entry.split(","))]
        return positions

    def position_of(self, name: str) -> int | None:
        """The position of the column that this name means, or None if it means none or several."""
        matches = self._matches(name)
        return matches[0] if len(matches) == 1 else None

    def beyond(self, other: Heading) -> list[str]:
        """The names of the ordinary columns that another heading lacks."""
        return [self.names[i] for i in self.ordinary if not other._matches(self.names[i])]

    def text_advice(self) -> str:
        numeric = [self.names[i] for i in self.ordinary if i not in self.text]
        return (
            f"Give --columns without it; the columns with numbers are {listed(numeric) or 'none'}. "
            "To use it as categories, fit with `oocsolve regress`."
        )

    @cached_property
    def _by_folded_name(self) -> dict[str, list[int]]:
        lookup: dict[str, list[int]] = {}
        for position, pair in enumerate(zip(self.names, self.written, strict=True)):
            for name in {fold(name) for name in pair if name}:
                lookup.setdefault(name, []).append(position)
        return lookup

    def _matches(self, name: str) -> list[int]:
        matches = self._by_folded_name.get(fold(name), [])
        return [i for i in matches if self.names[i] == name.strip()] or matches

    def _find(self, name: str) -> int:
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{self.file} has {len(matches)} columns named {quoted(name)}. "
                f"Choose among {listed([self.names[i] for i in matches])}."
            )
        if not any(self.written):
            raise InputError(
                f"{self.file} has no column {quoted(name)}: no header was found, so its columns are named "
                f"1 to {len(self.names)}. If it has one, give its line with --header-row."
            )
        close = difflib.get_close_matches(name, self.names, n=1)
        raise InputError(
            f"{self.file} has no column {quoted(name)}. "
            + (f"Did you mean {quoted(close[0])}? " if close else "")
            + f"Its columns are {listed(self.names)}."
            + ("" if "".join(self.names).isascii() else " If they look garbled, give --encoding.")
        )


@dataclass(frozen=True)
class Selection:
    """The names of the columns of A, apart from the intercept, and of b."""

    features: tuple[str, ...]
    targets: tuple[str, ...]
    positions: tuple[int, ...]
    """The positions in the file of the features, and then of the targets."""
    notes: tuple[str, ...]


def select(heading: Heading, options: TableOptions) -> Selection:
    targets = heading.find(options.target)
    notes = []
    if options.columns is None:
        features = [position for position in heading.ordinary if position not in targets]
        notes += index_notes(heading, targets)
    else:
        features = heading.find(options.columns)
    positions = (*features, *targets)
    _check_choice(heading, features, targets, options.intercept)
    if twins := [heading.names[i] for i in positions if heading.written[i] not in ("", heading.names[i])]:
        notes.append(f"{heading.file}: columns that share a name were numbered: {listed(twins)}.")
    names = tuple(heading.names[position] for position in positions)
    return Selection(names[: len(features)], names[len(features) :], positions, tuple(notes))


def index_notes(heading: Heading, used: Iterable[int]) -> list[str]:
    """A note on the row index, if the table has one that is not among the columns in use."""
    if not (left_out := [heading.names[i] for i in sorted(heading.index.difference(used))]):
        return []
    return [
        f"{heading.file}: column {listed(left_out)} was taken for a row index and left out. "
        "Name it in --columns to use it."
    ]


def positions_in_later_file(heading: Heading, first: Heading, chosen: Selection, every: bool) -> list[int]:
    """The positions of the chosen columns in another file of the table. With `every`, further columns are refused."""
    if any(heading.written) != any(first.written):
        raise InputError(f"Only one of {first.file} and {heading.file} has a header, so they cannot be joined.")
    positions = heading.find(chosen.features + chosen.targets)
    if len(set(positions)) < len(positions) or len(heading.spread(positions)) != len(first.spread(chosen.positions)):
        raise InputError(f"{heading.file} does not have the same columns as {first.file}.")
    if every and (extra := sorted(set(heading.ordinary).difference(positions))):
        raise InputError(
            f"{heading.file} has columns that {first.file} lacks: "
            f"{listed([heading.names[i] for i in extra])}. Name the columns to use with --columns."
        )
    return positions


def _check_choice(heading: Heading, features: Sequence[int], targets: Sequence[int], intercept: bool) -> None:
    if not features and not intercept:
        raise InputError(
            f"{heading.file} has no column left for A. If its cells were not told apart, give --delimiter."
        )
    for position, count in Counter([*features, *targets]).items():
        if count > 1:
            raise InputError(
                f"Column {quoted(heading.names[position])} of {heading.file} is chosen twice. "
                "Name each column once, in either --columns or --target."
            )
    if intercept and any(heading.names[position] == INTERCEPT for position in features):
        raise InputError(
            f"{heading.file} already has a column named {INTERCEPT!r}. "
            "Leave out --intercept, or leave that column out of --columns."
        )
