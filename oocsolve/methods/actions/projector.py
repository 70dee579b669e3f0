"""Row and column action over groups: the scheduler pages one in, and the selector works on it for a stay.

Both actions project an iterate (v, y) onto equations M·v + λy = t. Row action has M = A, v = x and t = b.
Column action has M = Aᵀ, v = conj(Ax − b), y = conj(x) and t = 0. Only that differs between them.

The groups come in waves. Each worker visits one group of the wave from the same iterates (`visit`), and their moves
are then folded in, in the order of the wave (`fold`). With one worker, a wave is one stay.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.probe import DEFICIENT, GONE, budgeted, last_pass
from oocsolve.linalg.system import System
from oocsolve.methods.actions.action import CHEAP_DIRECTIONS, DIRECTIONS_SHARE, PROBE_SHARE, WAVE_SHARE, Action
from oocsolve.methods.actions.fold import Space
from oocsolve.methods.actions.monitor import LONGEST_WINDOW, RoundOutcome
from oocsolve.methods.actions.track import PROBE_VECTORS, Misfit, Probe, Track
from oocsolve.methods.actions.visit import PROBE, Move, Visit, Visitor
from oocsolve.methods.base import Estimate, Run, Solver
from oocsolve.paging.schedule import Schedule
from oocsolve.paging.threads import blas_threads
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.rule import Custom

# After this many failed verifications, each of which costs a pass, the method gives up.
_MOST_REJECTIONS = 5
# A group has resisted a stay if more than this share of its residual is left, and more than `fraction`.
_RESISTANT = 0.7
# When x is in doubt, the new target puts its error this many times below the aim, since each try costs a pass to
# verify.
_IMPROVEMENT = 100


@saveable("ActionState")
@dataclass(eq=False)
class ActionState:
    """The order of the groups, the iterates, and what the probe has found."""

    schedule: Schedule
    tracks: list[Track]
    stays: int = 0
    rejections: int = 0
    probed: bool = False
    """The probe has been started, or there is to be none."""
    probe: Probe | None = None
    deviations: Array | None = None
    """What the probe has found: the error in each entry of x that a residual of norm 1 can hide."""
    deficient: bool = False


class Projector(Solver):
    """The solver that loops over stays, for both actions. A subclass says what M, v, y and t are."""

    state: ActionState
    advice: str
    """What to try when the run stalls."""

    def __init__(self, system: System, options: Action, state: ActionState | None, shape: tuple[int, int]) -> None:
        """`shape` is that of M: its equations, and its unknowns, which are the entries of v."""
        self.system, self.options = system, options
        self.groups = system.groups
        self.equations, self.unknowns = shape
        if state is None or len(state.schedule.round) != len(self.groups):
            # The iterates hold good under any grouping of the rows. What was learnt of each group does not.
            count, saved = len(self.groups), state.tracks if state else []
            tracks = [Track.start(track.iterate, count, track.directions.capacity) for track in saved]
            state = ActionState(self._new_schedule(), tracks)
        self.state = state
        self._selector = selector_for(options.rule)
        self.space = Space(self.unknowns, system.objective.ridge, system.acceptance.tol)
        self._width = max(1, min(system.executor.widest_wave, int(WAVE_SHARE * min(shape) / self.groups.most_rows)))

    @abstractmethod
    def x_of(self, iterate: Array) -> Array:
        """The x that an iterate stands for."""

    @abstractmethod
    def assess(self, visit: Visit, column: int, move: Move) -> Misfit:
        """Judge the residual of a column of b on arrival at a group."""

    @abstractmethod
    def relative_residual(self) -> float:
        """An estimate of ‖r‖/‖b‖, for the history."""

    @abstractmethod
    def first_probe(self) -> Steps[Array]:
        """The probe's first iterate."""

    @abstractmethod
    def assess_probe(self, visit: Visit, probe: Probe, residual: Array) -> Misfit:
        """Judge the probe's residual on arrival at a group, and add to `probe.misfit`."""

    @property
    def random_probe(self) -> bool:
        """Whether the probe's right-hand side t is random, and not zero."""
        return False

    def level(self, check: Check, column: int) -> float:
        """The norm of the misfits that `assess` finds for the x of this check, over all groups."""
        return math.sqrt(self.state.tracks[column].monitor.misfits.sum())

    def begin(self, iterates: Array) -> None:
        """Start from these iterates, one in each column."""
        capacity = self._capacity(len(iterates))
        self.state.tracks += [Track.start(iterate.copy(), len(self.groups), capacity) for iterate in iterates.T]

    def best(self) -> Array:
        if not self.state.tracks:
            return self.system.first_x()
        return np.column_stack([self.x_of(track.best_iterate()) for track in self.state.tracks])

    def so_far(self) -> Candidate:
        return Candidate(self.best(), warnings=(DEFICIENT,) * self.state.deficient)

    def reject(self, check: Check) -> None:
        self.state.rejections += 1
        for track, met in zip(self.state.tracks, self.system.acceptance.met(check, trusted=False), strict=True):
            if not met:
                track.monitor.tighten()

    def improve(self, check: Check) -> bool:
        state, acceptance = self.state, self.system.acceptance
        errors = acceptance.error(check, self.sensitivity())
        if not np.isfinite(errors).all():
            return not state.probed
        for column in np.flatnonzero(errors > acceptance.aim).tolist():
            fall = _IMPROVEMENT * errors[column] / acceptance.aim
            state.tracks[column].aim_at(self.level(check, column) / fall)
        return True

    def for_next_round(self) -> ActionState | None:
        if (probe := self.state.probe) is None:
            return None
        return ActionState(self._new_schedule(), [], probed=True, probe=replace(probe, needed=None))

    def run(self) -> Run:
        state, system = self.state, self.system
        if not state.probed:
            yield from self._add_probe()
        kept: dict[int, Block] | None = {} if len(self.groups) == 1 and system.resident_groups else None
        # The other cores read, or visit other groups; a BLAS thread that waits for them would only spin.
        with blas_threads(1), system.waves(state.schedule.order(), self._widths()) as waves:
            while (live := [j for j, track in enumerate(state.tracks) if track.is_live]) or self._awaits_probe():
                visitor = self._visitor(live + [PROBE] * bool(state.probe), kept)
                visits = yield from next(waves)(visitor)
                self._fold(visitor, visits)
                stay = visits[0].moves[0].report if live else None
                del visitor, visits
                yield Estimate(self.relative_residual(), self._width / len(self.groups), self._forecast(live), stay)
        state.probe = None if system.awaits_probe else state.probe
        return self._candidate()

    def _new_schedule(self) -> Schedule:
        return Schedule.start(self.options.schedule, self.system.executor.interleaved(), self.system.options.seed)

    def _widths(self) -> Iterator[int]:
        """The number of groups in each next wave. No wave runs past the end of a round."""
        while True:
            yield min(self._width, len(self.groups) - self.state.stays % len(self.groups))

    def _visitor(self, columns: list[int], kept: dict[int, Block] | None) -> Visitor:
        tracks, system, ridge = [self._track(column) for column in columns], self.system, self.space.ridge
        return Visitor(
            columns,
            np.array([track.iterate[: self.unknowns] for track in tracks]),
            [track.iterate[self.unknowns :] if ridge else track.iterate[:0] for track in tracks],
            [track.zeta for track in tracks],
            self._selector,
            self.options.fraction,
            ridge,
            system.options.seed,
            self.state.stays,
            system.n_rhs,
            self.random_probe,
            self._gram_bytes() // self._width,
            self._position if isinstance(self._selector, Custom) else None,
            kept,
        )

    def _position(self, column: int, rows: slice, correction: Correction) -> Array:
        iterate = self._track(column).iterate
        return self.x_of(iterate + self.space.laid_out(correction.delta, correction.y, rows, len(iterate)))

    def _fold(self, visitor: Visitor, visits: list[Visit]) -> None:
        """Take in a wave's visits in turn. An iterate that is finished or restored has no use for its later moves."""
        state, count, following = self.state, len(self.groups), dict(enumerate(visitor.columns))
        for place, visit in enumerate(visits):
            for j, column in list(following.items()):
                is_taken = self._take(visit, column, visit.moves[j], visitor.v[j] if place else None)
                if not (is_taken and self._track(column).is_live):
                    del following[j]
            state.stays += 1
            of_b = [move for move, column in zip(visit.moves, visitor.columns, strict=True) if column != PROBE]
            state.schedule.finish(math.hypot(*(move.report.residual for move in of_b or visit.moves)))
            if state.stays % count == 0:
                for column in visitor.columns:
                    if column != PROBE or state.probe:
                        self._end_round(self._track(column))
            if state.probe:
                self._judge_probe(state.probe)
            following = {j: column for j, column in following.items() if column != PROBE or state.probe}

    def _forecast(self, live: list[int]) -> float | None:
        """The passes still needed by the slowest of the `live` columns of b, or by the probe if only that is left."""
        state = self.state
        if not live and state.probe and state.probe.needed is not None:
            return (state.stays - state.probe.needed) / len(self.groups)  # The longer it has taken, the longer it will.
        forecasts = [state.tracks[column].monitor.forecast for column in live]
        return None if None in forecasts else max((f for f in forecasts if f is not None), default=None)

    def _candidate(self) -> Candidate:
        reason = next((track.monitor.stalled for track in self.state.tracks if track.monitor.stalled), "")
        if not reason and self.state.rejections >= _MOST_REJECTIONS:
            reason = "x keeps failing verification"
        return replace(self.so_far(), giving_up=reason and f"{reason}. {self.advice}")

    def _has_probe(self, length: int) -> bool:
        """Whether iterates of this length get a probe."""
        suits = self.options.takes_probe(self.system.shape, self.system.objective)
        return suits and self.system.probes and self._probe_bytes(length, self.options.directions or 0) <= self._spare

    def _probe_bytes(self, length: int, directions: float) -> int:
        """The spare memory that a probe takes with this many directions."""
        return budgeted(int((PROBE_VECTORS + directions) * length * self.system.dtype.itemsize))

    @property
    def _spare(self) -> int:
        return self.system.spare - self._gram_bytes()

    def _capacity(self, length: int) -> int:
        """How many directions each column of b remembers."""
        capacity, n_rhs, vector = self.options.directions, self.system.n_rhs, length * self.system.dtype.itemsize
        if capacity is None:
            useful = max(self.groups.most_entries // DIRECTIONS_SHARE, CHEAP_DIRECTIONS) // length
            capacity = min(useful, self._spare // (n_rhs * vector), self.equations, length)
            if self._has_probe(length) and self._probe_bytes(length, PROBE_SHARE * capacity):
                room = max(self._spare - self._probe_bytes(length, 0), 0) // vector
                capacity = min(capacity, int(room / (n_rhs + PROBE_SHARE)))
        return min(capacity, self.equations, length)

    def _add_probe(self) -> Steps[None]:
        state, length = self.state, len(self.state.tracks[0].iterate)
        if self._has_probe(length):
            capacity = self._capacity(length)
            for track in state.tracks:  # A checkpoint of the first release has left no room for the probe.
                track.limit_directions(capacity)
            capacity = capacity if self.options.directions else int(PROBE_SHARE * capacity)
            track = Track.start((yield from self.first_probe()), len(self.groups), capacity)
            state.probe = Probe.start(track, self.x_of(track.iterate))
        state.probed = True

    def _awaits_probe(self) -> bool:
        """Whether to carry on for the probe alone, now that b is finished."""
        state, count = self.state, len(self.groups)
        if state.probe is None or not self.system.awaits_probe or any(track.monitor.stalled for track in state.tracks):
            return False
        state.probe.needed = state.stays if state.probe.needed is None else state.probe.needed
        return state.stays / count < last_pass(state.probe.needed / count, self.system.acceptance)

    def _judge_probe(self, probe: Probe) -> None:
        """Retire the probe when it has vanished, come to rest or stalled."""
        state, monitor, z = self.state, probe.track.monitor, self.x_of(probe.track.iterate)
        wide = self.system.shape[0] < self.system.shape[1]
        gone = monitor.done if wide else bool(np.linalg.norm(z) <= GONE)
        probe.observe(z, len(self.groups), last=gone or monitor.done)
        if gone or monitor.done:
            state.deviations, state.deficient = probe.findings(len(self.groups)), not gone
        if gone or not probe.track.is_live:
            state.probe = None

    def _track(self, column: int) -> Track:
        return self.state.probe.track if column == PROBE and self.state.probe else self.state.tracks[column]

    def _take(self, visit: Visit, column: int, move: Move, v_before: Array | None) -> bool:
        """Judge the arrival of a column of b, or of the probe, and apply its move. Returns False if it had diverged."""
        track, probe, report = self._track(column), self.state.probe if column == PROBE else None, move.report
        monitor = track.monitor
        if not monitor.plain and self._is_runaway(track, visit, move):
            track.restore()
            monitor.distrust_directions()
            return False
        misfit = self.assess_probe(visit, probe, move.residual) if probe else self.assess(visit, column, move)
        goal = misfit.goal if track.target is None else track.target**2 * visit.size / self.equations
        monitor.arrive(visit.index, misfit.squares, goal, misfit.size, len(self.groups) if probe else self._window())
        track.zeta = move.zeta if len(self.groups) == 1 else None
        if report.sweeps:
            # With rows to spare, a consistent group yields quickly. One that does not is the first sign of noise.
            resisted = report.residual > max(self.options.fraction, _RESISTANT) * report.initial_residual
            if resisted and visit.active.sum() >= 2 * self.unknowns and not (monitor.plain or self.space.ridge):
                monitor.distrust_directions()
            self.space.fold(track, move, visit.rows, v_before)
        return True

    def _is_runaway(self, track: Track, visit: Visit, move: Move) -> bool:
        if not (active := visit.active).any():
            return False
        distance, start = (np.mean(abs(r[active]) ** 2 / visit.squares[active]) for r in (move.residual, move.rhs))
        known = track.best[: self.unknowns]
        return track.monitor.is_runaway(
            float(distance), max(float(start), float(np.vdot(known, known).real) / len(known))
        )

    def _end_round(self, track: Track) -> None:
        """Have the monitor judge the round, and then keep or restore the best iterate."""
        if track.monitor.done:
            return
        outcome = track.monitor.end_round(
            self.space.square(track.iterate - track.best),
            unlimited=self.system.options.max_passes is None,
            free=self.system.all_resident,
        )
        if outcome is RoundOutcome.BEST:
            track.best[:] = track.round_start
        elif outcome is RoundOutcome.RESTORE:
            track.restore()
        track.round_start[:] = track.iterate

    def _window(self) -> int:
        """How many satisfied arrivals in a row call for verification."""
        count = len(self.groups)
        if self.state.rejections:
            return count
        telling = -(-2 * self.unknowns * count // self.equations)
        return min(count, max(2, min(telling, count // 4, LONGEST_WINDOW)))

    def _gram_bytes(self) -> int:
        """The spare memory for a wave's Gram matrices, or 0 if the rule has no use for them or they do not fit."""
        needed = self._width * self.groups.most_rows**2 * self.system.dtype.itemsize
        usable = self._selector.tracks_residual and not self.system.sparse and needed <= self.system.spare
        return needed if usable else 0
