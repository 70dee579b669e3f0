"""Find the rows that two fits share, from the records of their sources, before the fits are merged."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

from oocsolve.errors import InputError
from oocsolve.regression.counting.sources import (
    KEEP_ADVICE,
    Counted,
    backup_warning,
    changed_warning,
    overlap_warning,
    too_few_warning,
)


@dataclass
class Overlap:
    """The sources that two fits share in part, and the warnings that merging the fits should give."""

    outgrown: list[Counted] = field(default_factory=list)
    """The sources of either fit that are the start of a longer source of the other."""
    warnings: list[str] = field(default_factory=list)

    def covers(self, sources: Sequence[Counted], rows: int) -> bool:
        """Whether the fit that has these sources and this many rows lies wholly within the other fit."""
        return bool(rows) and sum(source.added or 0 for source in sources if source in self.outgrown) == rows


def overlap_of(ours: Sequence[Counted], theirs: Sequence[Counted], *, keep_alike: bool) -> Overlap:
    """Compare the sources of two fits, and refuse a source that is in both.

    With `keep_alike`, only sources at the same location are compared.
    """
    related: dict[object, list[Counted]] = defaultdict(list)
    for source in ours:
        for clue in _clues(source):
            related[clue].append(source)
    overlap = Overlap()
    for other in theirs:
        for source in dict.fromkeys(source for clue in _clues(other) for source in related.get(clue, ())):
            if _same_location(source, other) or not keep_alike:
                _compare(source, other, overlap)
    return overlap


def held_twice(source: Counted) -> InputError:
    """The error for a source whose rows are in both fits."""
    return InputError(
        f"Both fits hold the rows of {source.name}, so merging would count them twice. Add the sources of one fit "
        f"to the other instead. {KEEP_ADVICE}"
    )


def _clues(source: Counted) -> Iterator[object]:
    """Yield the keys by which related sources are found. Sources that share no key need not be compared."""
    yield from filter(None, (source.digest, source.location))
    yield from (clue for run in source.runs for clue in (run.first, run.head, run.tail) if clue is not None)


def _same_location(first: Counted, second: Counted) -> bool:
    return first.location is not None and first.location == second.location


def _compare(first: Counted, second: Counted, overlap: Overlap) -> None:
    """Add what two sources share to `overlap`, or raise if merging would certainly count rows twice."""
    if first.digest == second.digest:
        raise held_twice(first)
    warnings = [changed_warning(first.name)] if _same_location(first, second) else []
    for ours, theirs in product(first.runs, second.runs):
        (short, inner), (long, outer) = sorted([(ours, first), (theirs, second)], key=lambda pair: pair[0].rows)
        if short.digest != long.digest and not short.begins(long):
            if ({short.head, short.tail} & {long.head, long.tail}) - {None}:
                warnings.append(overlap_warning(inner.name, outer.name))
        elif not short.has_varied_marks:
            warnings.append(too_few_warning(inner.name, outer.name))
        elif short.digest == long.digest or short != inner.signature:
            raise held_twice(inner)
        else:
            overlap.outgrown.append(inner)
            warnings = [backup_warning(inner.name, short)] if short.marked_rows < short.rows else []
            break
    overlap.warnings += warnings[:1]
