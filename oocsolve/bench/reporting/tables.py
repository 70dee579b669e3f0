"""The table cells and sentences that the terminal and HTML reports share, as plain text."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from oocsolve.bench.records.findings import TIME_LIMIT, Findings, Run
from oocsolve.bench.records.projection import HERE, Storage
from oocsolve.bench.records.sweep import BASELINE
from oocsolve.bench.reporting import text
from oocsolve.core.sizes import format_size
from oocsolve.result import Status

_ENDINGS: dict[str, str] = {
    Status.SOLVED: "solved",
    Status.LEAST_SQUARES: "fitted",
    Status.MAX_PASSES: "passes",
    Status.STALLED: "stall",
    TIME_LIMIT: "time",
}


@dataclass(frozen=True)
class Column:
    """A column of a table of runs: its heading, and the function that formats a run's cell."""

    heading: str
    cell: Callable[[Run], str]


MEASURED = (
    Column("passes", lambda run: text.figure(run.io.passes)),
    Column("read", lambda run: format_size(run.io.bytes_read)),
    Column("loads", lambda run: text.count(run.io.group_loads)),
    Column("reqs", lambda run: text.count(run.io.requests)),
    Column("wait", lambda run: text.duration(run.io.seconds_waited)),
    Column("work", lambda run: text.duration(run.seconds_computing)),
    Column("peak", lambda run: format_size(run.peak_memory or 0)),
    Column("resid", lambda run: text.residual(run.relative_residual)),
    Column("end", lambda run: _ENDINGS[run.status]),
)

KEY = (
    "wait and work: time waiting for data, and computing. peak: rise in resident memory. resid: verified "
    "relative residual. end: solved, fitted (least squares), or stopped short by passes, time or a stall. "
    "baseline: Kaczmarz with rows sampled from the whole matrix."
)


def projected(findings: Findings) -> list[Column]:
    """The columns of projected time and price. ">" marks a run that did not converge, whose full cost is higher."""
    columns = []
    for storage in findings.storage:
        columns.append(Column(storage.name, _cell(storage, "seconds", text.duration)))
        if storage.price:
            columns.append(Column("price", _cell(storage, "price", lambda price: f"{price:.2g}")))
    return columns


def _cell(storage: Storage, field: str, show: Callable[[float], str]) -> Callable[[Run], str]:
    return lambda run: ("" if run.converged else ">") + show(getattr(run.project(storage), field))


def sections(findings: Findings) -> list[tuple[str, list[tuple[str, Run]]]]:
    """Group the runs by budget, as (heading, labelled runs). A variation is labelled by the option it changes."""
    found = []
    for memory, at_budget in groupby(findings.runs, lambda run: run.trial.memory):
        rows = []
        for _, (centre, *variations) in groupby(at_budget, lambda run: run.trial.method):
            became = f" ({centre.finished_by})" if centre.trial.method == "auto" and centre.measured else ""
            rows.append((centre.trial.label + became, centre))
            for run in variations:
                changes = [change for change in run.trial.changes if change not in centre.trial.changes]
                rows.append(("  " + ", ".join(changes), run))
        share = f", {text.figure(100 * memory / findings.nbytes)}% of A" if findings.nbytes else ""
        found.append((f"Budget {format_size(memory)}{share}", rows))
    return found


def conditions(findings: Findings) -> list[str]:
    """Sentences that describe the matrix, its read speed and the limits on each run."""
    n_rows, n_cols = findings.shape
    lines = [f"{n_rows:,} x {n_cols:,}, {format_size(findings.nbytes)}, {findings.format}."]
    if speed := findings.read_speed:
        kind = "Read speed, perhaps cached" if speed.not_cold else "Cold read speed"
        latency = "" if speed.latency is None else f", latency {_milliseconds(speed.latency)}"
        lines.append(f"{kind}: {format_size(speed.bandwidth)}/s over {format_size(speed.nbytes)}{latency}.")
    lines.append(
        f"Each run stops at tol {findings.tol:g}, {findings.max_passes:g} passes or {findings.time_limit:g} s."
    )
    return lines


def assumptions(storage: Storage) -> str:
    """Describe the latency, bandwidth and price that a projection onto this storage assumes."""
    parts = [f"{_milliseconds(storage.latency)} a request", f"{format_size(storage.bandwidth)}/s"]
    parts += [f"{storage.in_flight} requests at once"] * (storage.in_flight > 1)
    parts += [f"price {storage.price:g} a request"] * bool(storage.price)
    parts += ["as measured cold where A is"] * (storage.name == HERE)
    return ", ".join(parts)


def verdict(findings: Findings) -> str:
    """Compare the best run with the baseline, or say what to try if no run can be recommended."""
    best, tried = findings.best, [run for run in findings.runs if run.trial.method != BASELINE]
    if best is None:
        if not any(run.measured for run in tried):
            return "No method could run, so none is recommended. Try other methods or a larger budget."
        return (
            "No method converged, so none is recommended. "
            "Try a higher --max-passes, --time-limit or --tol, other methods, or a larger budget."
        )
    said = f"The best run converged in {text.duration(best.seconds)} and {text.figure(best.io.passes)} passes"
    for run in findings.runs:
        if run.trial.method == BASELINE and run.measured:
            outcome = "took" if run.converged else "had not converged after"
            said += f"; the baseline {outcome} {text.duration(run.seconds)} and {text.figure(run.io.passes)} passes"
    return said + "."


def _milliseconds(seconds: float) -> str:
    return f"{text.figure(seconds * 1e3)} ms"
