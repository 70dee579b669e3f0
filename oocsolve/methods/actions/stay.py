"""A stay: cycle through the resident group until its residual has fallen by the set fraction."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from oocsolve.result import Stay
from oocsolve.selection.block import Correction
from oocsolve.selection.rule import Selector

# A noisy group never reaches the fraction, and a hard one only slowly, so every stay is bounded.
MOST_SWEEPS = 32
# It also ends after this many sweeps in a row that fail to lower the residual by a hundredth.
_IDLE_SWEEPS = 2
_PROGRESS = 0.99
# Computing the residual of a group that is larger than the cache costs half as much as sweeping it. So a sample of its
# rows is measured first, and is believed if it is clearly below the goal. A misleading sample can only end one stay
# early.
_CACHE_BYTES = 32_000_000
_SAMPLE_ROWS = 32
_CLEARLY = 0.75


def stay(
    group: int,
    correction: Correction,
    selector: Selector,
    zeta: Any,
    rng: np.random.Generator,
    fraction: float,
    floor: float,
) -> tuple[Stay, Any]:
    """Build up the correction, and return the report of the stay and the rule's new state.

    A residual at or below `floor` is rounding noise. That of zero rows cannot change, and is left out. The correction
    may come with its first sweep done; if the report has no sweep, that one was on noise and is not to be used.
    """
    active = correction.block.active
    initial = residual = lowest = float(np.linalg.norm(correction.target[active]))
    correction.goal = (fraction * initial) ** 2 if len(active) == correction.block.size else -1.0
    sweeps = position = idle = 0
    while residual > floor and sweeps < MOST_SWEEPS and idle < _IDLE_SWEEPS:
        before = correction.steps if sweeps else 0
        if correction.steps == before:
            zeta = selector.advance(correction, zeta, rng, len(active))
        sweeps, position = sweeps + 1, correction.steps - before
        residual = _sampled(correction)
        if not residual <= _CLEARLY * fraction * initial:
            residual = float(np.linalg.norm(correction.residual(fresh=True)[active]))
        if residual <= fraction * initial:
            break
        idle, lowest = (0, residual) if residual < _PROGRESS * lowest else (idle + 1, lowest)
    return Stay(group, initial, residual, sweeps, position), zeta


def _sampled(correction: Correction) -> float:
    """The residual's norm as estimated from a sample of rows, or infinity where sampling would save little."""
    block = correction.block
    if block.sparse or block.size * correction.delta.nbytes < _CACHE_BYTES or len(block.active) < 8 * _SAMPLE_ROWS:
        return math.inf
    sample = slice(None, None, block.size // _SAMPLE_ROWS)
    residual = correction.target[sample] - block.times(correction.delta, sample) - block.ridge * correction.y[sample]
    before = float(np.linalg.norm(correction.target[sample]))
    return float(np.linalg.norm(residual) * np.linalg.norm(correction.target)) / before if before else math.inf
