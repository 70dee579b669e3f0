"""Forecast how long an iteration will take, from its rate of convergence so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

# The first steps meet the largest singular values, and say little of the rest.
_LEAST_STEPS = 5


def steps_left(sizes: Sequence[float], goal: float) -> float | None:
    """The steps until a measure of the error reaches the goal, at the rate of the later half of its `sizes` so far.

    None if it is too early to tell, or if the goal has been reached. A measure that has not halved is taken to have.
    """
    if len(sizes) < _LEAST_STEPS or not sizes[-1] > goal:
        return None
    span = len(sizes) // 2
    return span * math.log(sizes[-1] / goal) / math.log(max(sizes[-1 - span] / sizes[-1], 2))
