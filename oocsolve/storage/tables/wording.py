"""Quoting text from a file in a message, so that it can neither flood the terminal nor send it control codes."""

from __future__ import annotations

from collections.abc import Sequence

# A line of a terminal, less the words around it.
_LONGEST_QUOTE = 60
# Enough to list an ordinary table in full.
_MOST_LISTED = 20
# A thousand files with a title each need not say so a thousand times.
_MOST_NOTES = 12


def quoted(text: str) -> str:
    """The text in quotes, shortened if it is long, and with control characters escaped."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (f" and {more:,} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def abridged(table: str, notes: Sequence[str]) -> tuple[str, ...]:
    """The first notes on a table, and a count of the others."""
    more = len(notes) - _MOST_NOTES
    return (*notes[:_MOST_NOTES], *([f"{table}: {counted(more, 'more note')} like these."] if more > 0 else []))
