"""Find the null space of a tall A by probes, so that a run on scaled columns can still give the minimum norm.

A probe at rest is a random null vector. Further probes are solved in rounds, until they show nothing new. A pass then
measures ‖A·n‖ for the basis, which bounds the error that projecting x would leave in the null space, where no residual
shows it. If that leak matters, the basis is refined to rounding level, which also sets its zeros apart from noise.
"""

from __future__ import annotations

import math

import numpy as np

from oocsolve.core.steps import run_to_end
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack, probe
from oocsolve.linalg.acceptance import EPSILON
from oocsolve.linalg.directions import Directions
from oocsolve.linalg.factor import NullSpace, remove_null_part
from oocsolve.linalg.images import Images
from oocsolve.linalg.null_space import NullFactoring, drop_rounding
from oocsolve.linalg.pacing import Pacer
from oocsolve.linalg.products import norms, squared_norms
from oocsolve.linalg.system import RowSystem
from oocsolve.methods.lsqr import recurrence, rescaling
from oocsolve.methods.lsqr.state import Bidiagonal, LSQRState, NullSearch

RETIRED_PROBE_VECTORS = 8
"""The vectors of length d that the budget held for the first probe, and that are free once it is at rest."""
# A probe takes this many vectors, and this many more for each worker. One of those last is a dense product's.
_PROBE_VECTORS, _PROBE_LANE_VECTORS = 8, 3
# Each right-hand side frees at least this many vectors when its recurrence ends.
_RECURRENCE_VECTORS = 4
# Factoring the null vectors takes this many times their own memory, and this many flops for each d·nullity².
_FACTORING_COPIES, _FACTORING_FLOPS = 4, 5
# Probes hold a new null vector if they have a singular value above this, which one misses about once in a million.
_NEW = probe.GONE**2
# In the time that a pass takes for each vector of a sparse A: reading A, and one vector of a dense A.
_READ_COST, _DENSE_VECTOR_COST = 3.0, 0.25
# b takes about this share of the iterations that bring a probe to rest.
_SHARE_OF_B = 0.6
# The search may be predicted to cost this many times a restart. Its own price is a high estimate, and that of a restart
# is a low one, which can be exceeded many times over.
_PREMIUM = 3
# The nullity is estimated so roughly that this share of the probes that are wanted may be enough.
_LEAST_SHARE = 0.25
# A round is given up after this many times the iterations of the first probe and these extra ones.
_PATIENCE, _EXTRA_ITERATIONS = 2, 10
# A leak is negligible below the first of these, and up to the second if x is known no better than that.
_LEAKS = 1e-12, 1e-8


def nearest(null: NullSpace, x: Array, anchor: Array | None) -> Array:
    """The solution that is nearest to `anchor`, or to zero, given any solution x."""
    moved = x.copy() if anchor is None else x - anchor
    remove_null_part(null, moved)
    return moved if anchor is None else np.add(moved, anchor, out=moved)


