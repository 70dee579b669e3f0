"""Row and column action over groups: the scheduler pages one in, and the selector works on it for a stay.

Both actions project an iterate (v, y) onto equations M·v + λy = t. Row action has M = A, v = x and t = b.
Column action has M = Aᵀ, v = conj(Ax − b), y = conj(x) and t = 0. Only that differs between them.

A stay begun with residual r moves v by δ = Mᴴy, and for a consistent system the error's component along δ is
known exactly: it is yᴴr. So the move is made orthogonal to the last ones, to which the error is orthogonal
already, and taken at the best length. That costs no read, and is still an action, with a general w.
"""

from __future__ import annotations

import math
import numbers
from abc import abstractmethod
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.errors import InputError
from oocsolve.methods.base import Candidate, Dimensions, Estimate, Method, Run, Solver
from oocsolve.methods.criteria import EPSILON, ROUNDING, Check
from oocsolve.methods.directions import Directions
from oocsolve.methods.stay import stay
from oocsolve.methods.system import System
from oocsolve.methods.watch import LONGEST_WINDOW, Verdict, Watch
from oocsolve.paging.budget import Demand
from oocsolve.paging.schedule import SCHEDULES, Schedule
from oocsolve.paging.source import Group
from oocsolve.paging.threads import blas_threads
from oocsolve.result import Stay
from oocsolve.saveable import saveable
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.rule import Custom, Rule, Selector, check_count
from oocsolve.storage.base import Array

# A move that lies this nearly within the remembered ones would magnify their errors beyond use.
_COLLAPSED = 1e-6
# The rounding error of one step may be this share of the tolerance, or this much whatever the tolerance.
_DRIFT = 1e-3
_LEAST_DRIFT = 1e-13
# Directions may hold this share of a group's numbers, since more gain few passes and slow every stay; or this
# many, which cost a millisecond a stay.
_DIRECTIONS_SHARE = 8
_CHEAP_DIRECTIONS = 1 << 20
# A stay on a larger group would delay signals and checkpoints, and gains nothing.
_LARGEST_GROUP = 256_000_000
_MOST_REJECTIONS = 5
_RESISTANT = 0.7


