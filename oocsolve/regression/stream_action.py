"""Row action on batches of equations that are each seen once."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.options import SolveOptions
from oocsolve.core.types import Array
from oocsolve.driver.outcome import RunFacts, presented, result_of
from oocsolve.driver.problem import open_problem, read_start
from oocsolve.errors import InputError
from oocsolve.linalg.acceptance import Acceptance, Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.probe import GONE, random_values
from oocsolve.linalg.products import ColumnSums, row_squares, squared_norms
from oocsolve.methods import Kaczmarz
from oocsolve.methods.actions.monitor import ConvergenceMonitor
from oocsolve.methods.actions.stay import stay
from oocsolve.paging.reader import GroupReader, apply_scale
from oocsolve.paging.scale import Magnitudes, Scale, shifted
from oocsolve.result import Progress, Result, Status, Stay
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.cyclic import RandomCyclic
from oocsolve.selection.rule import Custom, Selector
from oocsolve.storage.opening.sources import open_matrix

# x is accepted once it has satisfied this many new batches in a row, with this many rows per column of A in them.
_FRESH_BATCHES = 2
_FRESH_ROWS = 2
# Progress is judged over stretches of this many rows per column of A, and of at least this many rows.
_STRETCH = 16
_LEAST_STRETCH = 1024
# Where one column dominates b, the residual may be this many times what `solve` would aim at. Unlike `solve`, a
# stream cannot go on to a least-squares method if that goal lies below the noise.
_OFFSET_SLACK = 100


class StreamAction:
    """Row action on each batch as it arrives.

    Batches that x already satisfies confirm it only if the rows so far have determined x, which a probe shows. From
    then on x stays as it is while it satisfies each new batch, so their residual is that of the x returned.
    """

    def __init__(self, method: Kaczmarz, options: SolveOptions) -> None:
        if options.ridge:
            raise InputError("Row action on a stream cannot apply a ridge. Use the method qr.")
        if method.directions:
            raise InputError("Row action on a stream remembers no directions. Leave directions out, or use solve.")
        self._method, self._options, self._selector = method, options, selector_for(method.rule)
        self._rng, self._counter = np.random.default_rng(options.seed), IOCounter()
        self._monitor = ConvergenceMonitor.start(1, directions=False)
        self._x: Array | None = None
        self._is_vector, self._unit, self._has_unit = True, 0, False
        self._rows = self._fresh_rows = self._fresh_batches = self._stretch_rows = 0
        self._fresh = self._stretch = self._last = np.zeros((3, 1))
        """Squared norms of r, of b and of the goal for r, for each right-hand side, in units of 4^_unit."""
        self._satisfied = False
        self._rows_within_tol = 0
        """The number of latest rows that met tol·‖b‖, but not the stricter goal for a b with a dominant column."""
        self._refuted = False
        """Whether x satisfied some rows and then failed later ones, so that it may no longer fit earlier rows."""
        self._probe: Array | None = None
        """The probe's iterate, or None once it has vanished."""
        self._used = np.zeros(0, bool)
        """True for each column of A that has had a nonzero entry."""

    @property
    def finished(self) -> bool:
        """Whether to stop reading, because x is confirmed or the residual has stalled.

        If collinear columns leave x undetermined, the wait for rows that settle it is limited. If a column has been
        zero in every row, the wait lasts until the stream ends.
        """
        waited = self._used.all() and self._fresh_rows >= _long_wait(len(self._used))
        return (self._satisfied and (self._probe is None or bool(waited))) or bool(self._monitor.stalled)

    def take(self, rows: Any, rhs: Any) -> Progress:
        """Test x on a new batch, and then update x unless it is determined and satisfies the batch."""
        block, values, exponent = self._load(rows, rhs)
        assert self._x is not None
        residual = values - block.rows @ self._x
        if not self._has_unit and (largest := max(abs(values).max(), abs(residual).max())):
            self._unit, self._has_unit = exponent + math.frexp(largest)[1], True
        sizes = [squared_norms(shifted(part, exponent - self._unit)) for part in (residual, values)]
        squares = np.array([*sizes, self._goals(block, sizes[1], exponent)])
        self._rows += block.size
        self._last = self._fresh = self._fresh + squares
        self._fresh_rows, self._fresh_batches = self._fresh_rows + block.size, self._fresh_batches + 1
        state, fits = None, bool((self._fresh[0] <= self._fresh[2]).all() and np.isfinite(self._fresh).all())
        enough = self._fresh_batches >= _FRESH_BATCHES and self._fresh_rows >= _FRESH_ROWS * block.width
        # Rows whose b is zero are satisfied by x = 0, so only very many of them say anything.
        informed = bool(self._fresh[1].any()) or self._fresh_rows >= _long_wait(block.width)
        within_tol = bool((squares[0] <= self._options.tol**2 * squares[1]).all())
        self._rows_within_tol = self._rows_within_tol + block.size if within_tol and not fits else 0
        self._refuted |= self._satisfied and not fits
        self._satisfied = fits and enough and informed
        if not fits or self._probe is not None:
            for x, target in zip(self._x.T, residual.T, strict=True):
                state = self._step(block, x, target, self._selector)
            self._advance_probe(block)
        if not fits:
            self._fresh, self._fresh_rows, self._fresh_batches = np.zeros_like(squares), 0, 0
            self._judge_stretch(squares, block)
        return Progress("kaczmarz", 1.0, self._counter.bytes_read, 0.0, self._check().relative_residual, state=state)

    def result(self, *, stopped: bool, ended: bool) -> Result:
        """The result so far. The callback may have `stopped` the stream, or it may have `ended` by itself."""
        assert self._x is not None
        relative, doubts = self._check().relative_residual, self._doubts()
        if self._satisfied and (self._probe is None or ((self.finished or ended) and not self._refuted)):
            status, message = Status.SOLVED, f"{self._fresh_rows:,} fresh rows arrived satisfied."
        elif self._monitor.stalled and self._probe is None and self._rows_within_tol >= _FRESH_ROWS * len(self._x):
            status, message = Status.SOLVED, f"{self._rows_within_tol:,} fresh rows arrived within tol."
            doubts.append(
                "One column of A accounts for nearly all of b, and the rest of b is noisy, so the other entries of x "
                "may have few correct digits. Use the method qr."
            )
        elif self._monitor.stalled:
            status, message = (
                Status.STALLED,
                "The residual stopped falling, so the data is probably noisy; use the method qr.",
            )
        elif self._satisfied and self._refuted:
            status = Status.STALLED
            message = "No stretch of the stream determines x, and row action forgets earlier rows; use the method qr."
        else:
            status = Status.INTERRUPTED if stopped else Status.MAX_PASSES
            message = "The stream ended before x was confirmed on new rows; the method qr needs fewer rows."
        estimate = (
            f"The relative residual, {relative:.2g}, is an estimate from the last batches, not from all of the data."
        )
        candidate = Candidate(self._x, self._check())
        shape, scale = (self._rows, len(self._x)), Scale(self._unit, np.array([self._unit], np.intc))
        facts = RunFacts("kaczmarz", shape, self._counter.reading(), warnings=(estimate, *doubts), estimated=True)
        return result_of(candidate, status, f"{message} {estimate}", scale, partial(presented, self._is_vector), facts)

    def _doubts(self) -> list[str]:
        """A warning if the rows so far have not determined x."""
        if self._probe is None:
            return []
        zero = np.flatnonzero(~self._used)
        cause = f"column {zero[0]} has been zero in every row" if len(zero) else "they are few, or nearly collinear"
        return [f"The rows so far do not determine x, as {cause}. Later rows could change x."]

    def _goals(self, block: Block, rhs_squares: Array, exponent: int) -> Array:
        """The squared residuals that satisfy this batch, by the acceptance test for an iteration."""
        assert self._x is not None
        dense = isinstance(block.rows, np.ndarray)
        column_squares = squared_norms(block.rows) if dense else row_squares(block.rows.T.tocsr())
        self._used |= column_squares > 0
        sums = ColumnSums.of(column_squares, Objective(), shifted(self._x, exponent - self._unit), None)
        rhs = np.sqrt(rhs_squares)
        tol, check = self._options.tol, Check(rhs, rhs, sums)
        acceptance = Acceptance(tol, Objective(), (block.size, block.width))
        goal = np.minimum(tol * rhs, _OFFSET_SLACK * acceptance.residual_goal(check))
        return np.asarray(np.maximum(goal, acceptance.floor(check, trusted=False)) ** 2)

    def _advance_probe(self, block: Block) -> None:
        if self._probe is not None:
            self._probe = self._probe.astype(block.rows.dtype, copy=False)
            self._step(block, self._probe, -(block.rows @ self._probe), RandomCyclic())
            if np.linalg.norm(self._probe) <= GONE:
                self._probe = None

    def _step(self, block: Block, x: Array, residual: Array, selector: Selector) -> Stay:
        """A stay on the batch, taken on the residual scaled to about 1, so that its squares stay in range."""
        exponent = math.frexp(abs(residual).max())[1]
        correction = Correction(block, shifted(residual.copy(), -exponent))
        if isinstance(selector, Custom):
            selector = replace(selector, position=lambda c: x + shifted(c.delta, exponent))
        report, _ = stay(0, correction, selector, None, self._rng, self._method.fraction, 0.0)
        x += shifted(correction.delta, exponent)
        initial, final = (math.ldexp(norm, exponent) for norm in (report.initial_residual, report.residual))
        return replace(report, initial_residual=initial, residual=final)

    def _load(self, rows: Any, rhs: Any) -> tuple[Block, Array, int]:
        """The batch's equations, checked and divided by 2^exponent, which leaves their solutions alone."""
        with open_problem(rows, rhs, None, OpenOptions()) as problem:
            reader, shape = (
                GroupReader(problem.matrix, problem.rhs),
                (problem.matrix.shape[1], problem.rhs.matrix.shape[1]),
            )
            group = reader.whole(self._counter)
            scale = Magnitudes(reader.measure(group)).scale
            apply_scale(group, replace(scale, rhs=np.full_like(scale.rhs, scale.matrix)))
            values = problem.rhs.presented(group.rhs)
        if self._x is None:
            start = self._options.x0
            self._x = np.zeros(shape) if start is None else read_start(open_matrix(start), *shape).copy()
            self._is_vector, self._used = problem.is_vector, np.zeros(shape[0], bool)
            self._probe = random_values(shape[0], self._options.seed)
        if self._x.shape != shape:
            raise InputError(
                f"It has {shape[0]} columns and {shape[1]} right-hand sides, "
                f"but the first had {len(self._x)} and {self._x.shape[1]}."
            )
        self._x = self._x.astype(np.result_type(self._x, values), copy=False)
        block = Block(group.rows.astype(self._x.dtype, copy=False), spare=group.rows.shape[0] * shape[0] * 8)
        return block, values.astype(self._x.dtype, copy=False), scale.matrix

    def _judge_stretch(self, squares: Array, block: Block) -> None:
        """Add a batch that x failed to the present stretch. The monitor judges each full stretch as one round."""
        self._stretch, self._stretch_rows = self._stretch + squares, self._stretch_rows + block.size
        if self._stretch_rows >= max(_STRETCH * block.width, _LEAST_STRETCH):
            misfit, size = self._stretch[:2].sum(axis=1)
            if misfit and size:
                self._monitor.arrive(0, misfit / size, self._options.tol**2, 1.0, 1)
                self._monitor.end_round(0.0, unlimited=False, free=True)
            self._stretch, self._stretch_rows = np.zeros_like(squares), 0

    def _check(self) -> Check:
        """The norms of r and b on the last batches."""
        return Check.of_norms(*np.sqrt(self._last[:2]))


def _long_wait(n_cols: int) -> int:
    """The number of satisfied rows in a row after which the stream is taken to have nothing new to show."""
    return _STRETCH * max(_STRETCH * n_cols, _LEAST_STRETCH)
