"""The largest eigenvalue of a positive semidefinite operator, by a power iteration that can be saved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array

# The iteration stops when a step changes the estimate by less than this share, or after this many steps. A condition
# number is needed to only a digit or two.
_TOLERANCE = 0.002
_MOST_STEPS = 24


@saveable("PowerIteration")
@dataclass(eq=False)
class PowerIteration:
    """An estimate of the largest eigenvalue, from below."""

    vector: Array | None
    """The unit vector to apply the operator to next, or None once the estimate is final."""
    value: float = 0.0
    steps: int = 0

    @classmethod
    def start(cls, length: int, dtype: np.dtype[Any]) -> PowerIteration:
        vector = np.random.default_rng(0).standard_normal((length, 1)).astype(dtype)
        return cls(vector / np.linalg.norm(vector))

    def step(self, apply: Callable[[Array], Array]) -> None:
        assert self.vector is not None
        image = apply(self.vector)
        peak = float(abs(image).max())
        if not 0 < peak < math.inf:
            self.vector, self.value = None, math.inf
            return
        image /= peak
        length = float(np.linalg.norm(image))
        previous, self.value, self.steps = self.value, peak * length, self.steps + 1
        settled = self.value - previous <= _TOLERANCE * self.value or self.steps == _MOST_STEPS
        self.vector = None if settled else image / length
