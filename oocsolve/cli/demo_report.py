"""The end of the demo: the residual after each pass, and the reads, beside those of the baseline."""

import math
import textwrap

from oocsolve.cli.terminal import table
from oocsolve.core.sizes import format_size
from oocsolve.result import Result

_WIDTH = 80
# A bar has this many marks for each factor of ten by which the residual has fallen, down to the residual below.
_MARKS, _LOWEST = 2, 1e-10
_HEADINGS = "groups of rows", "baseline"


def comparison(result: Result, baseline: Result) -> str:
    """The text that sets a solve beside the baseline's run on the same system."""
    runs = result, baseline
    columns = [[_cell(residual) for residual in residuals_by_pass(run)] for run in runs]
    by_pass = [
        [str(number + 1), *(column[number] if number < len(column) else "" for column in columns)]
        for number in range(max(map(len, columns)))
    ]
    reads = [
        ["passes", *(f"{run.io.passes:.1f}" for run in runs)],
        ["bytes read", *(format_size(run.io.bytes_read) for run in runs)],
        ["read requests", *(f"{run.io.requests:,}" for run in runs)],
        [
            "verified residual",
            *(f"{run.relative_residual:.1e}" + " (unfinished)" * (not run.converged) for run in runs),
        ],
    ]
    legend = (
        "The baseline is plain Kaczmarz, which fetches one random row at a time. These are the methods' estimates of "
        "the relative residual after each pass over the file; each method spends its last pass on verifying x."
    )
    rows = [["pass", *_HEADINGS], *by_pass, ["", "", ""], ["in all", *_HEADINGS], *reads]
    return f"{textwrap.fill(legend, _WIDTH)}\n\n{table([['', *row] for row in rows])}"


def residuals_by_pass(result: Result) -> list[float]:
    """The last estimate of the relative residual within each pass, up to the pass in which the estimates end."""
    latest = {math.ceil(entry.passes): entry.relative_residual for entry in result.history if not entry.verified}
    residuals = [1.0]
    for number in range(1, max(latest, default=0) + 1):
        residuals.append(latest.get(number, residuals[-1]))
    return residuals[1:]


def _cell(residual: float) -> str:
    return f"{residual:.1e} " + "#" * round(-_MARKS * math.log10(max(residual, _LOWEST)))
