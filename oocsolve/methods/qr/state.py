"""The saveable state of QR."""

from __future__ import annotations

import math
from dataclasses import dataclass

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import Factor


@saveable("QRState")
@dataclass(eq=False)
class QRState:
    """The factor, and x as far as it has been refined."""

    stable: bool
    """Whether to factor by Householder reflections instead of through the Gram matrix."""
    factor: Factor | None = None
    x: Array | None = None
    refinements: int = 0
    last_change: float = math.inf
    y: Array | None = None
    """For a wide A, x = x0 + Aᴴy."""
    update: Array | None = None
    """The change to y that the next pass brings into x."""
    previous: Candidate | None = None
    """The answer as it was before the last refinement."""
