"""The probe: a random problem that an iteration solves beside b, in the same passes, to learn A's sensitivity.

A tall or square A gets A·z = 0 from a random z, whose answer is known to be zero. A wide A gets A·z = w for a
random w, whose residual is known to reach zero. Either way the probe starts with a standard normal component
along every singular vector, and so it vanishes only when the iteration has met them all, which b need not
make it do. A probe that comes to rest without vanishing shows that A is rank-deficient.
"""

from __future__ import annotations

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import Acceptance

GONE = 1e-3
"""The norm below which the probe has vanished.

A component that the iteration never reduced is standard normal, so it is this small about once in a thousand.
"""
AT_REST = 1e-13
"""A probe whose residual has fallen by this factor, and which has not vanished, lies in the null space."""
DEFICIENT = "A is rank-deficient, or nearly so; x is the solution of smallest norm."
UNBUDGETED_BYTES = 128_000
"""A probe this small counts among Python's own objects, as the history does, and takes nothing from the budget."""
# Tests and examples often draw their data from a generator with the same small seed, so the probe has its own.
_STREAM = 0x70726F6265


def random_values(count: int, seed: int, place: int = 0) -> Array:
    """Standard normal values, the same for the same seed and place."""
    return np.random.default_rng([_STREAM, seed, place]).standard_normal(count)


def budgeted(nbytes: int) -> int:
    """The bytes of spare memory that a probe of `nbytes` is charged, which is none for a small probe."""
    return nbytes if nbytes > UNBUDGETED_BYTES else 0


def last_pass(needed: float, acceptance: Acceptance) -> float:
    """The pass after which the probe is given up, if b was finished in `needed` passes.

    A user who has loosened tol so far that any error is accepted wants few passes, and gets a short wait.
    """
    return 4 * needed + 100 if acceptance.aim < 1 else 1.5 * needed + 2
