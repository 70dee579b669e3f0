"""The blocked wrappers of LAPACK agree with NumPy."""

import numpy as np
import pytest
from systems import normal

from oocsolve.linalg import lapack


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_gram_matrix_is_formed_and_factored_in_blocks(monkeypatch, is_complex):
    monkeypatch.setattr(lapack, "LARGEST_SYMMETRIC", 7)
    rows = normal(60, 22, is_complex=is_complex)
    gram, whole = np.zeros((22, 22), rows.dtype, "F"), rows.T @ rows.conj()
    lapack.add_outer_products(rows.T, gram)
    np.testing.assert_allclose(gram, np.triu(whole), atol=1e-12)
    assert lapack.cholesky(gram)
    np.testing.assert_allclose(gram, np.linalg.cholesky(whole).conj().T, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("place", [(0, 0), (0, 1), (3, 9)])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_not_positive_definite(monkeypatch, dtype, place, value):
    monkeypatch.setattr(lapack, "LARGEST_SYMMETRIC", 7)
    a = np.eye(10, dtype=dtype, order="F")
    a[place] = value
    assert not lapack.cholesky(a)


@pytest.mark.parametrize("size", [0, 1e-310, np.nan])
def test_lu_reports_a_pivot_that_it_cannot_divide_by(size):
    assert lapack.factor_lu(np.asfortranarray(normal(5, 3) * [1, size, 1])) is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_swaps_of_lu_can_be_made_and_undone(is_complex):
    original = normal(40, 9, is_complex=is_complex)
    factors, swapped = original.copy("F"), original.copy("F")
    swaps = lapack.factor_lu(factors)
    lapack.swap_rows(swapped, swaps)
    np.testing.assert_allclose((np.tril(factors, -1) + np.eye(40, 9)) @ np.triu(factors[:9]), swapped, atol=1e-13)
    lapack.swap_rows(swapped, swaps, undo=True)
    np.testing.assert_array_equal(swapped, original)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("routine", ["cholesky", "absorb_rows", "add_outer_products"])
def test_the_lower_triangle_is_neither_read_nor_written(routine, is_complex):
    rows = normal(90, 70, is_complex=is_complex)
    gram = rows.conj().T @ rows
    clean = np.triu(gram).copy("F")
    marked = np.where(np.tri(70, k=-1, dtype=bool), np.nan, clean).copy("F")
    for a in clean, marked:
        if routine == "absorb_rows":
            lapack.absorb_rows(a, np.zeros((70, 0), a.dtype), rows.copy("F"), np.zeros((90, 0), a.dtype))
        else:
            getattr(lapack, routine)(*([a] if routine == "cholesky" else [rows.T, a]))
    np.testing.assert_array_equal(np.triu(marked), clean)
    assert np.isnan(marked[np.tril_indices(70, -1)]).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("in_steps", [False, True])
def test_pivoted_qr_factors_the_columns_in_the_order_that_it_returns(in_steps, is_complex):
    original = normal(70, 50, is_complex=is_complex) @ normal(50, 70, seed=1)
    original /= np.linalg.norm(original, axis=0)
    r, adjoint_q = original.copy("F"), np.eye(70, dtype=original.dtype, order="F")
    if in_steps:
        order, norms = np.arange(70), np.ones((2, 70))
        for columns in slice(0, 5), slice(5, 69), slice(69, 70):
            lapack.pivoted_qr_columns(r, adjoint_q, order, norms, columns)
    else:
        order = lapack.pivoted_qr(r, adjoint_q)
    np.testing.assert_allclose(adjoint_q @ original[:, order], np.triu(r), atol=1e-13)
    assert list(abs(r.diagonal()) > 1e-12) == [True] * 50 + [False] * 20


def test_products_over_no_rows_change_nothing(capfd):
    c = normal(4, 4).copy("F")
    lapack.add_outer_products(np.zeros((4, 0), order="F"), c)
    lapack.subtract_from_panel(np.zeros((0, 4), order="F"), c)
    lapack.multiply_subtract(np.zeros((4, 0), order="F"), np.zeros((0, 4), order="F"), c)
    np.testing.assert_array_equal(c, normal(4, 4))
    assert capfd.readouterr() == ("", "")  # The BLAS reports a bad argument only by printing it.


@pytest.mark.parametrize(
    "spoil",
    [np.ascontiguousarray, np.fliplr, np.float32, np.complex128, lambda a: np.broadcast_to(a[:, :1], a.shape)],
    ids=["rows", "reversed", "float32", "mixed", "broadcast"],
)
def test_an_operand_that_lapack_would_misread_is_refused(spoil):
    a = normal(4, 4).copy("F")
    with pytest.raises(ValueError, match="LAPACK"):
        lapack.multiply_subtract(spoil(a), a, a.copy("F"))


def test_a_vector_with_gaps_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        lapack.apply_triangle(np.eye(4, order="F"), np.ones(8)[::2])
