"""The table cells and sentences that the terminal and HTML reports share, as plain text."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from oocsolve.bench.records.decision import Decision
from oocsolve.bench.records.findings import Findings
from oocsolve.bench.records.projection import HERE, Storage
from oocsolve.bench.records.run import TIME_LIMIT, Run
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
    Column("time", lambda run: text.duration(run.seconds)),
    Column("wait", lambda run: text.duration(run.io.seconds_waited)),
    Column("peak", lambda run: format_size(run.peak_memory or 0)),
    Column("resid", lambda run: text.residual(run.relative_residual)),
    Column("end", lambda run: _ENDINGS[run.status]),
)

KEY = (
    "time: the whole solve, or the median of its repeats. wait: the part of that time spent waiting for data. "
    "peak: rise in resident memory. resid: verified "
    "relative residual. end: solved, fitted (least squares), or stopped short by passes, time or a stall. "
    "baseline: Kaczmarz with rows sampled from the whole matrix."
)


def projected(findings: Findings) -> list[Column]:
    """The columns of projected time and price. ">" marks a run that did not converge, whose full cost is higher."""
    columns = []
    for storage in findings.storage:
        columns.append(Column(storage.name, _cell(storage, "seconds", text.duration)))
        if storage.price:
            columns.append(Column(f"price ({storage.currency})", _cell(storage, "price", lambda price: f"{price:.2g}")))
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
    ridge = f", with a ridge of {findings.ridge:g}" * bool(findings.ridge)
    lines = [f"{n_rows:,} x {n_cols:,}, {format_size(findings.nbytes)}, {findings.format}{ridge}."]
    if speed := findings.read_speed:
        kind = "Read speed, perhaps cached" if speed.not_cold else "Cold read speed"
        latency = "" if speed.latency is None else f", latency {_milliseconds(speed.latency)}"
        lines.append(f"{kind}: {format_size(speed.bandwidth)}/s over {format_size(speed.nbytes)}{latency}.")
    lines.append(
        f"Each run stops at tol {findings.tol:g}, {findings.max_passes:g} passes or {findings.time_limit:g} s."
    )
    return lines + [f"The study took {text.duration(findings.seconds)}."] * bool(findings.seconds)


def assumptions(storage: Storage) -> str:
    """Describe the latency, bandwidth and price that a projection onto this storage assumes."""
    parts = [f"{_milliseconds(storage.latency)} a request", f"{format_size(storage.bandwidth)}/s"]
    parts += [f"{storage.in_flight} requests at once"] * (storage.in_flight > 1)
    parts += [f"{1e6 * storage.price:g} {storage.currency} for a million requests"] * bool(storage.price)
    parts += ["as measured cold where A is"] * (storage.name == HERE)
    return ", ".join(parts)


def verdict(findings: Findings) -> str:
    """Compare the best run with the baseline and the defaults, or say what to try if no run can be recommended."""
    decision, tried = findings.decision, [run for run in findings.runs if run.trial.method != BASELINE]
    if decision is None:
        if not any(run.measured for run in tried):
            return "No method could run, so none is recommended. Try other methods or a larger budget."
        return (
            "No method converged, so none is recommended. "
            "Try a higher --max-passes, --time-limit or --tol, other methods, or a larger budget."
        )
    said = f"The best run converged in {_cost(decision.best)}"
    for run in findings.runs:
        if run.trial.method == BASELINE and run.measured:
            outcome = "took" if run.converged else "had not converged after"
            said += f"; the baseline {outcome} {_cost(run)}"
    return f"{said}. {_grounds(decision)}"


def _grounds(decision: Decision) -> str:
    """Say why the recommendation keeps to the defaults, or departs from them."""
    default = decision.default
    name = f"{default.trial.label} in {format_size(default.trial.memory)}"
    if decision.best is default:
        return f"No setting improved beyond the noise on {name}, the converged run nearest to the defaults."
    gain = "is faster beyond the noise" if decision.is_faster else "reads much less, and is not slower beyond the noise"
    return f"Beside {name}, which took {_cost(default)}, the best run {gain}."


def _cost(run: Run) -> str:
    shortest, longest = text.duration(run.timings[0]), text.duration(run.timings[-1])
    spread = f" ({shortest} to {longest} in {len(run.timings)} timings)" * bool(run.other_seconds)
    passes = text.figure(run.io.passes)
    return f"{text.duration(run.seconds)}{spread} and {passes} {'pass' if passes == '1' else 'passes'}"


def _milliseconds(seconds: float) -> str:
    return f"{text.figure(seconds * 1e3)} ms"
