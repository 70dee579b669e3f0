"""The factored path for an A that is streamed by rows."""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg.acceptance import Check
from oocsolve.linalg.pencil import Pencil
from oocsolve.linalg.products import norms
from oocsolve.linalg.rounding import error_of_refined
from oocsolve.methods.qr.solver import is_rounding
from oocsolve.methods.ridges.factored import Correction, FactoredPath
from oocsolve.methods.ridges.solver import PathProducts, side_by_side


class TallPath(FactoredPath):
    """The path for an A that is streamed by rows. It refines by the seminormal equations."""

    def _begin(self, pencil: Pencil, place: int) -> None:
        self._path.xs[place] = pencil.solve(self._path.ridges[place])

    def _measure(self, places: list[int]) -> Steps[list[Check]]:
        xs = side_by_side([self._path.xs[place] for place in places])
        products = PathProducts(xs, self.system.sparse, measure_spread=self.system.acceptance.has_rounded_rows)
        return list(self._checks(self._path.ridges[places], products, (yield from self._data.reduce(products))))

    def _correction(self, pencil: Pencil, place: int, check: Check) -> Correction:
        assert check.gradient is not None
        ridge, x = self._path.ridges[place], self._path.xs[place]
        step, conditioning = (
            pencil.solve_normal(ridge, check.gradient),
            pencil.conditioning(ridge, self._lengths(ridge)),
        )
        change = float(np.max(norms(step * conditioning.lengths[:, np.newaxis]) / check.size))
        error = error_of_refined(conditioning, check, self.system.acceptance, (x + step) - x, left=1)
        return Correction(step, change, error, is_rounding(conditioning.of_residual.scaled, check, change))

    def _correct(self, place: int, step: Array) -> None:
        self._path.xs[place] += step
