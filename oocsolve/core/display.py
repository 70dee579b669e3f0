"""A result as people read it, in a terminal or a notebook. Names from the data stay text in both."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass

# A notebook stores what it shows, so a longer table is cut short there.
_MOST_HTML_ROWS = 200


@dataclass(frozen=True)
class Display:
    """A title, some named facts, a table and warnings."""

    title: str
    facts: Sequence[tuple[str, str]]
    table: Sequence[Sequence[str]] = ()
    """The headings, and then the rows."""
    n_labels: int = 1
    """The number of leading columns that hold names. The others hold numbers, and are aligned on the right."""
    warnings: Sequence[str] = ()

    def text(self) -> str:
        lines = [_printable(self.title), *_aligned([("", *fact) for fact in self.facts], 3)]
        if len(self.table) > 1:
            lines += ["", *_aligned(self.table, self.n_labels)]
        return "\n".join(lines + [f"Warning: {_printable(warning)}" for warning in self.warnings])

    def html(self) -> str:
        facts = "".join(f"<tr>{_cell('th', name, 'left')}{_cell('td', text, 'left')}</tr>" for name, text in self.facts)
        parts = [f"<p><strong>{_escaped(self.title)}</strong></p>", f"<table>{facts}</table>"]
        if len(self.table) > 1:
            rows = "".join(self._row("td", row) for row in self.table[1 : _MOST_HTML_ROWS + 1])
            parts.append(f"<table><thead>{self._row('th', self.table[0])}</thead><tbody>{rows}</tbody></table>")
        if (more := len(self.table) - 1 - _MOST_HTML_ROWS) > 0:
            parts.append(f"<p>Rows that are not shown: {more:,}.</p>")
        parts += [f"<p>Warning: {_escaped(warning)}</p>" for warning in self.warnings]
        # These classes keep MathJax from taking the dollar signs in names for mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _row(self, tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] * self.n_labels + ["right"] * len(cells)
        return f"<tr>{''.join(_cell(tag, text, side) for text, side in zip(cells, sides, strict=False))}</tr>"


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _aligned(rows: Sequence[Sequence[str]], n_left: int) -> list[str]:
    cells = [list(map(_printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join((str.ljust if i < n_left else str.rjust)(cell, widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in cells
    ]


def _escaped(text: str) -> str:
    return html.escape(_printable(text))


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{_escaped(text)}</{tag}>'
