"""Whatever the system, the answer is right or it is not reported as converged."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import METHODS, dense_answer, normal, store, with_singular_values
from tiers import slow_except

from oocsolve import BudgetError, solve


@st.composite
def cases(draw):
    rows, columns, seed = draw(st.integers(1, 90)), draw(st.integers(1, 40)), draw(st.integers(0, 999))
    method = draw(st.sampled_from(["auto", "auto", *METHODS]))
    columns = rows if method == "lu" else columns
    rank = min(rows, columns, draw(st.integers(1, 100)))
    dtype = draw(st.sampled_from(["f8", "f8", "c16", "f4", "i4"]))
    if dtype in ("f4", "i4"):  # Small whole numbers keep the rank exact.
        A = np.round(2 * normal(rows, rank, seed=seed)) @ np.round(2 * normal(rank, columns, seed=seed + 1))
    else:
        A = with_singular_values(rows, columns, np.geomspace(1, draw(st.sampled_from([1, 0.1, 1e-3])), rank), seed)
        A = A * np.exp(1j * normal(columns)) if dtype == "c16" else A
    k, is_complex = draw(st.integers(1, 2)), draw(st.booleans())
    b = A @ normal(columns, k, seed=seed + 2, is_complex=is_complex)
    b = b + draw(st.sampled_from([0, 0, 1e-6, 1])) * normal(rows, k, seed=seed + 3)
    options = {
        "method": method,
        "memory": draw(st.sampled_from([None, 40_000, 150_000])),
        "group_rows": draw(st.none() | st.integers(3, 30)),
        "ridge": 0 if method == "lu" else draw(st.sampled_from([0, 0, 0.05])),
        "max_passes": 150,
    }
    x0 = normal(columns, k, seed=seed + 4) if draw(st.booleans()) else None
    scale = draw(st.sampled_from([1, 1, 1e-140, 1e30, 1e140])) if dtype in ("f8", "c16") else 1
    storage = draw(st.sampled_from(["array", "csr", "chunks", "gzip"]))
    return A.astype(dtype), b, x0, scale, options, storage, (draw(st.integers(1, rows)), draw(st.integers(1, columns)))


def check_right_or_not_converged(case):
    A, b, x0, scale, options, storage, chunks = case
    ridge = options["ridge"]
    options = options | {"ridge": ridge * scale**2, "x0": x0, "check": False}
    with tempfile.TemporaryDirectory() as folder:
        sources = (scipy.sparse.csr_array(A * scale) if storage == "csr" else A * scale), b * scale
        if storage in ("chunks", "gzip"):
            sources = store(
                Path(folder, "s.h5"), *sources, chunks=chunks, compression="gzip" if storage == "gzip" else None
            )
        try:
            result = solve(*sources, **options)
        except BudgetError as refusal:
            result = solve(*sources, **options | {"memory": refusal.needed})

    A = A.astype(np.result_type(A, float))
    norm = np.linalg.norm
    assert np.isfinite(result.x).all()
    slack = 1e-13 * (norm(b) + norm(A) * norm(result.x))
    assert abs(result.residual_norm / scale - norm(b - A @ result.x)) <= 1e-4 * norm(b - A @ result.x) + slack
    assert result.converged or result.method not in ("qr", "lu")
    if result.converged and A.any():
        answer, values = dense_answer(A, b, ridge, x0), np.linalg.svd(A, compute_uv=False)
        smallest = np.sqrt(values[values > 1e-12 * values[0]].min() ** 2 * (not ridge) + ridge)
        # What the two stopping tests allow, by the perturbation theory of least squares.
        allowed = 3e-8 * (norm(b) / smallest + norm(A) * norm(b - A @ answer) / smallest**2 + norm(answer))
        allowed += 0 if x0 is None else 3e-8 * norm(A) * norm(x0) / smallest
        difference = result.x - answer
        if result.method == "coordinate" and not ridge:
            difference = dense_answer(A, A @ difference)
        assert norm(difference) <= allowed


@pytest.mark.parametrize("examples", slow_except([20, 400], 20))
def test_right_or_not_converged(examples):
    settings(max_examples=examples)(given(cases())(check_right_or_not_converged))()
