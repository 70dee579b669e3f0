"""Solve a system, or say how it would be solved."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from oocsolve.api.job import open_job
from oocsolve.core.options import OPTIONS, SolveOptions
from oocsolve.core.types import PathLike
from oocsolve.errors import NotConverged
from oocsolve.methods.base import Method
from oocsolve.planning.summary import Plan
from oocsolve.result import Callback, Result

_F = TypeVar("_F", bound=Callable[..., Any])


def _with_option_help(function: _F) -> _F:
    """Put the help text of each option in the docstring, in the place of the line "{options}"."""
    lines = [f"{name}: {option.help}" for name, option in OPTIONS.items()]
    function.__doc__ = re.sub(
        r"( *)\{options\}",
        lambda place: "\n".join(
            textwrap.fill(line, 116, initial_indent=place[1], subsequent_indent=place[1] + "    ") for line in lines
        ),
        function.__doc__ or "",
    )
    return function


@_with_option_help
def solve(
    A: Any,
    b: Any,
    *,
    method: str | Method = "auto",
    memory: float | str | None = None,
    tol: float = 1e-8,
    ridge: float = 0.0,
    x0: Any = None,
    max_passes: float | None = None,
    group_rows: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scratch: PathLike | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    check: bool = True,
    checkpoint_every: float = 60.0,
    time_limit: float | None = None,
    transpose: bool = False,
    strict: bool = False,
    storage_options: dict[str, Any] | None = None,
    weights: Any = None,
    shift: float = 0.0,
    skip_nan: bool = False,
    penalty: Any = None,
    bounds: Any = None,
    working_copy: bool = True,
) -> Result:
    """The least-squares solution of A x = b that has the smallest norm, within a memory budget.

    Args:
        A: An address `PATH::KEY` or URL, a list or glob of them, an array of h5py, zarr, dask, xarray, NumPy
            or SciPy, or what `open_matrix` returned. Its shape is (n, d).
        b: The same, of shape (n,), (n, 1), (1, n), (n, k) or (n, p, q, ...). x has the same trailing shape.
        check: If False, return a result that did not converge instead of raising.
        {options}

    Raises:
        InputError: The data or an option cannot be used.
        BudgetError: The budget is too small. The message names one that works.
        StorageError: A file or store cannot be read or written.
        NotConverged: There is no verified answer. Its `result` holds the best x seen.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    with open_job(A, b, SolveOptions(**options)) as job:
        result = job.run()
    if check and not result.converged:
        raise NotConverged(result)
    return result


def plan(A: Any, b: Any, **options: Any) -> Plan:
    """What `solve` would run with the same arguments, why, and at what cost.

    It reads metadata only, which for a CSR matrix includes the row pointers.
    """
    options.pop("check", None)
    with open_job(A, b, SolveOptions(**options), dry=True) as job:
        return job.plan.summary
