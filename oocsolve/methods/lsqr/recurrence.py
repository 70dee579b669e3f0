"""One iteration of LSQR on [A; √λI]·D⁻¹, for any number of columns. `units` is D, shaped to multiply x."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from oocsolve.core.types import Array, Steps
from oocsolve.linalg import probe
from oocsolve.linalg.products import RowTotal, norms, squared_norms
from oocsolve.linalg.system import System
from oocsolve.methods.lsqr.state import Bidiagonal
from oocsolve.paging.executor import Reduction


def bidiagonalise(
    r: Bidiagonal, system: System, units: Array | float, products: Callable[[Array, Array], Reduction[RowTotal]]
) -> Steps[Array]:
    """Make the pass for β·u ← A·v − α·u and α·v ← Aᴴu − β·v, and return β.

    `products(p, c)` is the pass that computes u = c·b − A·p and Aᴴu.
    """
    c, p = -r.alpha * r.c, np.asfortranarray(-r.v / units - r.alpha * r.p)
    total = yield from system.reduce(products(p, c))
    beta = np.sqrt(total.residual_squares + system.objective.penalty(squared_norms(p)))
    v = np.asfortranarray(system.objective.gradient(total.gradient, p))
    del total
    v *= reciprocal(beta)
    v /= units
    v -= beta * r.v
    for j, basis in enumerate(r.basis):
        if r.active[j] and basis.capacity and not r.alpha[j] < 0:
            if basis.count < basis.capacity:
                basis.push(r.v[:, j])
            basis.remove_from(v[:, j])
    r.alpha = norms(v) * r.active
    v *= reciprocal(r.alpha)
    p *= reciprocal(beta)
    r.c, r.p, r.v = c * reciprocal(beta), p, v
    return np.asarray(beta)


def move(r: Bidiagonal, x: Array, beta: Array, units: Array | float, starting: Array) -> None:
    """Rotate β away, and move the active columns of x. For the `starting` columns, β is the first residual."""
    inverse = reciprocal(np.hypot(r.rhobar, beta)) * r.active
    cosine, sine = r.rhobar * inverse, np.where(r.active, beta * inverse, 1.0)
    x += r.w * (cosine * r.phibar * inverse) / units
    r.w *= -sine * r.alpha * inverse
    r.w += r.v
    r.rhobar, r.phibar = np.where(starting, r.alpha, -cosine * r.alpha), np.where(starting, beta, sine * r.phibar)


def leads_into_null_space(directions: Array, images: Array) -> Array:
    """Whether A with unit columns maps each direction to little more than its rounding errors.

    `images` holds the ‖A·direction‖. Such a direction follows once the true ones are used up. A step along it would
    spoil x and leave r as it is.
    """
    return np.asarray(images < probe.AT_REST * norms(directions))


def reciprocal(values: Array) -> Array:
    """1/values, with 0 for 0: a recurrence that has ended stays at rest."""
    return np.asarray(np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0))
