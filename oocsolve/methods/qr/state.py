"""The saveable state of QR."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.candidate import Candidate
from oocsolve.linalg.factor import Factor
from oocsolve.linalg.factoring import Factoring
from oocsolve.linalg.pacing import Pacer
from oocsolve.linalg.reductions import Square


@saveable("QRReduced")
@dataclass(eq=False)
class Reduced:
    """The total of the factoring pass, and the work on it that leads to the factor."""

    total: Square
    pacer: Pacer
    others: list[Square] = field(default_factory=list)
    """The triangles of the other workers that are still to be merged into `total`."""
    absorbed: int | None = None
    """The rows that are in `total`, while a Householder pass is pausing inside its groups."""
    squares: Array | None = None
    """The squared norms of the streamed matrix's columns, without the penalty."""
    factoring: Factoring | None = None
    in_doubt: bool | None = None
    """Whether a pass must confirm the Gram matrix's least eigenvalues. None until Cholesky's method has succeeded."""
    batch: int = 0
    """The number of null vectors that one pass checks, or 0 while there are none to check."""
    checked: int = 0
    """The number of null vectors that have passed the check."""
    refined: bool = False
    """Whether the present batch has failed once, and has been refined."""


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
    reduced: Reduced | None = None
    """The factor while it is being made."""
