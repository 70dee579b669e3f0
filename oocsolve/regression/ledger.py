"""What a growing model keeps of its rows, so that more can be added."""

from __future__ import annotations

from dataclasses import dataclass, field

from oocsolve.core.saveable import saveable
from oocsolve.regression.counting.sources import Counted
from oocsolve.regression.estimating.moments import Moments
from oocsolve.regression.reading.coding import Category


@saveable("Ledger")
@dataclass(eq=False)
class Ledger:
    """The moments of all rows so far, the levels that those rows had, and the sources that they came from."""

    moments: Moments
    categories: dict[str, Category] = field(default_factory=dict)
    counted: list[Counted] = field(default_factory=list)
