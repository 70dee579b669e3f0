"""From A to a triangular factor of its short side: through the Gram matrix, or by Householder reflections.

M stands for the tall matrix that is streamed, which is A or Aᵀ, with the rows of the penalty beneath it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from oocsolve.core.types import Steps
from oocsolve.linalg.factor import Factor, rank_cutoff
from oocsolve.linalg.factoring import Factoring, NoRoom
from oocsolve.linalg.images import agrees_with_data, gram_rounding, measure_images
from oocsolve.linalg.pacing import ENTRY_FLOPS, Pacer, pieces
from oocsolve.linalg.products import inner_products, squared_norms
from oocsolve.linalg.reductions import Gram, Householder, Square, tile_rows
from oocsolve.linalg.system import System
from oocsolve.methods.qr.state import QRState, Reduced

# A pass is priced at this many flops of Householder reflections for each entry of A. That is several times what a
# local disk takes, because a check of the null vectors may fail or have to be repeated.
_PASS_FLOPS = 1000
# Each null vector adds this many flops for each entry of a dense A, and the time of this many for a sparse A.
_DENSE_VECTOR_FLOPS, _SPARSE_VECTOR_FLOPS = 4, 100
# Checking a null vector takes this many vectors of memory, and this many more for each worker.
_CHECK_VECTORS, _CHECK_LANE_VECTORS = 6, 3
# A doubtful Gram matrix is tested against the data with this many vectors.
_DOUBT_VECTORS = 4
# A Householder pass pauses inside its groups if one would take more than this many steps, as a sparse one can.
_LONGEST_GROUP = 4


@dataclass(frozen=True)
class _Unmerged(Householder):
    """A Householder pass that sets the other workers' triangles aside, as merging one is too long for one step."""

    others: list[Square] = field(default_factory=list)

    def merge(self, total: Square, other: Square) -> None:
        self.others.append(other)


