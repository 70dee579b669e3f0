"""Row and column action over groups: the scheduler pages one in, and the selector works on it for a stay.

Both actions project an iterate (v, y) onto equations M·v + λy = t. Row action has M = A, v = x and t = b.
Column action has M = Aᵀ, v = conj(Ax − b), y = conj(x) and t = 0. Only that differs between them.

A stay begun with residual r moves v by δ = Mᴴy, and for a consistent system the error's component along δ is
known exactly: it is yᴴr. So the move is made orthogonal to the last ones, to which the error is orthogonal
already, and taken at the best length. That costs no read, and is still an action, with a general w.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import EPSILON, ROUNDING, Check
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.probe import DEFICIENT, GONE, budgeted, last_pass
from oocsolve.linalg.system import System
from oocsolve.methods.actions.action import CHEAP_DIRECTIONS, DIRECTIONS_SHARE, PROBE_SHARE, Action
from oocsolve.methods.actions.monitor import LONGEST_WINDOW, RoundOutcome
from oocsolve.methods.actions.stay import stay
from oocsolve.methods.actions.track import PROBE_VECTORS, Misfit, Probe, Track
from oocsolve.methods.base import Estimate, Run, Solver
from oocsolve.paging.reader import Group
from oocsolve.paging.schedule import Schedule
from oocsolve.paging.threads import blas_threads
from oocsolve.result import Stay
from oocsolve.selection import selector_for
from oocsolve.selection.block import Block, Correction
from oocsolve.selection.cyclic import RandomCyclic
from oocsolve.selection.rule import Custom

# A move with less than this share of its length outside the remembered ones would magnify their errors too much.
_COLLAPSED = 1e-6
# The rounding error of one step may be this share of the tolerance, or this much whatever the tolerance.
_DRIFT = 1e-3
_LEAST_DRIFT = 1e-13
# After this many failed verifications, each of which costs a pass, the method gives up.
_MOST_REJECTIONS = 5
# A group has resisted a stay if more than this share of its residual is left, and more than `fraction`.
_RESISTANT = 0.7
# When x is in doubt, the new target puts its error this many times below the aim, since each try costs a pass to
# verify.
_IMPROVEMENT = 100
# The column number that stands for the probe, where the columns of b count from 0.
_PROBE = -1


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
            state = ActionState(Schedule.start(options.schedule, count, system.options.seed), tracks)
        self.state = state
        self._selector = selector_for(options.rule)
        self._block: Block | None = None

    @abstractmethod
    def x_of(self, iterate: Array) -> Array:
        """The x that an iterate stands for."""

    @abstractmethod
    def assess(self, block: Block, group: Group, column: int, residual: Array) -> Misfit:
        """Judge the residual of a column of b on arrival at a group."""

    @abstractmethod
    def relative_residual(self) -> float:
        """An estimate of ‖r‖/‖b‖, for the history."""

    @abstractmethod
    def first_probe(self) -> Steps[Array]:
        """The probe's first iterate."""

    @abstractmethod
    def assess_probe(self, block: Block, probe: Probe, residual: Array) -> Misfit:
        """Judge the probe's residual on arrival at a group, and add to `probe.misfit`."""

    def probe_rhs(self, block: Block, group: Group) -> Array:
        """The probe's right-hand side t for this group."""
        return np.zeros(block.size, self.system.dtype)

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

    def run(self) -> Run:
        state, system = self.state, self.system
        if not state.probed:
            yield from self._add_probe()
        # The other cores read; a BLAS thread that waits for them would only spin.
        with blas_threads(1), system.stream(state.schedule.order()) as groups:
            while (live := [j for j, track in enumerate(state.tracks) if track.is_live]) or self._awaits_probe():
                group = next(groups)
                if self._block is None or len(self.groups) > 1 or not system.resident_groups:
                    self._block = None  # Its Gram matrix goes before the next one comes.
                    self._block = Block(
                        group.rows, self.system.objective.ridge, start=group.start, spare=self._gram_bytes()
                    )
                stays = [self._stay(self._block, group, column) for column in live]
                probing = [self._stay(self._block, group, _PROBE)] if state.probe else []
                state.stays += 1
                state.schedule.finish(math.hypot(*(stay.residual for stay in stays or probing)))
                if state.stays % len(self.groups) == 0:
                    for column in live + [_PROBE] * len(probing):
                        self._end_round(self._track(column))
                if state.probe:
                    self._judge_probe(state.probe)
                yield Estimate(self.relative_residual(), 1 / len(self.groups), self._forecast(live), *stays[:1])
        self._block = state.probe = None
        return self._candidate()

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
        return suits and self._probe_bytes(length, self.options.directions or 0) <= self._spare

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
        if state.probe is None or any(track.monitor.stalled for track in state.tracks):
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
        return self.state.probe.track if column == _PROBE and self.state.probe else self.state.tracks[column]

    def _stay(self, block: Block, group: Group, column: int) -> Stay:
        """Make one stay on the group for a column of b, or for the probe, and move its iterate."""
        state, ridge, track = self.state, self.system.objective.ridge, self._track(column)
        monitor, probe = track.monitor, state.probe if column == _PROBE else None
        place = slice(self.unknowns + group.start, self.unknowns + group.stop)
        product = block.arrive(track.iterate[: self.unknowns])
        if probe:
            rhs = self.probe_rhs(block, group)
        else:
            rhs = group.rhs[:, column] if group.rhs.size else np.zeros(block.size, self.system.dtype)
        residual = rhs - product
        if ridge:
            residual -= ridge * track.iterate[place]
        misfit = self.assess_probe(block, probe, residual) if probe else self.assess(block, group, column, residual)
        goal = misfit.goal if track.target is None else track.target**2 * block.size / self.equations
        monitor.arrive(group.index, misfit.squares, goal, misfit.size, len(self.groups) if probe else self._window())
        if not monitor.plain and self._is_runaway(track, block, residual, rhs):
            track.restore()
            monitor.distrust_directions()
            return self._stay(block, group, column)

        # A user's rule sees only the user's problem, and the probe is not worth the cost of a greedy one.
        correction, selector = Correction(block, residual), RandomCyclic() if probe else self._selector
        if isinstance(selector, Custom):
            selector = replace(selector, position=lambda c: self.x_of(track.iterate + self._move(c, place)))
        rng = np.random.default_rng([self.system.options.seed, state.stays, self.system.n_rhs if probe else column])
        floor = ROUNDING / 4 * float(np.linalg.norm(rhs))
        report, zeta = stay(group.index, correction, selector, track.zeta, rng, self.options.fraction, floor)
        track.zeta = zeta if len(self.groups) == 1 else None
        # With rows to spare, a consistent group yields quickly. One that does not is the first sign of noise.
        resisted = report.residual > max(self.options.fraction, _RESISTANT) * report.initial_residual
        if resisted and report.sweeps and len(block.active) >= 2 * block.width and not (monitor.plain or ridge):
            monitor.distrust_directions()
        if correction.steps:
            self._take(track, self._move(correction, place), np.vdot(correction.y, residual))
        return report

    def _move(self, correction: Correction, place: slice) -> Array:
        """The correction, laid out like the iterate."""
        length = len(self.state.tracks[0].iterate)
        if length == self.unknowns:
            return correction.delta
        move = np.zeros(length, self.system.dtype)
        move[: self.unknowns], move[place] = correction.delta, correction.y
        return move

    def _take(self, track: Track, move: Array, along_error: Any) -> None:
        """Apply a move to the iterate.

        Where it is safe, the move is first made orthogonal to the remembered ones, and given the best length.
        `along_error` is the inner product of the move with the error.
        """
        if not track.monitor.plain:
            q = move.copy()
            before, after, noise = track.directions.remove_from(q, self._metric)
            if after > _COLLAPSED * before:
                step, size = along_error / after, math.sqrt(self.square(track.iterate))
                # Rounding errors that leave the row space are never corrected, and no residual shows them.
                tolerated = max(_DRIFT * self.system.acceptance.tol, _LEAST_DRIFT) * (size + abs(step))
                if EPSILON * abs(step * noise / after) <= tolerated:
                    q /= after
                    track.directions.push(q, noise / after)
                    q *= step
                    track.iterate += q
                    track.monitor.round_energy += abs(step) ** 2
                    return
        track.directions.clear()
        track.iterate += move
        track.monitor.round_energy += self.square(move)

    def square(self, vector: Array) -> float:
        """The squared length of (v, √λy), for a vector that is laid out like an iterate."""
        return float(np.vdot(vector, self._metric(vector)).real)

    def _metric(self, vector: Array) -> Array:
        """Multiply the y part by λ, so that inner products are those of (v, √λy)."""
        if len(vector) == self.unknowns:
            return vector
        return np.concatenate([vector[: self.unknowns], self.system.objective.ridge * vector[self.unknowns :]])

    def _is_runaway(self, track: Track, block: Block, residual: Array, rhs: Array) -> bool:
        if not len(block.active):
            return False
        distance, start = (np.mean(abs(r[block.active]) ** 2 / block.squares[block.active]) for r in (residual, rhs))
        known = track.best[: self.unknowns]
        return track.monitor.is_runaway(
            float(distance), max(float(start), float(np.vdot(known, known).real) / len(known))
        )

    def _end_round(self, track: Track) -> None:
        """Have the monitor judge the round, and then keep or restore the best iterate."""
        if track.monitor.done:
            return
        outcome = track.monitor.end_round(
            self.square(track.iterate - track.best),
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
        """The spare memory for a group's Gram matrix, or 0 if the rule has no use for one or it does not fit."""
        needed = self.groups.most_rows**2 * self.system.dtype.itemsize
        usable = self._selector.tracks_residual and not self.system.sparse and needed <= self.system.spare
        return needed if usable else 0
