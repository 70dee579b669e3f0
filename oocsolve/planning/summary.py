"""A plan as the user sees it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from oocsolve.core.display import Display
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import format_size
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Stage
from oocsolve.methods.base import Role
from oocsolve.paging.rounded_copy import ITEMSIZE
from oocsolve.paging.staging import Copy
from oocsolve.planning.choice import Choice
from oocsolve.planning.stages import StageBuilder
from oocsolve.result import finite_or_none
from oocsolve.storage.matrices.cuts import TOLERATED_AMPLIFICATION


@dataclass(frozen=True)
class Plan:
    """What `solve` would do."""

    method: str
    reason: str
    fallbacks: tuple[str, ...]
    """The methods that would take over, in order, if this one proved wrong for the data."""
    shape: tuple[int, int]
    layout: str
    """How A is stored, and how it would be read."""
    memory: int
    peak_memory: int
    """On a cluster, `memory` and `peak_memory` are for each worker."""
    workers: int
    groups: int
    group_rows: int
    """Rows in the largest group; columns, for a method that streams those."""
    resident_groups: int
    scratch_bytes: int
    read_amplification: float | None
    """The passes that one sweep over the groups would cost on the data as it is stored."""
    expected_passes: float
    """For an iterative method, this holds if A is as well conditioned as a Gaussian matrix of its shape."""
    worst_passes: float | None = None
    """The passes if every iteration must give way, and the data is hard for the direct methods too.

    None if there is no direct method to fall back on, so that the passes grow with the condition of A.
    """

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        fallbacks = "".join(f", then {name}" for name in self.fallbacks) + " if need be" * bool(self.fallbacks)
        facts = [
            ("A", f"{self.shape[0]}×{self.shape[1]}; {self.layout}"),
            ("method", self.method + fallbacks),
            ("reason", self.reason),
            (
                "groups",
                f"{self.groups:,} of up to {self.group_rows:,}, of which {self.resident_groups:,} stay in memory",
            ),
            ("peak memory", f"{format_size(self.peak_memory)} of {format_size(self.memory)}"),
            ("scratch", format_size(self.scratch_bytes) if self.scratch_bytes else "none"),
            ("expected passes", f"{self.expected_passes:g}"),
            ("at worst", f"{self.worst_passes:g}" if self.worst_passes else "growing with the condition of A"),
        ]
        return Display("The plan of a solve", facts)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return dataclasses.asdict(self) | {"shape": list(self.shape), "fallbacks": list(self.fallbacks)}


def summarise(builder: StageBuilder, choice: Choice, memory: int) -> Plan:
    """The figures are those of the first stage, for all batches."""
    problem, options, (stage, *later) = builder.problem, builder.options, choice.stages
    stage = stage.rounded if choice.rounds and stage.rounded else stage
    route, paging = stage.route, stage.route.paging
    held_rhs = memory - stage.budget.memory
    known = [each.method.name for each in choice.stages]
    symmetric = tuple(each.method.name for each in choice.if_symmetric if each.method.name not in known)
    return Plan(
        method=stage.method.name,
        reason=choice.reason + _remarks(builder, choice),
        fallbacks=tuple(each.method.name for each in later) + symmetric,
        shape=problem.matrix.shape,
        layout=_layout(problem, options, stage) + _working_copies(stage),
        memory=memory,
        peak_memory=stage.budget.memory if route.copy is Copy.SCRATCH else paging.peak + held_rhs,
        workers=paging.lanes,
        groups=len(paging.groups),
        group_rows=paging.groups.most_rows,
        resident_groups=len(paging.groups) if paging.held else paging.resident,
        scratch_bytes=sum(builder.scratch_use(stage).values()) + stage.plain_bytes + _rounded_bytes(stage),
        read_amplification=finite_or_none(round(route.amplification, 3)),
        expected_passes=round(_passes(stage, stage.sweeps, builder.batches), 2),
        worst_passes=_worst_passes(choice.stages, builder.batches),
    )


def _passes(stage: Stage, sweeps: float, batches: int) -> float:
    """The reads in so many sweeps for each batch. The batches share any copy of A."""
    copying = stage.route.setup_passes
    return copying + batches * (stage.passes(sweeps) - copying + stage.scratch_passes * sweeps / stage.sweeps)


def _worst_passes(stages: list[Stage], batches: int) -> float | None:
    direct = [place for place, stage in enumerate(stages) if stage.method.role is Role.DIRECT]
    if not direct:
        return None
    sweeps = [
        (stage, stage.most_sweeps if stage.iterates else stage.worst_sweeps) for stage in stages[: direct[-1] + 1]
    ]
    return round(sum(_passes(stage, count, batches) for stage, count in sweeps), 2)


def _remarks(builder: StageBuilder, choice: Choice) -> str:
    """Sentences on the batches, and on scratch that is really memory."""
    remarks, width = "", builder.problem.rhs.matrix.shape[1]
    if builder.batches > 1:
        remarks += (
            f" The columns of b are solved in {builder.batches:,} batches of {width:,}, each with passes of its own."
        )
    return " ".join([remarks, *builder.memory_warnings(choice.stages + choice.if_symmetric)])


def _rounded_bytes(stage: Stage) -> int:
    """The bytes of the rounded copy that lie in scratch."""
    groups = stage.route.paging.groups
    return stage.is_rounded * ITEMSIZE * int(groups.offsets[-1] * (1 - stage.held_rows / groups.bounds[-1]))


def _working_copies(stage: Stage) -> str:
    text = "; the first pass writes a plain working copy to scratch" * bool(stage.plain_bytes)
    place = "scratch" if _rounded_bytes(stage) else "memory"
    return text + f"; iterated on a 16-bit working copy in {place}, if A is conditioned well enough" * stage.is_rounded


def _layout(problem: OpenProblem, options: SolveOptions, stage: Stage) -> str:
    layout, route = problem.matrix.layout, stage.route
    unit = "columns" if stage.needs.by_columns else "rows"
    stored = f"{layout.format}, stored by {'column' if layout.by_column else 'row'}"
    stored += ", transposed on request" * options.transpose
    stored += ", in chunks of {}×{}".format(*layout.chunks) if layout.chunks else ""
    waste = f"{route.amplification:.3g} times" if finite_or_none(route.amplification) else "many times"
    if route.copy is Copy.MEMORY:
        return f"{stored}; read once into memory"
    if route.copy is Copy.SCRATCH and route.amplification <= TOLERATED_AMPLIFICATION:
        return f"{stored}; re-laid once into scratch, since groups of {unit} would take many small reads"
    if route.copy is Copy.SCRATCH:
        return f"{stored}; re-laid once into scratch, since groups of {unit} would read {waste} their bytes"
    if route.amplification > TOLERATED_AMPLIFICATION:
        return f"{stored}; streamed in groups of {unit}, which read {waste} their bytes (oocsolve convert mends that)"
    return f"{stored}; streamed in groups of {unit}"
