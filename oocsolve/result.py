"""What a solve returns, and what it reports on the way."""

from __future__ import annotations

import dataclasses
import enum
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from oocsolve.core.counter import IO as IO
from oocsolve.core.display import Display
from oocsolve.core.saveable import saveable
from oocsolve.core.sizes import format_size

if TYPE_CHECKING:
    from numpy.typing import NDArray

# A printed result shows at most this much of x.
_SHOWN_ROWS, _SHOWN_COLUMNS = 40, 6


class Status(enum.StrEnum):
    """How a solve ended."""

    SOLVED = "solved"
    """‖b − Ax‖ ≤ tol·‖b‖, or the residual is as small as rounding allows."""
    LEAST_SQUARES = "least_squares"
    """‖Aᴴr − λx‖ ≤ tol·‖A‖_F·‖r‖, or that gradient is as small as rounding allows."""
    MAX_PASSES = "max_passes"
    """The limit on passes was reached, or a stream ended, before x converged."""
    STALLED = "stalled"
    """The method could not bring x to the tolerance."""
    INTERRUPTED = "interrupted"
    """Stopped by a signal, the time limit or the callback."""


CONVERGED = (Status.SOLVED, Status.LEAST_SQUARES)


@saveable("Stay")
@dataclass(frozen=True)
class Stay:
    """The state ζ of row or column action, at the end of a stay on one group."""

    group: int
    initial_residual: float
    """The norm of the group's residual on arrival."""
    residual: float
    """That norm at the end of the stay. For a group of over 32 MB, it may be estimated from a sample of rows."""
    sweeps: int
    """The number of cycles through the group that were begun."""
    position: int
    """The number of steps taken in the last of those cycles."""


@saveable("Progress")
@dataclass(frozen=True)
class Progress:
    """One moment of a solve: what a callback receives, and an entry of the history."""

    method: str
    passes: float
    bytes_read: int
    seconds: float
    relative_residual: float
    """‖r‖/‖b‖, which is an estimate unless `verified`. Before the first estimate it is 1."""
    verified: bool = False
    passes_left: float | None = None
    """A forecast of the passes still needed, if the method has one."""
    state: Stay | None = None
    note: str = ""
    """Why the method changed, on the entry at which it did."""


Callback: TypeAlias = Callable[[Progress], object]


