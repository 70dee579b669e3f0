"""Results and plans, formatted for printing."""

from typing import Any

import numpy as np

from oocsolve.cli.terminal import plain, table
from oocsolve.core.types import Array
from oocsolve.planning.summary import Plan
from oocsolve.result import Result

# The summary lists the coefficients of named columns only if there are at most this many.
_MOST_SHOWN = 40


def of_result(result: Result, layout: str, output: str | None, *, written: bool) -> str:
    rows = [("A", f"{result.shape[0]}×{result.shape[1]}; {layout}"), *result._facts()]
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
    return plain(table(plan._display().facts))
