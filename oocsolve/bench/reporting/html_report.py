"""A study as one HTML page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from oocsolve.bench.records.findings import Findings
from oocsolve.bench.records.run import Run
from oocsolve.bench.reporting import charts, tables
from oocsolve.bench.reporting.figures import RESIDUAL_PANELS_ALT_TEXT, require_matplotlib
from oocsolve.bench.reporting.page import escape, image, page, paragraph
from oocsolve.bench.reporting.tables import Column


def to_html(findings: Findings) -> str:
    require_matplotlib()
    parts = [paragraph(" ".join(tables.conditions(findings))), _verdict(findings)]
    parts += [paragraph(f"Note: {note}") for note in findings.notes]
    parts += ["<h2>Measured</h2>", _table(findings, tables.MEASURED, reasons=True), paragraph(tables.KEY, "quiet")]
    if any(run.measured for run in findings.runs):
        parts += [*_plots(findings), *_projections(findings)]
    return page(f"I/O cost of {findings.name}", parts)


def _verdict(findings: Findings) -> str:
    reason = paragraph(tables.verdict(findings))
    if findings.recommended is None:
        return f'<div class="verdict none">{reason}</div>'
    flags = f"<p>Recommended: <code>oocsolve solve A B {escape(findings.recommended)}</code></p>"
    return f'<div class="verdict">{flags}{reason}</div>'


def _plots(findings: Findings) -> Iterator[str]:
    runs = [run for run in findings.runs if run.measured]
    families: dict[tuple[str, int], list[Run]] = {}
    for run in runs:
        families.setdefault((run.trial.method, run.trial.memory), []).append(run)
    yield "<h2>Residual by method</h2>"
    yield image(charts.draw_residuals([family[0] for family in families.values()]), RESIDUAL_PANELS_ALT_TEXT)
    yield paragraph(
        "A line is the method's own estimate. It ends at the verified residual: "
        "in a dot if the run converged, and in a cross if it stopped short.",
        "quiet",
    )
    for (method, _), family in families.items():
        if len(family) > 1:
            yield f"<h2>Residual by option of {escape(method)}</h2>"
            yield image(charts.draw_residuals(family), RESIDUAL_PANELS_ALT_TEXT)
    if figure := charts.draw_budgets(runs):
        yield "<h2>Passes against budget</h2>"
        yield image(figure, "Passes against memory budget")
        yield paragraph("A cross marks a run that stopped short, and so needs more passes than are shown.", "quiet")
    if figure := charts.draw_fractions(runs):
        yield "<h2>Passes against fraction</h2>"
        yield image(figure, "Passes against fraction")


def _projections(findings: Findings) -> Iterator[str]:
    yield "<h2>Projected time, not measured</h2>"
    yield paragraph(
        "Each run's measured computing, plus its counted requests and bytes at the figures below, with no "
        "cache and no overlap. > marks a run that stopped short."
    )
    yield _table(findings, tables.projected(findings), reasons=False)
    yield "<h2>Figures assumed by the projections</h2>"
    rows = []
    for storage in findings.storage:
        run = findings.best_on(storage)
        cells = (storage.name, tables.assumptions(storage), findings.flags_of(run) if run else "none converged")
        rows.append(f"<tr>{_cells('td', cells)}</tr>")
    yield _frame(("storage", "figures", "projected to be best"), rows, "words")


def _table(findings: Findings, columns: Sequence[Column], *, reasons: bool) -> str:
    """Build a table of the runs. With `reasons`, mark the best run and list unmeasured trials with their reasons."""
    rows, best = [], findings.best if reasons else None
    for heading, labelled in tables.sections(findings):
        rows.append(f'<tr><th colspan="{len(columns) + 1}">{escape(heading)}</th></tr>')
        for label, run in labelled:
            if run.measured:
                cells = _cells("td", [column.cell(run) for column in columns])
            elif reasons:
                cells = f'<td class="reason" colspan="{len(columns)}">{run.status}: {escape(run.message)}</td>'
            else:
                continue
            style = "best" if run is best else "" if run.converged else "short"
            rows.append(f'<tr class="{style}"><td>{escape(label)}</td>{cells}</tr>')
    return _frame(["run", *(column.heading for column in columns)], rows)


def _frame(headings: Sequence[str], rows: Sequence[str], style: str = "") -> str:
    head, body = _cells("th", headings), "\n".join(rows)
    table = f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _cells(tag: str, cells: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
