"""What a method is: a declaration for the planner, and a solver whose state can be saved at any pause."""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import Check, Sensitivity
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.objective import Objective
from oocsolve.linalg.system import System
from oocsolve.paging.budget import MemoryNeeds, Paging
from oocsolve.result import Stay

# The size of a group for a map-reduce pass, in a small budget and in a large one. Each group costs about a millisecond
# in requests and in handing over the GIL; larger groups would only overflow the cache.
_PASS_GROUP_BYTES = (8_000_000, 24_000_000)
# A square matrix's shape says nothing of its condition, so its iterations are guessed: more than an easy problem
# needs, and fewer than a hopeless one.
_SQUARE_ITERATIONS = 400


class Extras(enum.Flag):
    """The additions to the objective that only some methods can honour."""

    NONE = 0
    PENALTY = enum.auto()
    """Rows beneath A's, which no x satisfies, and which cannot be streamed by columns."""
    BOUNDS = enum.auto()


@dataclass(frozen=True)
class ProblemSize:
    """All that is known of a problem before any of its values are read."""

    n_rows: int
    n_cols: int
    n_rhs: int
    itemsize: int
    """The bytes of one number in the working type: 8 for real data and 16 for complex."""
    entries: int
    """The stored entries of A."""
    sparse: bool
    objective: Objective
    has_x0: bool
    memory: int
    """The budget that is left for the method and its groups."""
    batches: int
    """The batches of `n_rhs` columns of b. A method that keeps its factor declares the average cost of a batch."""
    free_vectors: float
    """The vectors that can be multiplied by A and by Aᴴ in the time that a read of A takes."""
    extras: Extras = Extras.NONE
    workers: int = 1
    """The threads at work, on all machines."""
    local_workers: int = 1
    """The threads that share one budget."""

    def row_bytes(self, rows: int) -> float:
        """The average size of a row, if the entries lie in this many rows."""
        return max(self.entries * (self.itemsize + 4 * self.sparse) / rows, 1)

    @property
    def is_wide(self) -> bool:
        return self.n_rows < self.n_cols

    @property
    def short_side(self) -> int:
        return min(self.n_rows, self.n_cols)

    @property
    def long_side(self) -> int:
        return max(self.n_rows, self.n_cols)

    @property
    def x_bytes(self) -> int:
        return self.n_cols * self.n_rhs * self.itemsize

    @property
    def b_bytes(self) -> int:
        return self.n_rows * self.n_rhs * self.itemsize

    @property
    def pass_group_bytes(self) -> int:
        """The size of group that suits a map-reduce pass."""
        return min(max(self.memory // 20, _PASS_GROUP_BYTES[0]), _PASS_GROUP_BYTES[1])

    @property
    def pass_row_bytes(self) -> int:
        """The bytes of temporaries that a pass needs for each row of a group."""
        return 4 * self.n_rhs * self.itemsize + 16

    @property
    def pass_lane_bytes(self) -> int:
        """The bytes that each worker holds in a pass over row groups: the gradient, the column norms, and updates."""
        return 2 * self.x_bytes + 2 * self.n_cols * self.itemsize

    @property
    def krylov_iterations(self) -> float:
        """The iterations in which LSQR reaches 1e-8, if A is as well conditioned as a Gaussian matrix of its shape.

        The singular values of such a matrix with aspect ratio ρ make each iteration gain a factor of √ρ.
        """
        gain = max(-math.log(self.short_side / self.long_side), 1e-9)
        return min(2 * math.log(1e8) / gain, _SQUARE_ITERATIONS, 2 * self.short_side)


@dataclass(frozen=True)
class Cost:
    """The work that a method expects to do. The planner turns it into seconds."""

    sweeps: float
    """Passes over A, resident or not, verification included. Each does a product with A and one with Aᴴ."""
    flops: float = 0.0
    """Dense arithmetic beside the sweeps, at the speed of matrix products, counted as if the data were real."""
    sparse_operations: float = 0.0
    """Operations on scattered entries beside the sweeps."""
    worst_sweeps: float | None = None
    """The passes that a direct method takes on data that is hard for it, if they are more than `sweeps`."""
    threaded: bool = True
    """Whether all workers share a sweep, which takes the columns of b in one matrix product and not in turn."""
    vectors: float = 0.0
    """The vectors, beside the columns of b, that each sweep multiplies by A and by Aᴴ."""
    sweep_flops: float = 0.0
    """Dense arithmetic after each sweep, on one worker."""


class Role(enum.Enum):
    """The part that a method can play in a plan."""

    SHORTCUT = enum.auto()
    """It is tried before a direct method, and costs almost nothing if it fails."""
    DIRECT = enum.auto()
    """It factors A, so its cost does not depend on the data, and it finds the rank."""
    ITERATIVE = enum.auto()
    """Its cost grows with the condition of A, so it may have to give way."""


class Correcting(enum.Enum):
    """What an iteration is given of x, to solve for a correction on a rounded copy of A."""

    RESIDUAL = enum.auto()
    """b − Ax, which serves only for a consistent system."""
    GRADIENT = enum.auto()
    """Aᴴ(b − Ax) − λx. All passes of the iteration must be `RowProducts`."""


@dataclass(frozen=True)
class Estimate:
    """The progress report that a solver yields after each step."""

    relative_residual: float | None
    next_passes: float
    """The passes that the next step takes, unless that step is itself the verification."""
    passes_left: float | None = None
    """A forecast of the passes still needed, if the solver has one."""
    state: Stay | None = None


@dataclass(frozen=True)
class Handover:
    """A solver's request, returned in place of a candidate, that the next method take over."""

    reason: str
    to_exact: bool = False
    """The same method is to take over, without the rounded copy of A."""


Run: TypeAlias = Generator[Estimate | None, None, Candidate | Handover]


class Solver(ABC):
    """One method at work on one system.

    Whenever `run` yields, `state` and the pass under way hold all that the solver knows: a new solver that is given
    both takes the very same steps from there. A resumed solver repeats the code between the last yield and the start
    of the pass, so that code must be safe to run twice.
    """

    system: System
    state: Any

    @abstractmethod
    def run(self) -> Run:
        """Work until there is an x to verify. Yields None inside a step, and an estimate after each step."""

    def best(self) -> Array:
        """The best x so far. By default that is `state.x`, or the starting point while that is None."""
        x: Array | None = self.state.x
        return self.system.first_x() if x is None else x

    def so_far(self) -> Candidate:
        """The candidate to return if the run must end now."""
        return Candidate(self.best())

    def sensitivity(self) -> Sensitivity | None:
        """What the solver has found of the sensitivity of A. The pass that verifies x may sharpen this."""
        return None

    def least_sensitivity(self) -> Sensitivity | None:
        """What a probe under way has shown the sensitivity to be at least."""
        return None

    @property
    def is_unique(self) -> bool:
        """Whether the problem is known to have only one solution, so that any method may start from `best`."""
        return False

    def for_next_round(self) -> Any:
        """The state from which to solve for another correction, if the solver has left its probe unfinished."""
        return None

    def for_next_batch(self) -> Any:
        """The state from which to solve for other columns of b, if a finished solver has a factor to keep."""
        return None

    def reject(self, check: Check) -> None:  # noqa: B027
        """Take note that the candidate failed this check. `run` will be called again."""

    def improve(self, check: Check) -> bool:
        """Take note that x passed this check, but with its error in doubt. Returns whether `run` can do better."""
        return False


class Method(ABC):
    """A method's options, and all that the planner needs to know of it."""

    name: ClassVar[str]
    role: ClassVar[Role] = Role.ITERATIVE
    parallel: ClassVar[bool] = False
    """All of its work is map-reduce passes, so `auto` may choose it on a cluster."""
    honours: ClassVar[Extras] = Extras.NONE
    hands_over_to: ClassVar[tuple[str, ...]] = ("qr", "lsqr")
    """The methods that can take over, in order of preference. The default names the two that solve any problem."""
    keeps_null_space: ClassVar[bool] = False
    """Its x differs from x0 only within the row space of A, so the next iteration may start from that x."""
    chooses_ridge: ClassVar[bool] = False
    """It solves for many ridges and chooses one for all the columns of b, so it cannot take those in batches."""
    paging_in_state: ClassVar[tuple[str, ...]] = ()
    """The parts of the paging that must not change if a saved state is to be resumed: "groups", "spare" or both."""
    remark: ClassVar[str] = ""
    """A sentence for the message of a converged result, if the name does not tell how the method found x."""

    @property
    def stored_name(self) -> str:
        """What a checkpoint calls the method. No two methods share a stored name."""
        return self.name

    @property
    def runs_on_cluster(self) -> bool:
        """Whether the method may be named on a cluster."""
        return self.parallel

    @property
    def may_refuse_data(self) -> bool:
        """Whether the method can meet an A that it cannot solve, so that even if named it needs `hands_over_to`.

        Most iterations cannot: they run until they converge or stall.
        """
        return self.role is Role.DIRECT

    def refusal(self, problem: ProblemSize) -> str | None:
        """A message that says why the method cannot solve this problem and which can, or None if it can solve it."""
        return None

    def suits(self, problem: ProblemSize) -> bool:
        """Whether `auto` should consider the method for a problem that it does not refuse."""
        return True

    def correcting_of(self, problem: ProblemSize) -> Correcting | None:
        """How the method can work on a rounded copy of A, or None if it cannot."""
        return None

    def for_symmetric(self) -> Method | None:
        """The form of this method, if it has one, that goes first on an A that looks symmetric positive definite."""
        return None

    def leaner(self) -> Method | None:
        """The form of this method, if it has one, that runs in its place if it does not fit the budget."""
        return None

    def tuned(self, problem: ProblemSize) -> Method:
        """This method, with the options that the user has left open chosen for the problem."""
        return self

    def merit(self, problem: ProblemSize) -> str:
        """Why `auto` chose the method, as a clause of the plan's reason."""
        return f"{self.name} is predicted to finish first"

    @abstractmethod
    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        """What the method needs of the budget, beside the groups themselves."""

    @abstractmethod
    def cost(self, problem: ProblemSize) -> Cost:
        """The work to expect."""

    def scratch_passes(self, problem: ProblemSize, paging: Paging) -> float:
        """What the method reads back from its own scratch file under this paging, in units of A's size."""
        return 0.0

    @abstractmethod
    def start(self, system: System, state: Any = None) -> Solver:
        """Begin, or carry on from a saved state."""
