"""The saveable state of LSQR."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oocsolve.core.saveable import saveable
from oocsolve.core.types import Array
from oocsolve.linalg.acceptance import Sensitivity
from oocsolve.linalg.directions import Directions
from oocsolve.linalg.factor import NullSpace


@saveable("Bidiagonal")
@dataclass(eq=False)
class Bidiagonal:
    """The LSQR recurrences for [A; √λI]·D⁻¹, with a column for each right-hand side.

    The left vector is u = c·b − A·p. The other names of vectors and scalars are Paige and Saunders's.
    """

    c: Array
    p: Array
    v: Array
    w: Array
    alpha: Array
    phibar: Array
    rhobar: Array
    active: Array
    """Whether each column is still being iterated."""
    basis: list[Directions]
    """The first vectors v of each column, against which later ones are reorthogonalised.

    They span the singular vectors that converge first, which rounding would otherwise bring back. The list is
    empty if there is no room for any.
    """
    inverse_norm: float = 0.0
    """In a checkpoint of the first release, the longest step d_k; see `LSQRState.inverse_squares`."""

    @classmethod
    def of_probes(cls, z: Array, basis: list[Directions]) -> Bidiagonal:
        """The recurrences that solve A·z = 0 from each column of z. They start as in `with_probe`."""
        c, phibar, rhobar = (np.zeros(z.shape[1]) for _ in range(3))
        alpha, active = np.full(z.shape[1], -1.0), np.ones(z.shape[1], bool)
        return cls(c, z.copy("F"), np.zeros_like(z), np.zeros_like(z), alpha, phibar, rhobar, active, basis)

    def with_probe(self, c: float, p: Array, basis: list[Directions]) -> Bidiagonal:
        """Append a column for the probe. The next iteration computes its u = c·b − A·p, which starts its recurrence.

        A negative alpha marks the column until then.
        """
        scalars = {"c": c, "alpha": -1.0, "phibar": 0.0, "rhobar": 0.0, "active": True}
        vectors = {"p": p, "v": np.zeros_like(p), "w": np.zeros_like(p)}
        parts: dict[str, Any] = {name: np.append(getattr(self, name), value) for name, value in scalars.items()}
        parts |= {name: np.vstack([getattr(self, name).T, value]).T for name, value in vectors.items()}
        return Bidiagonal(**parts, basis=self.basis + basis if self.basis else [])

    def without_probe(self) -> Bidiagonal:
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        parts: dict[str, Any] = {name: part[..., :-1].copy("F") for name, part in arrays.items()}
        return Bidiagonal(**parts, basis=self.basis[: len(self.c) - 1])


@saveable("NullSearch")
@dataclass(eq=False)
class NullSearch:
    """The search for the null space, from the moment when the first probe has come to rest."""

    vectors: Array
    """The null vectors that are known, for A with unit columns."""
    weights: Array
    """The singular values of the probes that `vectors` came from."""
    wanted: int | None
    """The number of probes to solve next: 0 once the basis is complete, and None if probes are too inexact."""
    pace: int
    """The iterations that the first probe took."""
    longest: float
    """The length of the longest column that may take part in a dependence."""
    errors: Array | None = None
    """The estimated error of each column of x. The search waits until b is finished, which sets this."""
    probes: Array | None = None
    """The iterates of the round under way, in the user's units."""
    recurrence: Bidiagonal | None = None
    iterations: int = 0
    """The iterations of the round under way."""
    images: list[float] = field(default_factory=list)
    """‖A·n‖ for the null vectors that have been measured."""
    batch: int = 0
    """The number of null vectors that one pass measures."""
    refined: int | None = None
    """The number of null vectors that have been refined, or None while there is no need to."""


@saveable("LSQRState")
@dataclass(eq=False)
class LSQRState:
    """The iterates, their recurrences, and what the probe has found."""

    x: Array
    """The iterates, one for each right-hand side. While the probe is being solved, it is an extra last column."""
    rhs: Array | None = None
    """‖b‖ for each column of x."""
    lengths: Array | None = None
    """D, if the columns are scaled."""
    recurrence: Bidiagonal | None = None
    iterations: int = 0
    restarts: int = 0
    deficient: bool = False
    """Whether the probe has shown that A is rank-deficient."""
    probed: bool = False
    """The probe has been started, or there is to be none."""
    probe_rhs: Array | None = None
    inverse_squares: Array = field(default_factory=lambda: np.zeros(2))
    """Σ‖d_k‖² and Σ‖D·d_k‖² over the probe's steps d_k, which have ‖A·d_k‖ = 1. They grow past 1/σ_min²."""
    needed: int | None = None
    """The iterations after which b was finished, and only the probe was left."""
    sensitivity: Sensitivity | None = None
    gradients: Array | None = None
    """‖g‖² and ‖D⁻¹g‖² for each column of b by the recurrences, as they were when the column was last worked on."""
    reached: list[float] = field(default_factory=list)
    """After each recent iteration, the least tolerance that x has met so far."""
    search: NullSearch | None = None
    """Set while x, found on scaled columns, waits for the null space that gives it the minimum norm."""
    null: NullSpace | None = None
