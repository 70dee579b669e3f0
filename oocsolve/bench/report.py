"""A study as one HTML page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from oocsolve.bench import charts, tables
from oocsolve.bench.findings import Run, Study
from oocsolve.bench.page import escape, image, page, paragraph
from oocsolve.bench.plots import require_matplotlib
from oocsolve.bench.tables import Column

_AXES = "Relative residual against bytes read and against time"


def to_html(study: Study) -> str:
    require_matplotlib()
    parts = [paragraph(" ".join(tables.conditions(study))), _verdict(study)]
    parts += [paragraph(f"Note: {note}") for note in study.notes]
    parts += ["<h2>Measured</h2>", _table(study, tables.MEASURED, reasons=True), paragraph(tables.KEY, "quiet")]
    if any(run.measured for run in study.runs):
        parts += [*_plots(study), *_projections(study)]
    return page(f"I/O cost of {study.name}", parts)


def _verdict(study: Study) -> str:
    reason = paragraph(tables.verdict(study))
    if study.recommended is None:
        return f'<div class="verdict none">{reason}</div>'
    flags = f"<p>Recommended: <code>oocsolve solve A B {escape(study.recommended)}</code></p>"
    return f'<div class="verdict">{flags}{reason}</div>'


def _plots(study: Study) -> Iterator[str]:
    runs = [run for run in study.runs if run.measured]
    families: dict[tuple[str, int], list[Run]] = {}
    for run in runs:
        families.setdefault((run.trial.method, run.trial.memory), []).append(run)
    yield "<h2>Residual by method</h2>"
    yield image(charts.draw_residuals([family[0] for family in families.values()]), _AXES)
    yield paragraph(
        "A line is the method's own estimate. It ends at the verified residual: "
        "in a dot if the run converged, and in a cross if it stopped short.",
        "quiet",
    )
    for (method, _), family in families.items():
        if len(family) > 1:
            yield f"<h2>Residual by option of {escape(method)}</h2>"
            yield image(charts.draw_residuals(family), _AXES)
    if figure := charts.draw_fractions(runs):
        yield "<h2>Passes against fraction</h2>"
        yield image(figure, "Passes against fraction")


def _projections(study: Study) -> Iterator[str]:
    yield "<h2>Projected time, not measured</h2>"
    yield paragraph(
        "Each run's measured computing, plus its counted requests and bytes at the figures below, with no "
        "cache and no overlap. > marks a run that stopped short."
    )
    yield _table(study, tables.projected(study), reasons=False)
    yield "<h2>Figures assumed by the projections</h2>"
    rows = []
    for storage in study.storage:
        run = study.best_on(storage)
        cells = (storage.name, tables.assumptions(storage), run.trial.flags if run else "none converged")
        rows.append(f"<tr>{_cells('td', cells)}</tr>")
    yield _frame(("storage", "figures", "projected to be fastest"), rows, "words")


def _table(study: Study, columns: Sequence[Column], *, reasons: bool) -> str:
    rows, best = [], study.best if reasons else None
    for heading, labelled in tables.sections(study):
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
