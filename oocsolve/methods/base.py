"""What a method is: options that say what it needs, and a generator over a state that can be saved."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import Acceptance, Check, Sensitivity
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.system import System
from oocsolve.paging.budget import MemoryNeeds
from oocsolve.result import Stay

# The size of group for a map-reduce pass, in a small budget and in a large one. Each group costs about a
# millisecond in requests and in handing over the GIL; larger ones than these would only leave the cache.
_PASS_GROUP_BYTES = (8_000_000, 24_000_000)
_RIDGE_LOST = "A is rank-deficient, and the ridge is lost in rounding beside it; x is the solution of smallest norm."


@dataclass(frozen=True)
class ProblemSize:
    """All that is known of a problem before any of it is read."""

    n_rows: int
    n_cols: int
    n_rhs: int
    itemsize: int
    entries: int
    sparse: bool
    ridge: bool
    guess: bool
    memory: int

    @property
    def vector(self) -> int:
        """The bytes of x."""
        return self.n_cols * self.n_rhs * self.itemsize

    @property
    def long_vector(self) -> int:
        """The bytes of b."""
        return self.n_rows * self.n_rhs * self.itemsize

    @property
    def pass_group_bytes(self) -> int:
        return min(max(self.memory // 20, _PASS_GROUP_BYTES[0]), _PASS_GROUP_BYTES[1])

    @property
    def per_row(self) -> int:
        """What a pass's temporaries take for each row of a group."""
        return 4 * self.n_rhs * self.itemsize + 16

    @property
    def checking(self) -> int:
        """The bytes of a lane of a pass over row groups: the gradient, column norms, and their updates."""
        return 2 * self.vector + 2 * self.n_cols * self.itemsize


@dataclass(frozen=True)
class Estimate:
    """A step is done."""

    relative_residual: float | None
    next_passes: float
    """What the next step costs, if it is not itself the verification."""
    passes_left: float | None = None
    state: Stay | None = None


@saveable("Candidate")
@dataclass(eq=False)
class Candidate:
    """An x for the driver to verify."""

    x: Array
    check: Check | None = None
    """The check of this very x, if the method has had to make one."""
    giving_up: str = ""
    """If this is the method's last word, why it can do no better."""
    trusted: bool = False
    """The method has found the rank, so x is not the work of a tiny singular value that should be zero."""
    rank: int | None = None
    condition: float | None = None
    error: float | None = None
    """An estimate of the relative error in x, from a direct method or from verification."""
    warnings: tuple[str, ...] = ()
    sensitivity: Sensitivity | None = None
    """What verification has estimated the error from."""
    separation: float | None = None
    """About the least singular value that is not zero, with the columns (a wide A's rows) at unit length."""
    refined_error: float = math.inf
    """`error`, if it comes from the very pass that made `check`."""

    @classmethod
    def of_factor(
        cls, x: Array, check: Check | None, factor: Factor, acceptance: Acceptance, error: float | None
    ) -> Candidate:
        """The answer of a triangular factor, with what the factor knows of the rank and the condition."""
        scaled = factor.sensitivity().scaled
        lost = acceptance.ridge and factor.size < len(factor.r)
        return cls(
            x,
            check,
            trusted=True,
            rank=None if acceptance.ridge else factor.rank,
            condition=factor.condition,
            error=error,
            warnings=(_RIDGE_LOST,) if lost else (),
            separation=1 / scaled if scaled else None,
        )


@dataclass(frozen=True)
class Handover:
    """The method is the wrong one for this data."""

    reason: str


Run: TypeAlias = Generator[Estimate | None, None, Candidate | Handover]


class Solver(ABC):
    """One method at work on one system.

    Whenever `run` yields, `state` and the pass under way hold all that it knows: a new solver given both
    takes the very same steps from there. So nothing may change between a yield and the start of a pass
    that would change again if it were repeated.
    """

    state: Any

    @abstractmethod
    def run(self) -> Run:
        """Work until there is an x to verify. Yields None inside a step, and an estimate after it."""

    @abstractmethod
    def best(self) -> Array:
        """The best x so far."""

    def so_far(self) -> Candidate:
        """What there is to show if the run must end now."""
        return Candidate(self.best())

    def sensitivity(self) -> Sensitivity | None:
        """What it has found of the sensitivity of A. The pass that verifies x may sharpen this."""
        return None

    def reject(self, check: Check) -> None:  # noqa: B027
        """The candidate failed this check, and `run` will be called again."""

    def improve(self, check: Check) -> bool:
        """The candidate passed this check, but its error is in doubt. True if `run` can do better."""
        return False


class Method(ABC):
    """A method's options."""

    name: ClassVar[str]
    parallel: ClassVar[bool] = False
    """All of its work is map-reduce passes, so it can run on a cluster."""
    direct: ClassVar[bool] = False
    keeps_null_space: ClassVar[bool] = False
    """Its x always differs from x0 within the row space, so the next method may start from it."""
    paging_in_state: ClassVar[tuple[str, ...]] = ()
    """The parts of the paging that its state is valid for: "groups", and "spare" for the spare memory."""

    @property
    def stored_name(self) -> str:
        """What a checkpoint calls it. No two methods share one."""
        return self.name

    @abstractmethod
    def memory_needs(self, problem: ProblemSize) -> MemoryNeeds:
        """What it needs of the budget. Raises InputError if it cannot solve such a problem at all."""

    @abstractmethod
    def start(self, system: System, state: Any = None) -> Solver:
        """Begin, or carry on from a saved state."""
