"""Every ridge by conjugate gradients on the normal equations, with the trace from random probes in the same passes.

With no penalty, one Krylov space serves all the ridges. A penalty makes each ridge's space its own, so several
ridges then iterate side by side. An x that has finished is measured in the next pass, beside the others' products.

Beside b, each recurrence solves for probes z of random signs, as zᴴA(AᴴA + λ·LᴴL)⁻¹Aᴴz estimates the trace
(Hutchinson, 1989), and for one random right-hand side, which finds the sensitivity; see `linalg/probe.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.acceptance import EPSILON, Check, Sensitivity
from oocsolve.linalg.block_products import BlockProduct, Together
from oocsolve.linalg.path import Path, Point, gcv, least_freedom
from oocsolve.linalg.products import RowProducts, RowTotal
from oocsolve.linalg.shifted_cg import ShiftedCG
from oocsolve.linalg.system import System
from oocsolve.methods.base import Estimate, Run
from oocsolve.methods.ridges.solver import DEFAULT_COUNT, PathProducts, PathSolver, balances, side_by_side
from oocsolve.paging.reader import Group

# The default ridges run from this multiple of the low `balances` to this multiple of the high ones or, with no
# penalty, to this multiple of ‖A‖_F². A few outlying columns, of the last share, do not stretch the range.
_LOWEST, _HIGHEST, _HIGHEST_PLAIN, _OUTLIERS = 1e-9, 1e7, 10, 0.05
# Default ridges are left out beyond one that is this factor from the best and from the `balances`, since a short
# column can lower the score again once the ridge lets it in.
_FAR = 10
# The score there must have risen by this share, and by as much as this many useless degrees of freedom would add.
_RISE, _RISE_DEGREES = 0.02, 10
# None is left out while an unfinished ridge already promises this share of the best score.
_PROMISING = 0.9
# The probes run until the trace that they lack is below this share of n − trace.
_TRACE_PRECISION = 1e-6
# The scaled equations count as singular once the norm of their inverse is above this.
_SINGULAR = 1e-3 / EPSILON
# Exact arithmetic ends within min(n, d) iterations. Rounding stretches that, but rarely by this factor.
_MOST_ITERATIONS = 20
# An x that fails its check is corrected at most this many times, by a new recurrence from its true gradient.
_MOST_RESTARTS = 3
# The recurrences aim for this share of the tolerance, so that the check seldom fails.
_MARGIN = 0.5
# Data is often drawn with the same small seed, so the probes have a stream of their own.
_STREAM = 0x7472616365


@saveable("PathRecurrence")
@dataclass(eq=False)
class Recurrence:
    """Conjugate gradients for the ridges at `places`, as shifts of the least of them."""

    places: list[int]
    ridge: float
    cg: ShiftedCG
    objectives: Array
    """‖b − Ax‖² + λ‖Lx‖² at the start, for each right-hand side."""


@saveable("IterativePathState")
@dataclass(eq=False)
class IterativeState:
    """The path, and the recurrences at work on it."""

    rows: int = 0
    path: Path | None = None
    squares: Array | None = None
    """The squared lengths of the columns of A."""
    penalty_squares: Array | None = None
    balanced: tuple[float, float] = (1.0, 1.0)
    """The range of the `balances`, without outliers."""
    sides: Array | None = None
    """Aᴴb, and beside it Aᴴz for each probe z."""
    rhs_squares: Array | None = None
    unstarted: list[int] = field(default_factory=list)
    recurrences: list[Recurrence] = field(default_factory=list)
    finished: list[int] = field(default_factory=list)
    """The ridges whose x awaits a pass that measures it."""
    sensitivities: dict[int, Sensitivity | None] = field(default_factory=dict)
    restarts: dict[int, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Sides(RowProducts):
    """The pass that, for x = 0, computes Aᴴb and Aᴴz. The signs in a row of z depend only on its number."""

    seed: int = 0

    def add(self, total: RowTotal, group: Group) -> None:
        probes, generator = self.x.shape[1] - group.rhs.shape[1], np.random.PCG64([_STREAM, self.seed])
        words = generator.advance(int(group.start)).random_raw(group.stop - group.start)
        bits = np.unpackbits(words.astype("<u8").view("u1").reshape(-1, 8), axis=1, count=probes)
        super().add(total, replace(group, rhs=np.hstack([group.rhs, 1.0 - 2.0 * bits])))


class IterativePath(PathSolver):
    """The solver. It has `probes` probes of the trace, and at most `at_once` ridges with vectors of their own."""

    state: IterativeState

    def __init__(self, system: System, ridges: Array | None, state: IterativeState, probes: int, at_once: int) -> None:
        super().__init__(system, ridges)
        self.state, self._probes, self._at_once = state, probes, at_once

    def run(self) -> Run:
        state = self.state
        yield from self._count_rows()
        if state.path is None:
            yield from self._begin()
            yield Estimate(None, 1)
        path = state.path
        assert path is not None
        while self._has_work(path):
            yield from self._iterate(path)
            self._start_more(path)
            if self._has_work(path):
                best = path.best
                point = None if best is None else path.points[best]
                yield Estimate(point.check.relative_residual if point else None, 1)
        state.recurrences = []
        return self._finish(path.part(self._wanted(path)), trusted=False)

    def _begin(self) -> Steps[None]:
        """Measure the right-hand sides of the normal equations and the columns of A, and start the recurrences."""
        system, state, n_rhs = self.system, self.state, self.system.n_rhs
        zeros = np.zeros((system.shape[1], n_rhs + self._probes), system.dtype)
        reduction = _Sides(zeros, system.sparse, measure_columns=True, seed=int(system.options.seed))
        total = yield from self._data.reduce(reduction)
        state.sides, state.rhs_squares = np.array(total.gradient), total.rhs_squares[:n_rhs]
        state.squares, state.penalty_squares = np.array(total.column_squares), self._penalty_squares(len(zeros))
        del zeros, reduction, total
        ridges = self._given
        if ridges is None:
            low, high = np.quantile(balances(state.squares, state.penalty_squares), [_OUTLIERS, 1 - _OUTLIERS])
            state.balanced = float(low), float(high)
            top = _HIGHEST * high if self._penalty else _HIGHEST_PLAIN * max(state.squares.sum(), high)
            ridges = np.geomspace(_LOWEST * low, top, DEFAULT_COUNT)
        state.path, places = self._new_path(ridges, state.rows), list(range(len(ridges)))
        if self._penalty is None:
            state.recurrences.append(self._recurrence(state.path, places))
        else:
            state.unstarted = places
            self._start_more(state.path)

    def _recurrence(self, path: Path, places: list[int], check: Check | None = None) -> Recurrence:
        """Start on these ridges from zero with the probes, or without them from an x that has this check."""
        state, ridge, scales = self.state, float(path.ridges[places].min()), self._scales(path.ridges[places[0]])
        assert state.sides is not None
        assert state.rhs_squares is not None
        if check is None:
            random = probe.random_values(len(state.sides), self.system.options.seed)[:, np.newaxis]
            random = np.divide(random, scales, out=np.zeros_like(random), where=np.asarray(scales) > 0)
            sides, objectives = np.hstack([state.sides, random]), state.rhs_squares
        else:
            sides, objectives = np.array(check.gradient, order="C"), check.residual**2
        cg = ShiftedCG.of(sides, self.system.n_rhs, path.ridges[places] - ridge, scales)
        return Recurrence(places, ridge, cg, objectives)

    def _scales(self, ridge: float) -> Array | float:
        """The scaling to a unit diagonal. With no penalty there is none, as shifts would not survive it."""
        if self._penalty is None:
            return 1.0
        assert self.state.squares is not None
        assert self.state.penalty_squares is not None
        lengths = np.sqrt(self.state.squares + ridge * self.state.penalty_squares)[:, np.newaxis]
        return np.asarray(np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0))

    def _start_more(self, path: Path) -> None:
        """Drop the recurrences that are done or unwanted, and give their room to the ridges nearest the best."""
        state, wanted = self.state, range(len(path.ridges))[self._wanted(path)]
        for each in state.recurrences:
            if self._penalty and self._is_probed(each) and each.cg.directions and each.places[0] not in wanted:
                path.xs[each.places], each.cg.directions = 0, {}
                state.unstarted += each.places
        state.recurrences = [each for each in state.recurrences if each.cg.directions]
        logarithms = np.log(path.ridges)
        centre = np.median(logarithms) if path.best is None else logarithms[path.best]
        for place in sorted(state.unstarted, key=lambda place: abs(logarithms[place] - centre)):
            if place in wanted and len(state.recurrences) + len(state.finished) < self._at_once:
                state.unstarted.remove(place)
                state.recurrences.append(self._recurrence(path, [place]))

    def _has_work(self, path: Path) -> bool:
        return any(point is None for point in path.points[self._wanted(path)])

    def _wanted(self, path: Path) -> slice:
        """The ridges to solve. The default ones, which rise, stop where the score has clearly risen on either side."""
        best, scores, state = path.best, path.scores, self.state
        if self._given is not None or best is None:
            return slice(None)
        for each in state.recurrences:
            for shift in each.cg.directions if self._is_probed(each) else ():
                promise = gcv(state.rows, self._objectives(each, shift) @ self._shares, self._freedom(each, shift))
                if promise < _PROMISING * scores[best]:
                    return slice(None)
        has_risen = scores > (1 + max(_RISE, _RISE_DEGREES / state.rows)) * scores[best]
        below = np.flatnonzero(has_risen & (_FAR * path.ridges <= min(path.ridges[best], state.balanced[0])))
        above = np.flatnonzero(has_risen & (path.ridges >= _FAR * max(path.ridges[best], state.balanced[1])))
        first, last = int(below.max(initial=0)), int(above.min(initial=len(scores) - 1))
        while first > 0 and path.points[first - 1]:
            first -= 1
        while last + 1 < len(scores) and path.points[last + 1]:
            last += 1
        return slice(first, last + 1)

    def _iterate(self, path: Path) -> Steps[None]:
        """One pass: a step of every recurrence, and the measurement of the xs that have finished."""
        system, state, recurrences = self.system, self.state, list(self.state.recurrences)
        # A measured x may need a recurrence of its own. The one that all the ridges share has its room apart.
        places = state.finished[: self._at_once - sum(len(each.places) == 1 for each in recurrences)]
        stepping = measuring = product = total = None
        if recurrences:
            block = side_by_side([each.cg.direction for each in recurrences], order="C" if system.sparse else "F")
            stepping = BlockProduct(np.conjugate(block, out=block), gram=True)  # It multiplies by conj(AᴴA).
        if places:
            measuring = PathProducts(side_by_side([path.xs[place] for place in places]), system.sparse)
        if stepping and measuring:
            product, total = yield from self._data.reduce(Together(stepping, measuring))
        elif stepping:
            product = yield from self._data.reduce(stepping)
        elif measuring:
            total = yield from self._data.reduce(measuring)
        del state.finished[: len(places)]
        if product is not None:
            self._step(path, np.conjugate(product, out=product), self._penalised(np.conjugate(block, out=block)))
        if measuring and total is not None:
            for place, check in zip(places, self._checks(path.ridges[places], measuring, total), strict=True):
                self._judge(path, place, check)

    def _step(self, path: Path, products: Array, pulls: Array) -> None:
        """Advance the recurrences, given AᴴA and LᴴL times their directions, and note the ridges that finish."""
        state, left = self.state, 0
        for each in state.recurrences:
            columns = slice(left, left := left + each.cg.direction.shape[1])
            each.cg.step(products[:, columns] + each.ridge * pulls[:, columns], [path.xs[i] for i in each.places])
            for shift in [shift for shift in each.cg.directions if self._is_finished(path, each, shift)]:
                place = each.places[shift]
                state.sensitivities[place] = self._sensitivity(path, each, shift)
                if self._is_probed(each):
                    path.freedom[place] = self._freedom(each, shift)
                if self._is_spent(each.cg):
                    state.restarts[place] = _MOST_RESTARTS
                state.finished.append(place)
                del each.cg.directions[shift]

    def _judge(self, path: Path, place: int, check: Check) -> None:
        """Record what the pass has shown of one x, or start again from its gradient if the recurrence has drifted."""
        state, acceptance, known = self.state, self.system.acceptance, self.state.sensitivities[place]
        error, converged = float(acceptance.error(check, known).max()), acceptance.status(check, trusted=False)
        is_final = converged and (known is None or error <= acceptance.aim)
        if is_final or state.restarts.get(place, 0) >= _MOST_RESTARTS:
            path.points[place] = Point(replace(check, gradient=None), error, converged is not None, known)
        else:
            state.restarts[place] = state.restarts.get(place, 0) + 1
            state.recurrences.append(self._recurrence(path, [place], check))

    def _is_spent(self, cg: ShiftedCG) -> bool:
        """Whether the recurrence has had all the iterations that could help. The user's limit replaces this one."""
        most = _MOST_ITERATIONS * (min(self.system.shape) + 25)
        return self.system.options.max_passes is None and cg.iterations >= most

    def _is_probed(self, each: Recurrence) -> bool:
        return len(each.cg.squares) > self.system.n_rhs

    def _objectives(self, each: Recurrence, shift: int) -> Array:
        """‖b − Ax‖² + λ‖Lx‖² as the recurrence believes it, to the precision that the subtraction leaves."""
        gained = each.cg.energies[shift, : self.system.n_rhs]
        return np.asarray(np.maximum(each.objectives - gained, EPSILON * each.objectives))

    def _freedom(self, each: Recurrence, shift: int) -> Array:
        """The estimate of n − trace, which falls as the recurrence goes on. It is zero if it is lost in rounding."""
        freedom = self.state.rows - each.cg.energies[shift, self.system.n_rhs : -1].mean()
        return np.where(freedom > least_freedom(self.state.rows), freedom, 0)

    def _sensitivity(self, path: Path, each: Recurrence, shift: int) -> Sensitivity | None:
        """What the random right-hand side has found, if it has vanished, or else what a plain ridge guarantees."""
        cg, place = each.cg, each.places[shift]
        if not self._is_probed(each):
            return self.state.sensitivities[place]
        is_gone = cg.multiples[shift, -1] ** 2 * cg.squares[-1] <= probe.GONE**4
        root = math.sqrt(cg.inverses[shift, -1]) if is_gone else math.inf
        if self._penalty is None:
            return Sensitivity(min(root, 1 / math.sqrt(path.ridges[place])))
        return Sensitivity(root * float(np.max(cg.scales)), root) if root**2 < _SINGULAR else None

    def _is_finished(self, path: Path, each: Recurrence, shift: int) -> bool:
        system, state, cg, n_rhs = self.system, self.state, each.cg, self.system.n_rhs
        assert state.squares is not None
        assert state.rhs_squares is not None
        if cg.at_rest.all() or self._is_spent(cg):
            return True
        known, at_rest = self._sensitivity(path, each, shift), cg.at_rest
        if self._is_probed(each):
            if known is None and not (at_rest[-1] or cg.inverses[shift, -1] >= _SINGULAR):
                return False
            probes, freedom = slice(n_rhs, -1), np.maximum(self._freedom(each, shift), least_freedom(state.rows))
            inverse = (
                cg.inverses[shift, probes] if known is None else (known.scaled if self._penalty else known.plain) ** 2
            )
            lacking = cg.multiples[shift, probes] ** 2 * cg.squares[probes] * inverse
            if not ((lacking <= _TRACE_PRECISION * freedom) | at_rest[probes]).all():
                return False
        place, gradient = each.places[shift], cg.multiples[shift, :n_rhs] * cg.residual[:, :n_rhs]
        sums = self._sums(path.ridges[place], path.xs[place], gradient, state.squares)
        believed = Check(np.sqrt(self._objectives(each, shift)), np.sqrt(state.rhs_squares), sums)
        return bool((system.acceptance.finished(believed, known, _MARGIN) | at_rest[:n_rhs]).all())
