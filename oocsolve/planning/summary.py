"""A plan as the user sees it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from oocsolve.core.options import SolveOptions
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.stage import Stage
from oocsolve.paging.staging import Copy
from oocsolve.planning.choice import Choice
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

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values."""
        return dataclasses.asdict(self) | {"shape": list(self.shape), "fallbacks": list(self.fallbacks)}


def summarise(problem: OpenProblem, options: SolveOptions, choice: Choice, memory: int) -> Plan:
    """The figures are those of the first stage."""
    stage, *later = choice.stages
    route, paging = stage.route, stage.route.paging
    held_rhs = memory - stage.budget.memory
    return Plan(
        method=stage.method.name,
        reason=choice.reason,
        fallbacks=tuple(each.method.name for each in later),
        shape=problem.matrix.shape,
        layout=_layout(problem, options, stage),
        memory=memory,
        peak_memory=stage.budget.memory if route.copy is Copy.SCRATCH else paging.peak + held_rhs,
        workers=paging.lanes,
        groups=len(paging.groups),
        group_rows=paging.groups.most_rows,
        resident_groups=len(paging.groups) if paging.held else paging.resident,
        scratch_bytes=route.scratch + stage.needs.scratch,
        read_amplification=finite_or_none(round(route.amplification, 3)),
        expected_passes=round(route.passes(stage.sweeps) + stage.scratch_passes, 2),
    )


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