@dataclass(frozen=True, eq=False)
class Result:
    """The answer, how it was verified, and what it cost."""

    x: NDArray[Any] = field(repr=False)
    status: Status
    method: str
    """The method that finished."""
    residual_norm: float
    """‖b − Ax‖ over all rows and right-hand sides. NaN if the run was cut short before it was measured."""
    relative_residual: float
    io: IO
    message: str
    """Why the solve ended, in a sentence."""
    shape: tuple[int, int]
    seconds: float
    history: tuple[Progress, ...] = field(default=(), repr=False)
    rank: int | None = None
    condition: float | None = None
    """An estimate of σ_max / σ_rank."""
    warnings: tuple[str, ...] = ()
    """Reasons why x is less trustworthy than the status suggests, or why the data may not be what was meant."""
    verified: bool = True
    """False when the residual is an estimate (row action on a stream), or was not measured."""
    resumed: bool = False
    column_names: tuple[str, ...] | None = field(default=None, repr=False)
    error_estimate: float | None = None
    """An estimate of ‖x − x*‖/‖x*‖ for the worst column of b; None if accuracy was not assessed.

    It is also no less than the error with A's columns at unit length and x's largest entry left out.
    """

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _facts(self) -> list[tuple[str, str]]:
        """The lines of a summary that say how x was found, and how far it can be trusted."""
        io, error = self.io, self.error_estimate
        read = f"{io.passes:.2f} passes, {format_size(io.bytes_read)} in {io.group_loads:,} group loads"
        return [
            ("method", self.method + " (resumed from the checkpoint)" * self.resumed),
            *(("", entry.note) for entry in self.history if entry.note),
            ("read", read + f"; {format_size(io.scratch_bytes)} written to scratch" * bool(io.scratch_bytes)),
            ("time", f"{self.seconds:.2f} s, of which {io.seconds_waited:.2f} s waiting for data"),
            ("error of x", "not assessed" if error is None else f"about {error:.1g}, relative to x"),
            *([] if self.rank is None else [("rank", str(self.rank))]),
            *([] if self.condition is None else [("condition", f"about {self.condition:.2g}")]),
        ]

    def _display(self) -> Display:
        facts = [("A", f"{self.shape[0]}×{self.shape[1]}"), *self._facts()]
        corner = self.x[:_SHOWN_ROWS].reshape(min(len(self.x), _SHOWN_ROWS), -1)[:, :_SHOWN_COLUMNS]
        if corner.size < self.x.size:
            facts.append(("x", f"{'×'.join(map(str, self.x.shape))}, of which the start is shown"))
        places = itertools.islice(itertools.product(*map(range, self.x.shape[1:])), _SHOWN_COLUMNS)
        headings = [f"x[:, {', '.join(map(str, place))}]" if place else "x" for place in places]
        names = self.column_names or map(str, range(len(corner)))
        rows = [(name, *(f"{value:.6g}" for value in row)) for name, row in zip(names, corner.tolist(), strict=False)]
        return Display(self.message, facts, [("column", *headings), *rows], 1, self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """Every field except x, the history and the column names, as strict JSON values.

        NaN and infinity become None.
        """
        return {
            "status": self.status.value,
            "converged": self.converged,
            "verified": self.verified,
            "message": self.message,
            "method": self.method,
            "method_changes": [entry.note for entry in self.history if entry.note],
            "shape": list(self.shape),
            "residual_norm": finite_or_none(self.residual_norm),
            "relative_residual": finite_or_none(self.relative_residual),
            "error_estimate": finite_or_none(self.error_estimate),
            "rank": self.rank,
            "condition": finite_or_none(self.condition),
            "warnings": list(self.warnings),
            "resumed": self.resumed,
            "seconds": self.seconds,
            "io": dataclasses.asdict(self.io),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgePath(Result):
    """The solutions for many ridges. The fields that a `Result` has are those of the best ridge.

    If the run was cut short, an x that has not been measured has NaN for its residual and its score.
    """

    ridges: NDArray[Any] = field(repr=False)
    xs: NDArray[Any] = field(repr=False)
    """An x for each ridge, along the first axis."""
    residual_norms: NDArray[Any] = field(repr=False)
    """‖b − Ax‖ for each ridge, over all rows and right-hand sides."""
    gcv: NDArray[Any] = field(repr=False)
    """n·‖b − Ax‖²/(n − degrees of freedom)² for each ridge, where n counts the rows whose weight is not zero."""
    degrees_of_freedom: NDArray[Any] = field(repr=False)
    """The trace of the matrix that takes b to Ax, for each ridge. An iteration estimates it from random probes."""
    error_estimates: NDArray[Any] = field(repr=False)
    """The `error_estimate` of each x; infinite where it was not assessed."""
    best_ridge: float
    """The ridge with the lowest score. NaN if the run was cut short before any x was measured."""

    def _facts(self) -> list[tuple[str, str]]:
        if math.isnan(self.best_ridge):
            return super()._facts()
        ridges, freedom = self.ridges, self.degrees_of_freedom[self.ridges == self.best_ridge][0]
        among = f"the lowest GCV of {len(ridges)} from {ridges.min():.2g} to {ridges.max():.2g}"
        return [*super()._facts(), ("ridge", f"{self.best_ridge:.6g}, with {freedom:,.1f} degrees of freedom; {among}")]

    def to_dict(self) -> dict[str, Any]:
        """The same as for a `Result`, with the best ridge and the curve, but not the xs."""
        names = "ridges", "residual_norms", "gcv", "degrees_of_freedom", "error_estimates"
        curve = {name: [finite_or_none(value) for value in getattr(self, name)] for name in names}
        return super().to_dict() | {"best_ridge": finite_or_none(self.best_ridge)} | curve


def finite_or_none(value: float | None) -> float | None:
    """The value as a float, or None in place of NaN and infinity, which JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None
