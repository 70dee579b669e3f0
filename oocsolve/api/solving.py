"""solve() and plan()."""

from __future__ import annotations

from typing import Any

from oocsolve.api.job import open_job
from oocsolve.core.types import PathLike
from oocsolve.driver.options import Callback, SolveOptions
from oocsolve.errors import NotConverged
from oocsolve.methods.base import Method
from oocsolve.planning.planner import Plan
from oocsolve.result import Result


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
) -> Result:
    """The least-squares solution of A x = b that has the smallest norm, within a memory budget.

    Args:
        A: An address `PATH::KEY` or URL, a list or glob of them, an array of h5py, zarr, dask, xarray, NumPy
            or SciPy, or what `open_matrix` returned. Its shape is (n, d).
        b: The same, of shape (n,), (n, 1), (1, n) or (n, k). The k columns share the same passes.
        method: "auto", "kaczmarz", "coordinate", "lsqr", "qr", "lu", or an object such as `Kaczmarz(...)`.
        memory: Bytes, or text like "512MB". It bounds all that the solve allocates; on a cluster, on each
            worker. The default is half of what is available.
        tol: Converged means ‖r‖ ≤ tol·‖b‖, or ‖Aᴴr − λx‖ ≤ tol·‖A‖_F·‖r‖, measured on all of the data.
        ridge: λ, to minimise ‖b − Ax‖² + λ‖x‖².
        x0: The answer is the solution nearest to this. With a ridge it is only a starting point.
        max_passes: A limit on passes over the data, resident or not, with the last kept for verification.
        group_rows: Rows in a group, in place of what the budget and the chunks suggest.
        seed: The same input, seed, budget and workers give the same x.
        workers: Threads to use. The default is one for each core.
        scratch: A folder for temporary files.
        checkpoint: A folder in which to save the run, and from which the same call resumes it.
        client: A `dask.distributed.Client`, on which `qr` and `lsqr` run their passes.
        callback: Called with a `Progress` as the run goes. Returning True ends the run.
        progress: Draw a progress bar, if stderr is a terminal.
        check: If False, return a result that did not converge instead of raising.
        checkpoint_every: Seconds between checkpoints.
        time_limit: Seconds after which to save the checkpoint and stop, without verifying.
        transpose: Solve with the transpose of A, for a file that does not mark its orientation.
        strict: Refuse missing chunks, which otherwise read as the fill value, with a warning.
        storage_options: Passed to fsspec for remote addresses.

    Raises:
        InputError: The data or an option cannot be used.
        BudgetError: The budget is too small. The message names one that works.
        StorageError: A file or store cannot be read or written.
        NotConverged: There is no verified answer. Its `result` holds the best x seen.
    """
    options = {name: value for name, value in locals().items() if name not in ("A", "b", "check")}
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
        return job.course.plan
