"""`solve_stream`: solve from batches of equations that are each seen once."""

from __future__ import annotations

import queue
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oocsolve.core.checks import check_count
from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Array
from oocsolve.driver.reporter import asks_to_stop
from oocsolve.driver.state import History
from oocsolve.errors import InputError, NotConverged, OocsolveError
from oocsolve.methods import QR, Kaczmarz, chosen_method
from oocsolve.methods.base import Method
from oocsolve.regression.fit import LeastSquares
from oocsolve.regression.stream_action import StreamAction
from oocsolve.result import Callback, Progress, Result, Status

# A cursor's rows are fetched this many at a time, which spreads the fixed cost of a batch over many rows.
_CURSOR_ROWS = 4096


def solve_stream(
    batches: Any,
    *,
    method: str | Method = "kaczmarz",
    memory: float | str | None = None,
    tol: float = 1e-8,
    ridge: float = 0.0,
    x0: Any = None,
    max_batches: int | None = None,
    seed: int = 0,
    callback: Callback | None = None,
    check: bool = True,
) -> Result:
    """Solve from batches of equations that are each seen once, in memory that does not grow.

    `batches` is an iterable of (rows, rhs); a queue of them, ended by None; or a database cursor, or other object
    with `fetchmany`, whose last column is the right-hand side.

    Row action ("kaczmarz", or a `Kaczmarz` object) stops as soon as the rows so far have determined x, and x
    satisfies new batches that it was not fitted to. The residual is then an estimate, `result.verified` is False, and
    the accuracy of x is not assessed. "qr", or "auto", reads to the end, and gives the exact least-squares solution of
    all the rows that it saw. The other arguments are those of `solve`.
    """
    options = SolveOptions(method=method, memory=memory, tol=tol, ridge=ridge, x0=x0, seed=seed, callback=callback)
    if max_batches is not None:
        check_count(max_batches, "max_batches")
    chosen = chosen_method(method) or QR()
    if not isinstance(chosen, Kaczmarz | QR):
        raise InputError(f"{chosen.name} needs more than one pass, so it cannot take a stream. Use kaczmarz or qr.")
    solver = StreamAction(chosen, options) if isinstance(chosen, Kaczmarz) else _Exact(options)
    history, began, stopped, ended = History(), time.monotonic(), False, False
    for number, batch in enumerate(_pairs(batches), 1):
        try:
            entry = None if _is_empty(batch[0]) else solver.take(*batch)
        except OocsolveError as error:
            error.args = (f"Batch {number}: {error}",)
            raise
        if entry is not None:
            history.add(entry := replace(entry, seconds=time.monotonic() - began))
            stopped = callback is not None and asks_to_stop(callback(entry))
        if stopped or solver.finished or number == max_batches:
            break
    else:
        ended = True
    if not history.offered:
        raise InputError("The stream held no rows.")
    result = solver.result(stopped=stopped, ended=ended)
    io = replace(result.io, passes=1.0, group_loads=history.offered)
    result = replace(result, io=io, history=tuple(history.entries), seconds=time.monotonic() - began)
    if check and not result.converged:
        raise NotConverged(result)
    return result


def _pairs(batches: Any) -> Iterator[tuple[Any, Any]]:
    """Yield (rows, rhs) from an iterable, a queue or a cursor. A single equation becomes a batch of one row."""
    if hasattr(batches, "fetchmany"):
        batches = _from_cursor(batches)
    elif isinstance(batches, queue.Queue | queue.SimpleQueue) or hasattr(batches, "get_nowait"):
        batches = _from_queue(batches)
    if not isinstance(batches, Iterable) or isinstance(batches, str):
        raise InputError("batches must be an iterable of (rows, rhs), a queue of them, or a database cursor.")
    for number, batch in enumerate(batches, 1):
        if not isinstance(batch, tuple | list) or len(batch) != 2:
            raise InputError(f"Batch {number} is a {type(batch).__name__}, not a pair (rows, rhs).")
        rows, rhs = batch
        one_row = isinstance(rhs, np.number | float | int | complex) or getattr(rhs, "shape", None) == ()
        if not one_row and isinstance(rows, np.ndarray) and rows.ndim == 1:
            raise InputError(
                f"Batch {number} has a vector for its rows. For one equation, give the right-hand side as a number, or "
                "the row with the shape (1, d). For a single column, give the shape (n, 1)."
            )
        yield (np.reshape(rows, (1, -1)), np.reshape(rhs, 1)) if one_row else (rows, rhs)


def _from_queue(batches: Any) -> Iterator[Any]:
    while (batch := batches.get()) is not None:
        yield batch


def _from_cursor(cursor: Any) -> Iterator[tuple[Array, Array]]:
    while records := cursor.fetchmany(_CURSOR_ROWS):
        try:  # NULL becomes NaN, which is then refused with its place.
            table = np.array([tuple(record) for record in records], float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The cursor gave a value that is not a real number ({error}).") from error
        yield table[:, :-1], table[:, -1]


def _is_empty(rows: Any) -> bool:
    return tuple(getattr(rows, "shape", ()))[:1] == (0,) or (isinstance(rows, list) and not rows)


class _Exact:
    """The method qr on a stream: every batch goes into a growing fit."""

    finished = False

    def __init__(self, options: SolveOptions) -> None:
        self._options, self._fit = options, LeastSquares(memory=options.memory)

    def take(self, rows: Any, rhs: Any) -> Progress:
        self._fit.add(rows, rhs)
        return Progress("qr", 1.0, self._fit.io.bytes_read, 0.0, 1.0)

    def result(self, *, stopped: bool, ended: bool) -> Result:
        """Solve for the rows so far.

        Reaching `max_batches` is a normal end, but a callback's stop is an interruption.
        """
        result = self._fit.solve(self._options.ridge, x0=self._options.x0, tol=self._options.tol)
        if not stopped:
            return result
        message = f"Stopped by the callback. x is the least-squares solution of the first {result.shape[0]:,} rows."
        return replace(result, status=Status.INTERRUPTED, message=message)
