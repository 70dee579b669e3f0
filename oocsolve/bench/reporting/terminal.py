"""A study as plain text, with the recommended flags last."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from oocsolve.bench.records.findings import Findings
from oocsolve.bench.reporting import tables
from oocsolve.bench.reporting.tables import Column
from oocsolve.bench.reporting.text import printable

_WIDTH = 80


def to_text(findings: Findings) -> str:
    lines = [printable(findings.name), *_wrap(*tables.conditions(findings))]
    lines += ["", *_table(findings, "Measured", tables.MEASURED, reasons=True), "", *_wrap(tables.KEY)]
    if any(run.measured for run in findings.runs):
        lines += ["", *_table(findings, "Projected time", tables.projected(findings), reasons=False), ""]
        lines.append("Projected from the counts, not measured (> marks a run that stopped short):")
        for storage in findings.storage:
            lines += _wrap(f"{storage.name}: {tables.assumptions(storage)}", indent="  ")
            if run := findings.best_on(storage):
                lines.append(f"    best: {findings.flags_of(run)}")
    for note in findings.notes:
        lines += ["", *_wrap(f"Note: {note}")]
    lines += ["", *_wrap(tables.verdict(findings))]
    if findings.recommended:
        lines += ["Recommended flags for oocsolve solve:", f"  {findings.recommended}"]
    return "\n".join(lines)


def _table(findings: Findings, title: str, columns: Sequence[Column], *, reasons: bool) -> list[str]:
    """Lay out a table of the runs. With `reasons`, unmeasured trials are listed with their reasons.

    Labels get the width that the figures leave, and a longer label gets a line to itself.
    """
    sections, headings = tables.sections(findings), [printable(column.heading) for column in columns]
    measured = [(label, run) for _, rows in sections for label, run in rows if run.measured]
    widths = [
        max(len(cell) for cell in (heading, *(column.cell(run) for _, run in measured)))
        for heading, column in zip(headings, columns, strict=True)
    ]
    longest = max(len(label) for label in (title, *(label for label, _ in measured)))
    gap = 2 if longest + sum(widths) + 2 * len(widths) <= _WIDTH else 1
    margin = max(min(longest, _WIDTH - sum(widths) - gap * len(widths)), len(title))

    def line(label: str, cells: Sequence[str]) -> list[str]:
        figures = "".join(cell.rjust(width + gap) for cell, width in zip(cells, widths, strict=True))
        room = margin + len(figures) - len(figures.lstrip()) - 1
        return [label.ljust(room) + " " + figures.lstrip()] if len(label) <= room else [label, " " * margin + figures]

    lines = line(title, headings)
    total = len(lines[0])
    for heading, rows in sections:
        lines.append(f"-- {heading} ".ljust(total, "-"))
        for label, run in rows:
            if run.measured:
                lines += line(label, [column.cell(run) for column in columns])
            elif reasons:
                reason = printable(f"{label.ljust(margin)} {run.status}: {run.message}")
                lines += textwrap.wrap(reason, _WIDTH, subsequent_indent=" " * (margin + 1))
    return lines


def _wrap(*paragraphs: str, indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, indent, indent, break_on_hyphens=False)
    return [line for paragraph in paragraphs for line in wrapper.wrap(printable(paragraph))]