class NullSearcher:
    """The search at work. It keeps all that it knows in `state.search`, and leaves its result in `state.null`."""

    def __init__(self, system: RowSystem, state: LSQRState, keep: int | None) -> None:
        assert state.search is not None
        assert state.lengths is not None
        assert system.column_squares is not None
        self._system, self._state, self._search, self._keep = system, state, state.search, keep
        self._lengths, self._used = state.lengths, system.column_squares > 0
        self._units = state.lengths[:, np.newaxis]

    @staticmethod
    def begin(first: Array, noise: float, lengths: Array, iterations: int) -> NullSearch:
        """The search that follows a probe at rest in unit columns, which has this error and took these iterations."""
        size = float(np.linalg.norm(first))
        longest = rescaling.longest_in_support(first, noise, lengths)
        # The squared norm of a probe at rest is a sample of χ², with as many degrees of freedom as the nullity.
        wanted = _probes_for(size**2, 1) if 10 * noise <= _NEW else None
        return NullSearch((first / size)[:, np.newaxis], np.array([size]), wanted, iterations, longest)

    def is_worth_it(self) -> bool:
        """Whether the probes that are still wanted fit in memory, and are likely to cost less than starting again."""
        system, search = self._system, self._search
        if search.wanted is None or self._width < 1:
            return False
        if search.vectors.shape[1] + math.ceil(_LEAST_SHARE * search.wanted) > self._most_vectors:
            return False
        if rescaling.drift(search.longest, self._inverse_norm) * search.longest * self._inverse_norm > 1:
            return True  # A restart could leave no correct digit in the entries of the long columns.
        vector = 1.0 if system.sparse else _DENSE_VECTOR_COST
        searching = search.pace * (math.ceil(search.wanted / self._width) * _READ_COST + search.wanted * vector)
        again = rescaling.predicted_iterations(self._lengths[self._used], search.longest, _SHARE_OF_B * search.pace)
        return searching <= _PREMIUM * again * (_READ_COST + system.n_rhs * vector)

    def advance(self) -> Steps[bool]:
        """Make one pass. Returns False if the search has failed."""
        search = self._search
        if search.wanted:
            return (yield from self._find())
        if search.refined is not None and search.refined < search.vectors.shape[1]:
            return (yield from self._refine(search.refined))
        return (yield from self._measure())

    @property
    def _inverse_norm(self) -> float:
        assert self._state.sensitivity is not None
        return self._state.sensitivity.plain

    @property
    def _room(self) -> int:
        """The vectors of length d that the budget holds for the search."""
        system = self._system
        freed = RETIRED_PROBE_VECTORS + _RECURRENCE_VECTORS * system.n_rhs + _PROBE_LANE_VECTORS * system.lanes
        return system.spare // (system.shape[1] * system.dtype.itemsize) + freed

    @property
    def _most_vectors(self) -> int:
        """The most null vectors that can be factored, within the memory and within one step between pauses."""
        system = self._system
        by_time = math.isqrt(Pacer.of(system.dtype).items_in_step(_FACTORING_FLOPS * system.shape[1]))
        return min(self._room // _FACTORING_COPIES, by_time)

    @property
    def _probe_vectors(self) -> int:
        return _PROBE_VECTORS + _PROBE_LANE_VECTORS * self._system.lanes

    @property
    def _width(self) -> int:
        """The most probes that fit beside the null vectors that are known."""
        return int((self._room - self._search.vectors.shape[1]) // self._probe_vectors)

    def _launch(self, scaled: Array) -> None:
        """Begin a round that solves A·z = 0 from these vectors, which are in unit columns."""
        system, search, count = self._system, self._search, scaled.shape[1]
        if self._keep is None:
            capacity = (self._room - search.vectors.shape[1]) // count - self._probe_vectors
        else:
            capacity = min(self._keep, self._keep * (system.n_rhs + 1) // count)
        capacity = min(capacity, search.pace)
        basis = [Directions.empty(capacity, len(scaled), system.dtype) for _ in range(count if capacity > 0 else 0)]
        search.probes = np.asfortranarray(scaled / self._units, system.dtype)
        search.recurrence, search.iterations = Bidiagonal.of_probes(search.probes, basis), 0

    def _iterate(self, goal: Array | float) -> Steps[bool]:
        """Make one iteration of the round. Returns whether each probe is at rest, or has ‖A·z‖ within the goal."""
        system, search, r = self._system, self._search, self._search.recurrence
        assert r is not None
        assert search.probes is not None
        starting = r.alpha < 0
        beta = yield from recurrence.bidiagonalise(r, system, self._units, lambda p, _: Images(p, system.sparse))
        r.active &= ~recurrence.leads_into_null_space(r.w, np.hypot(r.rhobar, beta))
        recurrence.move(r, search.probes, beta, self._units, starting)
        # |rhobar| is ‖Aᴴr‖/‖r‖.
        r.active &= (r.phibar > goal) & (abs(r.rhobar) > probe.AT_REST * math.sqrt(system.shape[1]))
        search.iterations += 1
        return not r.active.any()

    def _end_round(self) -> Array | None:
        """Free the recurrence. Returns the probes in unit columns, or None if they have overflowed."""
        scaled, self._search.probes, self._search.recurrence = self._search.probes, None, None
        assert scaled is not None
        scaled *= self._units
        return scaled if np.isfinite(scaled).all() else None

    def _find(self) -> Steps[bool]:
        """One iteration of a round of random probes. `vectors` is an orthonormal basis meanwhile."""
        search, n_cols, known = self._search, self._system.shape[1], self._search.vectors.shape[1]
        assert search.wanted is not None
        if search.probes is None:
            count = min(search.wanted, self._width, self._most_vectors - known)
            # No round begins with as many known vectors as an earlier one, so each has probes of its own.
            random = probe.random_values(count * n_cols, self._system.options.seed, known).reshape(count, n_cols).T
            self._launch(random * self._used[:, np.newaxis])
            del random
        at_rest = yield from self._iterate(probe.AT_REST * math.sqrt(n_cols))
        assert search.probes is not None
        unknown = search.probes * self._units
        unknown -= search.vectors @ (unknown.conj().T @ search.vectors).conj().T
        squares = squared_norms(unknown)
        del unknown
        if squares.max() <= _NEW**2:
            self._end_round()
            return self._complete()
        if not at_rest:
            return search.iterations < _PATIENCE * (search.pace + _EXTRA_ITERATIONS)
        if not self._take_in(self._end_round()):
            return False
        if search.vectors.shape[1] < known + len(squares):
            return self._complete()
        search.wanted = _probes_for(float(squares.mean()), len(squares))
        return self.is_worth_it()

    def _take_in(self, probes: Array | None) -> bool:
        """Extend the basis by what is new in these probes at rest.

        The basis is weighted as in the probes that it came from, so that the error of each direction is the same.
        """
        from scipy.linalg import svd

        if probes is None:
            return False
        search = self._search
        search.vectors *= search.weights
        search.vectors = np.vstack([search.vectors.T, probes.T]).T
        left, weights, _ = svd(search.vectors, full_matrices=False, overwrite_a=True, lapack_driver="gesvd")
        search.vectors, search.weights = left[:, weights > _NEW], weights[weights > _NEW]
        return True

    def _complete(self) -> bool:
        """Give each null vector a pivot entry of 1 where the others have 0, which separates unrelated dependences."""
        search = self._search
        size = search.vectors.shape[1]
        lower = search.vectors = np.asfortranarray(search.vectors)
        if (swaps := lapack.factor_lu(lower)) is None:
            return False
        # With P·N = [L₁; L₂]·U, the basis is Pᵀ·[I; L₂·L₁⁻¹].
        rest = np.array(lower[size:].T, order="F")
        lapack.solve_triangular(lower[:size], rest, unit_lower=True, op="T")
        lower[:size], lower[size:] = np.eye(size), rest.T
        lapack.swap_rows(lower, swaps, undo=True)
        drop_rounding(search.vectors)
        search.wanted, search.images = 0, []
        return self._width >= 1

    def _refine(self, first: int) -> Steps[bool]:
        """One iteration of a round that takes some of the null vectors, from `first` on, to rounding level."""
        search = self._search
        if search.probes is None:
            self._launch(search.vectors[:, first : first + self._width])
        assert search.probes is not None
        batch = slice(first, first + search.probes.shape[1])
        at_rest = yield from self._iterate(EPSILON * norms(search.vectors[:, batch]))
        if not at_rest and 2 * search.iterations < search.pace:
            return True
        if (refined := self._end_round()) is None:
            return False
        search.vectors[:, batch], search.refined = refined, batch.stop
        return batch.stop < search.vectors.shape[1] or self._complete()

    def _measure(self) -> Steps[bool]:
        """Measure ‖A·n‖ for the next null vectors. After the last, judge the leak."""
        system, search, first = self._system, self._search, len(self._search.images)
        if search.batch == 0:
            search.batch = self._width
        vectors = search.vectors[:, first : first + search.batch] / self._units
        search.images += np.sqrt((yield from system.reduce(Images(vectors, system.sparse))).residual_squares).tolist()
        del vectors
        if len(search.images) < search.vectors.shape[1]:
            return True
        null = run_to_end(NullFactoring.of(search.vectors.copy("F")).steps(self._lengths, Pacer.of(system.dtype)))
        assert search.errors is not None
        if (self._leak(null) <= np.clip(search.errors, *_LEAKS)).all():
            self._state.null = null
        elif search.refined is None:
            search.refined = 0
        else:
            return False
        return True

    def _leak(self, null: NullSpace) -> Array:
        """A bound on the relative error that the errors of the null vectors leave in each column of the projected x.

        An error δ in a null vector has ‖Dδ‖ ≤ sensitivity·‖A·n‖, and changes nᴴx by at most ‖Dδ‖·‖D⁻¹x‖ over the
        entries of n that are not zero. A change t in Nᴴx moves x by Q·R⁻ᴴ·t.
        """
        system, state, vectors = self._system, self._state, self._search.vectors
        assert state.sensitivity is not None
        assert state.rhs is not None
        x = nearest(null, state.x, system.anchor)
        exposed = (abs(x if system.anchor is None else x - system.anchor) / self._units) ** 2
        noise = state.sensitivity.scaled * np.maximum(self._search.images, EPSILON * norms(vectors))
        changes = np.array([(vector != 0) @ exposed for vector in vectors.T])
        changes *= (noise / norms(vectors / self._units))[:, np.newaxis] ** 2
        del exposed
        moves = np.conjugate(null[1].T, order="F")
        lapack.solve_triangular(null[2], moves)
        plain = np.sqrt(squared_norms(moves.T) @ changes)
        moves *= self._lengths
        scaled = np.sqrt(squared_norms(moves.T) @ changes)
        check = system.assess(x, np.zeros(system.n_rhs), state.rhs, np.zeros_like(x))
        return system.acceptance.relative_error(check, plain, scaled)


def _probes_for(mean_square: float, count: int) -> int:
    """The probes to solve next, after `count` whose new parts had this mean squared norm and were all independent.

    That is the nullity that they leave unexplained, a standard deviation of its estimate, and one to show nothing new.
    """
    return math.ceil(max(mean_square - count, 0) + math.sqrt(2 * mean_square / count)) + 1
