"""What the records of two fits say about the rows that the fits share."""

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
    outgrown: list[Counted] = field(default_factory=list)
    """The sources of either fit that are the start of a longer source of the other."""
    warnings: list[str] = field(default_factory=list)

    def covers(self, sources: Sequence[Counted], rows: int) -> bool:
        """Whether all the rows of one of the two fits are in the other."""
        return bool(rows) and sum(source.added or 0 for source in sources if source in self.outgrown) == rows


def overlap_of(ours: Sequence[Counted], theirs: Sequence[Counted], *, keep_alike: bool) -> Overlap:
    """Two fits that were given the same source are refused. With `keep_alike`, only one location is compared."""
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
    return InputError(
        f"Both fits hold the rows of {source.name}, so merging would count them twice. Add the sources of one fit "
        f"to the other instead. {KEEP_ADVICE}"
    )


def _clues(source: Counted) -> Iterator[object]:
    """Two sources that share none of these have nothing known in common."""
    yield from filter(None, (source.digest, source.location))
    yield from (clue for run in source.runs for clue in (run.first, run.head, run.tail) if clue is not None)


def _same_location(first: Counted, second: Counted) -> bool:
    return first.location is not None and first.location == second.location


def _compare(first: Counted, second: Counted, overlap: Overlap) -> None:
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