class Reducer:
    """The work that leads to the factor. It keeps all that it knows in `state.reduced`."""

    def __init__(self, system: System, state: QRState, n_rhs: int) -> None:
        """`n_rhs` is the number of right-hand sides that go through the factoring pass."""
        self._system, self._state, self._n_rhs = system, state, n_rhs
        self._side, self._entries = min(system.shape), int(system.groups.offsets[-1])
        self._tile_rows = tile_rows(self._side, system.dtype.itemsize, system.memory)

    def advance(self) -> Steps[Factor | None]:
        """Make one pass and the arithmetic that follows it. Returns the factor, or None if that takes another pass.

        Raises `NoRoom` if M is rank-deficient and its null space does not fit the budget.
        """
        factor = yield from (self._reflect() if self._state.stable else self._try_gram())
        if factor is not None:
            assert self._state.reduced is not None
            yield from self._state.reduced.pacer.once("sample", 3 * ENTRY_FLOPS * factor.r.size, factor.conditioning)
        return factor

    @property
    def _room(self) -> int:
        """The bytes that are free beside the factor, once the factoring pass has ended."""
        system, side = self._system, self._side
        return system.spare + ((system.lanes - 1) * side + self._tile_rows) * side * system.dtype.itemsize

    def _reflect(self) -> Steps[Factor]:
        system, state, side = self._system, self._state, self._side
        shape = side, self._n_rhs, system.dtype, self._tile_rows
        reduction, unmerged = Householder(*shape), _Unmerged(*shape)
        row_flops = 4 * side * (side + 2 * self._n_rhs)  # Reflections run at half the speed of matrix products.
        pacer = Pacer.of(system.dtype)
        has_long_groups = system.groups.most_rows > _LONGEST_GROUP * max(pacer.items_in_step(row_flops), 1)
        if state.reduced is None and has_long_groups and system.options.client is None and not system.is_in_pass:
            state.reduced = Reduced(reduction.start(), pacer, absorbed=0)
        if state.reduced is None:
            # A cluster merges on its workers, and has no room to keep a triangle from each task.
            total = yield from system.reduce(unmerged if system.options.client is None else reduction)
            state.reduced = Reduced(total, pacer, unmerged.others)
        reduced = state.reduced
        total, pacer = reduced.total, reduced.pacer
        if reduced.absorbed is not None:
            yield from self._absorb_in_steps(reduced, reduction, max(pacer.items_in_step(row_flops), 32))
        while reduced.others:
            merge = partial(reduction.merge_rows, total, reduced.others[0])
            yield from pacer.in_blocks(f"merge {len(reduced.others)}", side, row_flops, merge, least=32)
            total.squares += reduced.others.pop(0).squares
            del merge
        if reduced.squares is None:
            reduced.squares = squared_norms(total.upper)
        if system.objective.is_penalised:
            penalise = partial(reduction.add_penalty, total, system.objective)
            yield from pacer.in_blocks("penalty", side, row_flops, penalise, least=32)
        reduced.factoring = reduced.factoring or Factoring.of_triangle(total.upper)
        return (yield from reduced.factoring.triangle(total.side, self._room))

    def _absorb_in_steps(self, reduced: Reduced, reduction: Householder, rows: int) -> Steps[None]:
        """Make the Householder pass on one worker, with a pause after every so many rows."""
        groups = self._system.groups
        first = int(np.searchsorted(groups.bounds, reduced.absorbed or 0, "right")) - 1
        with self._system.stream(range(first, len(groups))) as stream:
            for group in stream:
                for part in pieces(slice((reduced.absorbed or 0) - group.start, group.stop - group.start), rows):
                    reduction.absorb(reduced.total, group.rows[part], group.rhs[part])
                    reduced.absorbed = group.start + part.stop
                    yield
        reduced.absorbed = None

    def _try_gram(self) -> Steps[Factor | None]:
        """Factor through the Gram matrix. If that is too ill-conditioned, set `stable` instead."""
        system, state = self._system, self._state
        if state.reduced is None:
            total = yield from system.reduce(Gram(self._side, self._n_rhs, system.dtype))
            squares = total.upper.diagonal().real.copy()
            np.fill_diagonal(total.upper, system.objective.column_squares(squares))
            begun = Factoring.of_gram(total.upper)
            state.reduced = Reduced(total, begun.pacer, squares=squares, factoring=begun)
        reduced, factoring = state.reduced, state.reduced.factoring
        assert factoring is not None
        if reduced.batch:
            return (yield from self._check_null_vectors(reduced, factoring))
        may_pivot = self._is_worth_checking(1, 1)
        if (yield from factoring.cholesky(keep_copy=may_pivot)):
            if reduced.in_doubt is None:
                reduced.in_doubt = self._may_be_rounding(factoring.factor)
                if reduced.in_doubt:
                    return None
            if reduced.in_doubt:
                factoring.needs_pivots = not (yield from self._agrees_with_data(factoring.factor))
                reduced.in_doubt = False
            if not factoring.needs_pivots:
                return (yield from factoring.finish())
        has_gap = (
            may_pivot and (yield from factoring.pivoted_cholesky()) and not self._may_be_rounding(factoring.factor)
        )
        if not (has_gap and (yield from self._prepare_check(reduced, factoring))):
            self._give_up_gram()
        return None

    def _may_be_rounding(self, factor: Factor) -> bool:
        """Whether the factor's least eigenvalue could be a zero that the rounding of the Gram matrix has raised."""
        return factor.scaled_condition**2 * gram_rounding(self._system) >= 1

    def _agrees_with_data(self, factor: Factor) -> Steps[bool]:
        """Whether a pass finds what the factor predicts for vectors that lean towards its least eigenvalues."""
        random = np.random.default_rng(0).standard_normal((self._side, _DOUBT_VECTORS)).astype(self._system.dtype)
        random *= np.where(factor.empty, 0, factor.lengths)[:, np.newaxis]
        return agrees_with_data(self._system, factor.solve_normal(random), random)

    def _give_up_gram(self) -> None:
        self._state.stable, self._state.reduced = True, None

    @property
    def _vector_flops(self) -> int:
        return _SPARSE_VECTOR_FLOPS if self._system.sparse else _DENSE_VECTOR_FLOPS

    def _is_worth_checking(self, count: int, batch: int) -> bool:
        """Whether checking this many null vectors, `batch` in each pass, is cheaper than a Householder pass."""
        flops = self._entries * (-(-count // batch) * _PASS_FLOPS + count * self._vector_flops)
        return flops <= 2 * max(self._system.shape) * self._side**2

    def _prepare_check(self, reduced: Reduced, factoring: Factoring) -> Steps[bool]:
        """Build the null vectors that the pivots suggest, and set `batch`. Returns False if they are too many."""
        system, side, pacer = self._system, self._side, reduced.pacer
        if not factoring.null_space_fits(self._room):
            factoring.mix_null_vectors()
            reduced.batch = 1
            return True
        free = self._room // (side * system.dtype.itemsize) - factoring.nullity
        by_memory = min(free // (_CHECK_VECTORS + _CHECK_LANE_VECTORS * system.lanes), max(8, side // 8))
        by_time = pacer.items_in_step(max(2 * side**2, system.groups.most_entries * self._vector_flops))
        batch = max(1, min(by_memory, by_time))
        if not self._is_worth_checking(factoring.nullity, batch):
            return False
        yield from factoring.find_null_vectors()
        reduced.batch = batch
        return True

    def _check_null_vectors(self, reduced: Reduced, factoring: Factoring) -> Steps[Factor | None]:
        """Check the next batch of null vectors, and finish the factor after the last."""
        assert factoring.null_vectors is not None
        count = factoring.null_vectors.shape[1]
        if reduced.checked < count:
            yield from self._check_batch(reduced, factoring)
            if reduced.checked < count:
                return None
        if not factoring.null_space_fits(self._room):
            raise NoRoom(factoring.nullity)
        return (yield from factoring.finish())

    def _check_batch(self, reduced: Reduced, factoring: Factoring) -> Steps[None]:
        """Measure ‖M·n‖ for a batch of null vectors n in one pass, and refine them by what it finds.

        Each n has 1 in the place of a column that pivoting has left out, so ‖M·n‖ bounds that column's distance from
        the pivot columns. Householder reflections decide the rank by the same distance and the same cut-off.
        """
        assert factoring.null_vectors is not None
        factor, lengths = factoring.factor, factoring.factor.lengths[:, np.newaxis]
        scaled = factoring.null_vectors[:, reduced.checked : reduced.checked + reduced.batch]
        squares, gradient = yield from measure_images(self._system, scaled / lengths)
        step = factor.solve_in_pivots(gradient)
        scaled += step * lengths
        is_null = squares <= rank_cutoff(self._side) ** 2
        # The step removes stepᴴ·gradient from the square. Unless that is most of it, a second pass would fail too.
        is_curable = inner_products(step, gradient).real >= squares / 2
        if is_null.all():
            reduced.checked, reduced.refined = reduced.checked + len(squares), False
        elif (is_null | is_curable).all() and not reduced.refined:
            reduced.refined = True
        else:
            self._give_up_gram()
