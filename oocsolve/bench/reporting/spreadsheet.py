"""A study as CSV."""

from __future__ import annotations

import csv
import io
import re
from typing import Any

from oocsolve.bench.records.findings import Findings
from oocsolve.bench.records.run import Run
from oocsolve.bench.reporting.text import printable

# Matches where a spreadsheet could see a formula: at the start of a cell, or after a semicolon, which some
# spreadsheets take as a separator.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[-=+@])')


def to_csv(findings: Findings) -> str:
    rows = [_row(findings, run) for run in findings.runs]
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(_inert, rows[0]))
    writer.writerows(map(_inert, row.values()) for row in rows)
    return out.getvalue()


def _row(findings: Findings, run: Run) -> dict[str, Any]:
    row = {"matrix": findings.name, **run.to_dict(), "recommended": run is findings.best}
    row["warnings"] = " ".join(run.warnings)
    row["timings"] = " ".join(map(str, row["timings"] or ()))
    row["ridge"] = findings.ridge
    for storage in findings.storage:
        projection = run.project(storage)
        for name, value in (("seconds", projection.seconds), ("price", projection.price)):
            row[f"projected_{name}_{storage.name}"] = value if run.measured else None
        row[f"currency_{storage.name}"] = storage.currency
    return row


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return _FORMULA.sub(r"\1'", printable(value)) if isinstance(value, str) else value
