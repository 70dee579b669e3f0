"""Results and plans, formatted for printing."""

import math
from typing import Any

import numpy as np

from oocsolve.cli.terminal import plain, table
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array
from oocsolve.planning.summary import Plan
from oocsolve.result import Result, RidgePath

# The summary lists the coefficients of named columns only if there are at most this many.
_MOST_SHOWN = 40


def of_result(result: Result, layout: str, output: str | None, *, written: bool) -> str:
    io = result.io
    read = f"{io.passes:.2f} passes, {format_size(io.bytes_read)} in {io.group_loads:,} group loads"
    rows = [
        ("A", f"{result.shape[0]}×{result.shape[1]}; {layout}"),
        ("method", result.method + " (resumed from the checkpoint)" * result.resumed),
        *(("", entry.note) for entry in result.history if entry.note),
        ("read", read + f"; {format_size(io.scratch_bytes)} written to scratch" * bool(io.scratch_bytes)),
        ("time", f"{result.seconds:.2f} s, of which {io.seconds_waited:.2f} s waiting for data"),
    ]
    if isinstance(result, RidgePath) and not math.isnan(result.best_ridge):
        ridges, freedom = result.ridges, result.degrees_of_freedom[result.ridges == result.best_ridge][0]
        among = f"the lowest GCV of {len(ridges)} from {ridges.min():.2g} to {ridges.max():.2g}"
        rows.append(("ridge", f"{result.best_ridge:.6g}, with {freedom:,.1f} degrees of freedom; {among}"))
    error = result.error_estimate
    rows.append(("error of x", "not assessed" if error is None else f"about {error:.1g}, relative to x"))
    if result.rank is not None:
        rows.append(("rank", str(result.rank)))
    if result.condition is not None:
        rows.append(("condition", f"about {result.condition:.2g}"))
    if output is not None:
        rows.append(("x", output if written else "not written, as it did not converge (--keep-unconverged writes it)"))
    lines = [result.message, table([("", *row) for row in rows])]
    if written and result.column_names and len(result.column_names) <= _MOST_SHOWN:
        lines.append(of_solution(result))
    return "\n".join(lines + [f"Warning: {warning}" for warning in result.warnings])


def of_solution(result: Result) -> str:
    """A line for each row of x, with every digit, after its name if it has one."""
    values = [[repr(value) for value in row] for row in result.x.reshape(len(result.x), -1).tolist()]
    if result.column_names is None:
        return "\n".join(map(" ".join, values))
    return table([[name, *row] for name, row in zip(result.column_names, values, strict=True)])


def listed(x: Array) -> Any:
    """x as nested lists for JSON, in which a complex number is [real, imaginary], and NaN is null."""
    values = np.stack([x.real, x.imag], axis=-1) if x.dtype.kind == "c" else x
    return np.where(np.isnan(values), np.array(None), values).tolist()


def of_plan(plan: Plan) -> str:
    return plain(
        table(
            [
                ("A", f"{plan.shape[0]}×{plan.shape[1]}; {plan.layout}"),
                (
                    "method",
                    plan.method
                    + "".join(f", then {name}" for name in plan.fallbacks)
                    + " if need be" * bool(plan.fallbacks),
                ),
                ("reason", plan.reason),
                (
                    "groups",
                    f"{plan.groups:,} of up to {plan.group_rows:,}, of which {plan.resident_groups:,} stay in memory",
                ),
                ("peak memory", f"{format_size(plan.peak_memory)} of {format_size(plan.memory)}"),
                ("scratch", format_size(plan.scratch_bytes) if plan.scratch_bytes else "none"),
                ("expected passes", f"{plan.expected_passes:g}"),
                ("at worst", f"{plan.worst_passes:g}" if plan.worst_passes else "growing with the condition of A"),
            ]
        )
    )
