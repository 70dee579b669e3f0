"""What the method block_cg declares: its option, its memory and its cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from oocsolve.core.checks import check_count
from oocsolve.linalg.system import ColumnSystem, RowSystem, System
from oocsolve.methods.base import Cost, Extras, Method, ProblemSize, Solver
from oocsolve.methods.block_cg.equations import Symmetric, Tall, Wide
from oocsolve.methods.block_cg.solver import BlockCGSolver
from oocsolve.paging.budget import MemoryNeeds

# The blocks that the iteration holds: its basis, its directions, and their scaled copy or the next directions.
_BLOCKS = 3
# The small square matrices of a step, and the vectors of the short side for each column of b.
_SQUARES, _VECTORS = 8, 6
# The blocks take at most this share of the budget, with the sums of two workers.
_BUDGET_SHARE = 0.65
# A block of this many random columns saves most of what a block can, and one of fewer than _FEW saves little.
_MANY, _FEW = 256, 16
# Sparse products take nearly as long for each further column as for the first, so their least block is narrower.
_FEW_SPARSE = 4
# A step's own arithmetic is this many times the short side times the square of the width. It has no pause, so the
# width keeps it within the second figure, which takes about a second.
_STEP_FLOPS, _MOST_STEP_FLOPS = 14, 4e10
# The passes that are expected on a symmetric A whose eigenvalues decay, as those of a kernel do.
_SYMMETRIC_SWEEPS = 15


@dataclass(frozen=True)
class BlockCG(Method):
    """Conjugate gradients with many vectors in each pass, for data whose singular values decay. It needs no scratch.

    It works on A itself if A is symmetric positive definite, and otherwise on the least-squares problem.
    """

    block: int | None = None
    """The vectors in each pass. None chooses from the budget and the cost of a read.

    There is always at least one more than b has columns.
    """

    name = "block_cg"
    honours = Extras.PENALTY
    parallel = True
    hands_over_to: ClassVar[tuple[str, ...]] = ("lsqr",)

    def __post_init__(self) -> None:
        if self.block is not None:
            check_count(self.block, "block")

    @property
    def may_refuse_data(self) -> bool:
        return True

    def suits(self, problem: ProblemSize) -> bool:
        """The block must be wide enough to save passes, at little more than the time of the read."""
        return min(self._width(problem) - problem.n_rhs, problem.free_vectors) >= _FEW

    def for_symmetric(self) -> Method:
        return SymmetricBlockCG(self.block)

    def tuned(self, problem: ProblemSize) -> Method:
        return replace(self, block=self._width(problem))

    def merit(self, problem: ProblemSize) -> str:
        return f"a block of {self._width(problem)} vectors in each pass takes few passes if the spectrum decays"

    def cost(self, problem: ProblemSize) -> Cost:
        """On a Gaussian matrix a block saves nothing, until it has filled the space."""
        width = self._width(problem)
        sweeps = 3 + min(problem.krylov_iterations, 2 * problem.short_side / width)
        return Cost(sweeps, sweep_flops=_STEP_FLOPS * problem.short_side * width**2, vectors=width)

    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        width, vector, wide = self._width(problem), problem.short_side * problem.itemsize, problem.is_wide
        blocks = _BLOCKS * width * vector
        squares = _SQUARES * min(width, problem.short_side) * width * problem.itemsize
        iterate = (_VECTORS * problem.n_rhs + 8) * vector + (3 + problem.has_x0) * problem.x_bytes
        return MemoryNeeds(
            fixed=blocks + squares + iterate,
            per_lane=(width + 2 * problem.n_rhs + 4) * vector,
            per_row=problem.pass_row_bytes + width * problem.itemsize + wide * 48,
            group_bytes=problem.pass_group_bytes,
            group_copies=problem.sparse * wide,
            by_columns=wide,
        )

    def start(self, system: System, state: Any = None) -> Solver:
        assert self.block is not None
        if isinstance(system, ColumnSystem):
            return BlockCGSolver(Wide(system), state, self.block)
        assert isinstance(system, RowSystem)
        return BlockCGSolver(Tall(system), state, self.block)

    def _free_vectors(self, problem: ProblemSize) -> float:
        return problem.free_vectors

    def _width(self, problem: ProblemSize) -> int:
        """The columns of the block, those of b included."""
        side, width = problem.short_side, self.block
        if width is None:
            afforded = _BUDGET_SHARE * problem.memory / ((_BLOCKS + 2) * side * problem.itemsize)
            afforded = afforded / (1 + _SQUARES / (_BLOCKS + 2) * min(afforded, _MANY) / side)
            quick = math.sqrt(_MOST_STEP_FLOPS / (_STEP_FLOPS * side))
            useful = min(max(self._free_vectors(problem), _FEW_SPARSE if problem.sparse else _FEW), _MANY)
            width = int(min(afforded, quick, problem.n_rhs + useful))
        return max(min(width, side), problem.n_rhs + 1)


@dataclass(frozen=True)
class SymmetricBlockCG(BlockCG):
    """The form of block_cg that works on a symmetric positive definite A itself, with one product in each pass."""

    hands_over_to = ()

    @property
    def stored_name(self) -> str:
        return "symmetric_block_cg"

    def suits(self, problem: ProblemSize) -> bool:
        """Even a narrow block takes about the square root of the passes that the other iterations take."""
        return True

    def cost(self, problem: ProblemSize) -> Cost:
        general = super().cost(problem)
        return replace(general, sweeps=min(general.sweeps, _SYMMETRIC_SWEEPS), vectors=general.vectors / 2)

    def start(self, system: System, state: Any = None) -> Solver:
        assert self.block is not None
        assert isinstance(system, RowSystem)
        return BlockCGSolver(Symmetric(system), state, self.block)

    def _free_vectors(self, problem: ProblemSize) -> float:
        return 2 * problem.free_vectors