@dataclass(frozen=True)
class Action(Method):
    """The options that row and column action share."""

    fraction: float = 0.5
    """Leave a group when its residual is this share of what it was on arrival."""
    rule: str | Selector | Rule = "random_cyclic"
    """How rows are chosen within the resident group."""
    schedule: str = "cyclic"
    """The order of the groups: "cyclic", "shuffled", or "greedy" for the largest residual last seen."""
    directions: int | None = None
    """How many moves to remember. None takes what the budget and the arithmetic afford; 0 is plain."""

    paging_in_state = ("groups",)

    def __post_init__(self) -> None:
        if not (isinstance(self.fraction, numbers.Real) and 0 < self.fraction <= 1):
            raise InputError(f"fraction must be above 0 and at most 1, not {self.fraction!r}.")
        if not isinstance(self.schedule, str) or self.schedule not in SCHEDULES:
            raise InputError(f"{self.schedule!r} is not a schedule. Give one of {', '.join(SCHEDULES)}.")
        if self.directions not in (None, 0):
            check_count(self.directions, "directions")
        selector_for(self.rule)

    def _demand(self, problem: Dimensions, equations: int, width: int, length: int) -> Demand:
        """For M of this shape, and an iterate (v, y) of this length."""
        selector, vector = selector_for(self.rule), length * problem.itemsize
        group_bytes = min(problem.memory // 4, _LARGEST_GROUP)
        useful = max(group_bytes // _DIRECTIONS_SHARE, _CHEAP_DIRECTIONS * problem.itemsize) // vector
        asked = min(self.directions or 0, equations, length)
        wanted = min(useful, equations, length) * problem.columns * vector if self.directions is None else 0
        gram = min(equations, 20_000) ** 2 * problem.itemsize * (selector.tracks_residual and not problem.sparse)
        own = (3 + asked) * problem.columns * vector + 4 * vector
        return Demand(
            fixed=own + selector.workspace(equations, width, problem.itemsize) + (2 + problem.guess) * problem.vector,
            per_lane=2 * width * (problem.columns + 1) * problem.itemsize,
            per_row=problem.per_row + 12 * problem.itemsize,
            group_bytes=group_bytes,
            group_copies=selector.group_copies + 2 * (selector.tracks_residual and problem.sparse),
            most_rows=selector.most_rows,
            wanted=wanted + gram,
            sequential=True,
        )


@saveable("Track")
@dataclass(eq=False)
class Track:
    """One right-hand side's iterate, v followed by y, and what guards it."""

    iterate: Array
    best: Array
    round_start: Array
    directions: Directions
    watch: Watch
    zeta: Any = None
    """The rule's state, which outlasts a stay only if there is no other group."""


@saveable("ActionState")
@dataclass(eq=False)
class ActionState:
    schedule: Schedule
    tracks: list[Track]
    stays: int = 0
    rejections: int = 0


class Projector(Solver):
    """The loop over stays. A subclass says what M, v, y and t are."""

    state: ActionState
    advice: str
    """What to try when the run stalls."""

    def __init__(self, system: System, options: Action, state: ActionState | None) -> None:
        self.system, self.options = system, options
        self.groups = system.pager.groups
        self.equations, self.width = system.pager.source.matrix.shape
        self.state = state or ActionState(Schedule.start(options.schedule, len(self.groups), system.seed), [])
        self._selector = selector_for(options.rule)
        self._block: Block | None = None

    @abstractmethod
    def x_of(self, iterate: Array) -> Array:
        """The x that an iterate stands for."""

    @abstractmethod
    def assess(self, block: Block, group: Group, column: int, residual: Array) -> tuple[float, float, float]:
        """The group's squared misfit on arrival, its goal, and the size that it is measured against."""

    @abstractmethod
    def relative_residual(self) -> float:
        """An estimate, for the history."""

    def begin(self, iterates: Array) -> None:
        """Start from these iterates, one in each column."""
        length, count = iterates.shape
        capacity = self.options.directions
        if capacity is None:
            useful = max(self.groups.most_entries // _DIRECTIONS_SHARE, _CHEAP_DIRECTIONS) // length
            capacity = min(useful, (self.system.spare - self._gram_bytes()) // iterates.nbytes)
        capacity = min(capacity, self.equations, length)
        for j in range(count):
            iterate, watch = iterates[:, j].copy(), Watch.start(len(self.groups), directions=capacity > 0)
            directions = Directions.empty(capacity, length, iterate.dtype)
            self.state.tracks.append(Track(iterate, iterate.copy(), iterate.copy(), directions, watch))

    def best(self) -> Array:
        if not self.state.tracks:
            return self.system.first_x()
        return np.column_stack([self.x_of(self._best_iterate(track)) for track in self.state.tracks])

    def reject(self, check: Check) -> None:
        self.state.rejections += 1
        for track, met in zip(self.state.tracks, self.system.criteria.met(check, trusted=False), strict=True):
            if not met:
                track.watch.tighten()

    def run(self) -> Run:
        state, pager = self.state, self.system.pager
        # The other cores read; a BLAS thread that waits for them would only spin.
        with blas_threads(1), closing(pager.stream(state.schedule.order())) as groups:
            while live := [j for j, t in enumerate(state.tracks) if not (t.watch.done or t.watch.stalled)]:
                group = next(groups)
                if self._block is None or len(self.groups) > 1 or not pager.paging.resident:
                    self._block = None  # Its Gram matrix goes before the next one comes.
                    self._block = Block(group.rows, self.system.ridge, start=group.start, spare=self._gram_bytes())
                stays = [self._stay(self._block, group, column) for column in live]
                state.stays += 1
                state.schedule.finish(math.hypot(*(stay.residual for stay in stays)))
                pager.meter.work += 1 / len(self.groups)
                if state.stays % len(self.groups) == 0:
                    for column in live:
                        self._end_round(state.tracks[column])
                forecasts = [state.tracks[column].watch.forecast for column in live]
                left = None if None in forecasts else max(f for f in forecasts if f is not None)
                yield Estimate(self.relative_residual(), 1 / len(self.groups), left, stays[0])
        self._block = None
        return self._candidate()

    def _candidate(self) -> Candidate:
        reason = next((track.watch.stalled for track in self.state.tracks if track.watch.stalled), "")
        if not reason and self.state.rejections >= _MOST_REJECTIONS:
            reason = "x keeps failing verification"
        return replace(self.so_far(), giving_up=reason and f"{reason}. {self.advice}")

    def _stay(self, block: Block, group: Group, column: int) -> Stay:
        state, ridge = self.state, self.system.ridge
        track, watch = state.tracks[column], state.tracks[column].watch
        place = slice(self.width + group.start, self.width + group.stop)
        rhs = group.rhs[:, column] if group.rhs.size else np.zeros(block.size, self.system.dtype)
        residual = rhs - block.arrive(track.iterate[: self.width])
        if ridge:
            residual -= ridge * track.iterate[place]
        misfit, goal, size = self.assess(block, group, column, residual)
        watch.arrive(group.index, misfit, goal, size, self._window())
        if not watch.plain and self._is_runaway(track, block, residual, rhs):
            self._restore(track)
            watch.distrust_directions()
            return self._stay(block, group, column)

        correction, selector = Correction(block, residual), self._selector
        if isinstance(selector, Custom):
            selector = replace(selector, position=lambda c: self.x_of(track.iterate + self._move(c, place)))
        rng = np.random.default_rng([self.system.seed, state.stays, column])
        floor = ROUNDING / 4 * float(np.linalg.norm(rhs))
        report, zeta = stay(group.index, correction, selector, track.zeta, rng, self.options.fraction, floor)
        track.zeta = zeta if len(self.groups) == 1 else None
        # With rows to spare, a consistent group yields quickly. One that does not is the first sign of noise.
        resisted = report.residual > max(self.options.fraction, _RESISTANT) * report.initial_residual
        if resisted and report.sweeps and len(block.active) >= 2 * block.width and not (watch.plain or ridge):
            watch.distrust_directions()
        if correction.steps:
            self._take(track, self._move(correction, place), np.vdot(correction.y, residual))
        return report

    def _move(self, correction: Correction, place: slice) -> Array:
        """The correction, laid out like the iterate."""
        length = len(self.state.tracks[0].iterate)
        if length == self.width:
            return correction.delta
        move = np.zeros(length, self.system.dtype)
        move[: self.width], move[place] = correction.delta, correction.y
        return move

    def _take(self, track: Track, move: Array, along_error: Any) -> None:
        if not track.watch.plain:
            q = move.copy()
            before, after, noise = track.directions.remove_from(q, self._metric)
            if after > _COLLAPSED * before:
                step, size = along_error / after, math.sqrt(self._square(track.iterate))
                # Rounding errors that leave the row space are never corrected, and no residual shows them.
                tolerated = max(_DRIFT * self.system.criteria.tol, _LEAST_DRIFT) * (size + abs(step))
                if EPSILON * abs(step * noise / after) <= tolerated:
                    q /= after
                    track.directions.push(q, noise / after)
                    q *= step
                    track.iterate += q
                    track.watch.round_energy += abs(step) ** 2
                    return
        track.directions.clear()
        track.iterate += move
        track.watch.round_energy += self._square(move)

    def _square(self, vector: Array) -> float:
        return float(np.vdot(vector, self._metric(vector)).real)

    def _metric(self, vector: Array) -> Array:
        """Lengths are those of (v, √λy)."""
        if len(vector) == self.width:
            return vector
        return np.concatenate([vector[: self.width], self.system.ridge * vector[self.width :]])

    def _is_runaway(self, track: Track, block: Block, residual: Array, rhs: Array) -> bool:
        if not len(block.active):
            return False
        distance, start = (np.mean(abs(r[block.active]) ** 2 / block.squares[block.active]) for r in (residual, rhs))
        known = track.best[: self.width]
        return track.watch.is_runaway(
            float(distance), max(float(start), float(np.vdot(known, known).real) / len(known))
        )

    def _end_round(self, track: Track) -> None:
        if track.watch.done:
            return
        verdict = track.watch.end_round(
            self._square(track.iterate - track.best),
            unlimited=self.system.unlimited,
            free=self.system.pager.paging.all_resident,
        )
        if verdict is Verdict.BEST:
            track.best[:] = track.round_start
        elif verdict is Verdict.RESTORE:
            self._restore(track)
        track.round_start[:] = track.iterate

    def _restore(self, track: Track) -> None:
        track.iterate[:] = track.round_start[:] = track.best
        track.directions.clear()

    def _best_iterate(self, track: Track) -> Array:
        """The present one, unless there are signs that it has got worse."""
        watch = track.watch
        level = watch.misfits.sum()
        falling = not watch.lowest or (level <= watch.lowest[-1] and not watch.stalled)
        return track.iterate if watch.done or (falling and np.isfinite(level)) else track.best

    def _window(self) -> int:
        """How many satisfied arrivals in a row call for verification."""
        count = len(self.groups)
        if self.state.rejections:
            return count
        telling = -(-2 * self.width * count // self.equations)
        return min(count, max(2, min(telling, count // 4, LONGEST_WINDOW)))

    def _gram_bytes(self) -> int:
        needed = self.groups.most_rows**2 * self.system.dtype.itemsize
        usable = self._selector.tracks_residual and not self.system.sparse and needed <= self.system.spare
        return needed if usable else 0
