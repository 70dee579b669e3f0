"""The kernels that take rounded rows four at a time do what NumPy does with one row at a time."""

import numpy as np
import pytest
from systems import error, normal

from oocsolve.core import rounded_kernels


def rounded(height):
    """Integers, steps and the matrix that they stand for. Its rows are far from orthogonal, and the first is zero."""
    integers = (5000 * (1 + normal(height, 37))).astype(np.int16)
    steps = np.linspace(0, 1e-3, height)
    return integers, steps, steps[:, np.newaxis] * integers


@pytest.mark.parametrize("height", [2, 4, 5, 11])
def test_the_residual_and_the_gradient(height):
    integers, steps, A = rounded(height)
    x, b, gradient = normal(2, 37), normal(2, height), np.ones((2, 37))
    residual = b.copy()
    rounded_kernels.residual_and_gradient(integers, steps, x, residual, gradient)
    assert error(residual, b - x @ A.T) < 1e-14
    assert error(gradient, 1 + residual @ A) < 1e-14


@pytest.mark.parametrize("height", [2, 4, 5, 11])
def test_a_sweep(height):
    integers, steps, A = rounded(height)
    v, b, order = normal(2, 37), normal(2, height), np.random.default_rng(0).permutation(height)
    target, delta, y, x = b.copy(), np.zeros_like(v), np.zeros_like(b), v.copy()
    rounded_kernels.arrive_and_sweep(integers, steps, (A * A).sum(axis=1), (v, target, delta, y), order)
    for i in order[order > 0]:
        x += np.outer(b[:, i] - x @ A[i], A[i]) / (A[i] @ A[i])
    assert error(target, b - v @ A.T) < 1e-14
    assert error(delta, x - v) < 1e-6
    assert error(delta, y @ A) < 1e-14
