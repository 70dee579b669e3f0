"""The memory that a regression holds beside its blocks of rows, which grows with the levels and not with the rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from oocsolve.core.sizes import format_size
from oocsolve.errors import BudgetError
from oocsolve.regression.options import Estimator, ReadOptions
from oocsolve.regression.reading.census import Census, Extent
from oocsolve.regression.reading.coding import Coding
from oocsolve.regression.reading.design import Design
from oocsolve.regression.reading.rows import Rows
from oocsolve.storage.tables.wording import quoted

# Squares with a row for each column: the moments, their working copy or spare room, the factor and its inverse.
_SQUARES = 4
# Further squares: the moments of an arriving file and their spare room; and an SVD with its work arrays.
_GROWING_SQUARES, _SVD_SQUARES = 2, 6
# A level's offset and its slots in the hash table, and the copies of its text, at a moment when both are growing.
_LEVEL_BYTES, _TEXT_COPIES = 56, 3
# An absorbed level also has a count, a weight, a node in the graph of levels, and a place among the pieces.
_ABSORBED_BYTES = 56
# Conjugate gradients hold this many vectors over the levels of all absorbed factors but the largest.
_CG_VECTORS = 7
# A coefficient's name and figures as Python objects.
_NAME_BYTES = 400
# With less room than this, the tiles that are sized for the cache would outweigh the budget.
_LEAST_ROOM = 500_000


@dataclass(frozen=True)
class Budget:
    """The needs of one regression, which are checked again whenever it meets new levels."""

    design: Design
    estimator: Estimator
    options: ReadOptions
    growing: bool = False

    def spare(self, coding: Coding) -> int:
        return self.options.room - self._needed(_extents(coding))

    def check(self, coding: Coding, rest: Iterable[Rows] = ()) -> None:
        """Refuse levels that do not fit. To name a budget that works, those in the `rest` are counted first."""
        if self.spare(coding) >= 0:
            return
        extents = self._count(coding, rest)
        needed = ReadOptions.budget_for(self._needed(extents))
        about = {name: "" if each.is_exact else "about " for name, each in extents.items()}
        levels = [f"{about[name]}{each.levels:,} levels of {quoted(name)}" for name, each in extents.items()]
        is_rough = any(about[name] for name in self.design.categories)
        columns = f"{'about ' * is_rough}{self._columns(extents):,} columns"
        advice = ""
        if self.design.categories and not self.growing:
            advice = " A category whose coefficients are not wanted takes far less with --absorb (absorb=)."
        elif not coding.levels and self._needed(extents) > _LEAST_ROOM:
            advice = " `oocsolve solve` finds coefficients alone, in far less memory."
        raise BudgetError(
            f"A regression of {' and '.join([columns, *(levels if any(map(len, coding.levels.values())) else ())])} "
            f"needs a budget of {format_size(needed, round_up=True)} (--memory).{advice}",
            needed,
        )

    def _count(self, coding: Coding, rest: Iterable[Rows]) -> dict[str, Extent]:
        """The extents of all levels. They are numbered for as long as they fit, and estimated from then on."""
        censuses: dict[str, Census] = {}
        for rows in rest if coding.levels else ():
            if not censuses and _level_bytes(_extents(coding)) <= self.options.room:
                coding.number(rows)
                continue
            censuses = censuses or {name: Census(levels.texts()) for name, levels in coding.levels.items()}
            for name, census in censuses.items():
                census.add(rows.keys[name])
        return {name: census.extent() for name, census in censuses.items()} or _extents(coding)

    def _columns(self, extents: dict[str, Extent]) -> int:
        design = self.design
        return design.width + len(design.sparse) + sum(extents[name].levels for name in design.categories)

    def _needed(self, extents: dict[str, Extent]) -> int:
        design, estimator = self.design, self.estimator
        n_targets, width = len(design.target_names), self._columns(extents) + 1
        if estimator.ridge:
            further = _SVD_SQUARES if estimator.ridge == "auto" else 1
        else:
            further = n_targets + 1 if estimator.errors == "robust" or design.cluster else 0
        values = (_SQUARES + _GROWING_SQUARES * self.growing) * width**2 + further * (width - n_targets) ** 2
        absorbed = sorted(extents[name].levels for name in design.absorbed)
        values += sum(absorbed) * (width + n_targets) + _CG_VECTORS * sum(absorbed[:-1]) * width
        held = 8 * values + _ABSORBED_BYTES * sum(absorbed) + _level_bytes(extents) + _NAME_BYTES * width
        return max(held, _LEAST_ROOM)


def _extents(coding: Coding) -> dict[str, Extent]:
    return {name: Extent(len(levels), levels.text_bytes) for name, levels in coding.levels.items()}


def _level_bytes(extents: dict[str, Extent]) -> int:
    return sum(_LEVEL_BYTES * each.levels + _TEXT_COPIES * each.text_bytes for each in extents.values())
