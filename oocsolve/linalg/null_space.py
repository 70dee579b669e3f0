"""Turn null vectors of a matrix M into the `NullSpace` by which x gets the minimum norm."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array, Steps
from oocsolve.linalg import lapack
from oocsolve.linalg.factor import NullSpace, rank_cutoff
from oocsolve.linalg.pacing import ENTRY_FLOPS, Pacer
from oocsolve.linalg.products import norms


def drop_rounding(vectors: Array) -> None:
    """Zero the entries that are rounding noise, in null vectors of unit columns that each have 1 as a pivot entry.

    Such noise on a short column would become a large entry once the scaling is undone.
    """
    least = rank_cutoff(len(vectors)) / math.sqrt(len(vectors))
    for vector in vectors.T:
        vector[abs(vector) <= least] = 0


@saveable("NullFactoring")
@dataclass(eq=False)
class NullFactoring:
    """Null vectors of M with unit columns, on their way to becoming a `NullSpace` in place."""

    basis: Array
    q: Array
    r: Array
    tau: Array
    """The scalars of the reflections that `q` holds until Q is formed."""

    @classmethod
    def of(cls, vectors: Array) -> NullFactoring:
        nullity, dtype = vectors.shape[1], vectors.dtype
        return cls(vectors, np.zeros_like(vectors), np.zeros((nullity, nullity), dtype, "F"), np.zeros(nullity, dtype))

    def steps(self, lengths: Array, pacer: Pacer) -> Steps[NullSpace]:
        """Undo the scaling of the columns by these lengths, and factor the basis."""
        basis, q, r, tau = self.basis, self.q, self.r, self.tau
        nullity = len(r)

        def unscale(block: slice) -> None:
            vectors = basis[:, block]
            vectors /= lengths[:, np.newaxis]
            vectors /= norms(vectors)
            q[:, block] = vectors

        def reflect(block: slice) -> None:
            panel = q[block.start :, block]
            lapack.factor_qr(panel, tau[block])
            lapack.reflect(panel, tau[block], q[block.start :, block.stop :], adjoint=True)
            for j in range(block.start, block.stop):
                r[: j + 1, j] = q[: j + 1, j]

        def form_q(from_end: slice) -> None:
            block = slice(nullity - from_end.stop, nullity - from_end.start)
            panel = q[block.start :, block]
            lapack.reflect(panel, tau[block], q[block.start :, block.stop :], adjoint=False)
            lapack.form_q(panel, tau[block])
            q[: block.start, block] = 0

        yield from pacer.in_blocks("unscale null vectors", nullity, 8 * ENTRY_FLOPS * len(basis), unscale)
        yield from pacer.in_blocks("reflect null vectors", nullity, 8 * basis.size, reflect, least=8)
        yield from pacer.in_blocks("form their Q", nullity, 8 * basis.size, form_q, least=8)
        return basis, q, r
