"""The interfaces of a selection rule: `Rule` for users, and the faster `Selector` for the built-in rules."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.selection.block import Block, Correction

# The most rows in a group for rules that examine every row at every step. The Gram matrix is then 32 MB.
ADAPTIVE_ROWS = 2048


class ResidentGroup:
    """The group of rows in memory, as a user's rule sees it. Under column action, the rows are columns of A."""

    def __init__(self, correction: Correction) -> None:
        self._correction = correction

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self._correction.block.size)

    @property
    def start(self) -> int:
        """The index in the whole matrix of the first row."""
        return self._correction.block.start

    @cached_property
    def rows(self) -> Any:
        """The rows, as an ndarray or a CSR array. They are read-only, since they may be the caller's own A."""
        rows = self._correction.block.rows
        if isinstance(rows, np.ndarray):
            return _read_only(rows)
        return type(rows)(tuple(map(_read_only, (rows.data, rows.indices, rows.indptr))), rows.shape)

    @property
    def row_norms(self) -> Array:
        return np.asarray(np.sqrt(self._correction.block.squares))

    def residual(self) -> Array:
        """b − Ax on these rows, or the conjugate of Aᴴ(b − Ax) on these columns. It costs a product with the group."""
        return self._correction.residual().copy()


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


@runtime_checkable
class Rule(Protocol):
    """A selection rule of your own.

    A rule may also declare two attributes for `diagnose` to test, each a number or a function of the number of
    rows. `memory` (N) is the number of past steps that a choice may depend on. `exploration` (π) is a lower bound
    on the probability of leaving any subspace within N steps.
    """

    def select(self, group: ResidentGroup, x: Array, state: Any, rng: np.random.Generator) -> tuple[int | Array, Any]:
        """Return (w, new state), where w is a row's index in the group or a vector of weights on the group's rows.

        `state` is None at the first step after the solver moves to another group.
        """


class Selector(ABC):
    """The base of the built-in rules, which take many steps in one call, at compiled speed."""

    name: ClassVar[str]
    most_rows: ClassVar[int | None] = None
    """The largest number of rows in a group that suits the rule, or None for no limit."""
    tracks_residual: ClassVar[bool] = False
    """Whether the rule updates the residual at each step, which a Gram matrix makes cheaper."""
    group_copies: ClassVar[float] = 0.0
    """The memory of the rule's temporary arrays, as a multiple of the group's size."""

    @abstractmethod
    def advance(self, correction: Correction, state: Any, rng: np.random.Generator, steps: int) -> Any:
        """Take up to `steps` steps and return the new state. Splitting the steps over calls does not change them."""

    def guarantee(self, block: Block) -> tuple[int | None, float | None]:
        """Return the rule's N and π on this block, as `Rule` defines them. An unknown value is None."""
        return 1, None

    def workspace(self, rows: int, width: int, itemsize: int) -> int:
        """Return the bytes that the rule needs for a matrix M of this shape, whatever the size of a group."""
        return 0


@dataclass(frozen=True)
class Custom(Selector):
    """An adapter that runs a user's `Rule` as a `Selector`, one step at a time."""

    rule: Rule
    position: Callable[[Correction], Array] | None = None
    """Computes the current x from the correction. It must be set before `advance` is called."""

    name = "custom"
    most_rows = ADAPTIVE_ROWS

    def advance(self, correction: Correction, state: Any, rng: np.random.Generator, steps: int) -> Any:
        assert self.position is not None
        group = ResidentGroup(correction)
        for _ in range(steps):
            answer = self.rule.select(group, self.position(correction), state, rng)
            if not (isinstance(answer, tuple) and len(answer) == 2):
                raise self._fault(f"must return the pair (w, state), not {answer!r}")
            w, state = answer
            if isinstance(w, numbers.Integral):
                if not 0 <= int(w) < group.size:
                    raise self._fault(f"chose row {w} of a group of {group.size} rows")
                correction.project(np.array([w], np.int64))
            else:
                correction.project_combinations(self._weights(w, correction).conj()[np.newaxis])
        return state

    def guarantee(self, block: Block) -> tuple[int | None, float | None]:
        declared = (getattr(self.rule, name, None) for name in ("memory", "exploration"))
        memory, exploration = (value(block.size) if callable(value) else value for value in declared)
        return memory, exploration

    def _weights(self, w: Any, correction: Correction) -> Array:
        weights, dtype = np.asarray(w), correction.target.dtype
        if weights.shape != correction.y.shape or not np.can_cast(weights.dtype, dtype, "same_kind"):
            raise self._fault(
                f"must choose an index or {len(correction.y)} weights of type {dtype}, "
                f"not an array of shape {weights.shape} and type {weights.dtype}"
            )
        if not np.isfinite(weights).all():
            raise self._fault("chose weights that are not finite")
        return weights.astype(dtype)

    def _fault(self, what: str) -> InputError:
        return InputError(f"The rule {type(self.rule).__name__} {what}.")
