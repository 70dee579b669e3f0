"""A least-squares fit grows by adding and merging, and matches a solve of all its rows."""

import shutil

import numpy as np
import pytest
from systems import Watched, consistent, dense_answer, error, failing_at, normal, store

from oocsolve import BudgetError, InputError, LeastSquares, StorageError


def fit_of(A, b, **options):
    fit = LeastSquares()
    fit.add(A, b, **options)
    return fit


def test_add_merge_save_and_solve_for_any_ridge(tmp_path):
    A, b = normal(300, 6) @ normal(6, 9), normal(300, 2)
    first, second = fit_of(A[:100], b[:100]), fit_of(*store(tmp_path / "s.h5", A[100:], b[100:]))
    first.merge(second).save(tmp_path / "fit.npz")
    (tmp_path / "s.h5").unlink()
    fit = LeastSquares.load(tmp_path / "fit.npz")
    assert (first.rows, second.rows, fit.rows, fit.solve().rank) == (100, 200, 300, 6)
    for ridge in (0, 0.1, 1e3, 1e90):
        assert error(fit.solve(ridge).x, dense_answer(A, b, ridge)) < 1e-10
    assert error(fit.solve(x0=normal(9, 2)).x, dense_answer(A, b, x0=normal(9, 2))) < 1e-10
    assert error(first.solve().x, dense_answer(A[:100], b[:100])) < 1e-10


def test_later_rows_may_be_complex_or_of_another_scale():
    A, b = normal(60, 4, is_complex=True), normal(60)
    A[:30] = A[:30].real
    fit = fit_of(A[:30].real * 2.0**125, b[:30] * 2.0**125)
    fit.add(A[30:] * 2.0**131, b[30:] * 2.0**131)
    weights = np.repeat([1, 64], 30)
    assert error(fit.solve().x, dense_answer(A * weights[:, None], b * weights)) < 1e-12


def test_once_knows_a_file_its_copy_and_its_old_part(tmp_path):
    A, b = normal(500, 5), normal(500)
    fit = LeastSquares()
    assert fit.add(*store(tmp_path / "s.h5", A[:200], b[:200]), once=True) == 200
    assert fit.add(f"{tmp_path}/s.h5::A", f"{tmp_path}/s.h5::b", once=True) == 0
    shutil.copy(tmp_path / "s.h5", tmp_path / "t.h5")
    assert fit.add(f"{tmp_path}/t.h5::A", f"{tmp_path}/t.h5::b", once=True) == 0
    assert fit.add(*store(tmp_path / "s.zarr", A[:200], b[:200], chunks=(7, 2)), once=True) == 0
    assert fit.add(*store(tmp_path / "s.h5", A[:300], b[:300]), once=True) == 100
    assert fit.add(*store(tmp_path / "s.h5", A[300:], b[300:]), once=True) == 200
    assert error(fit.solve().x, dense_answer(A, b)) < 1e-13
    with pytest.raises(InputError, match="twice"):
        fit.merge(fit_of(A[:200], b[:200], once=True))


def test_a_failed_add_changes_nothing():
    A, b = consistent(40_000, 5)
    fit = LeastSquares(memory="1MB")
    fit.add(A[:50], normal(50))
    with pytest.raises(StorageError):
        fit.add(Watched(A, failing_at(3)), b)
    assert error(fit.solve().x, dense_answer(A[:50], normal(50))) < 1e-13


def test_bad_fits(tmp_path):
    (tmp_path / "junk").write_bytes(b"junk")
    with pytest.raises(StorageError, match="damaged"):
        LeastSquares.load(tmp_path / "junk")
    with pytest.raises(InputError, match="no rows"):
        LeastSquares().solve()
    with pytest.raises(BudgetError) as refusal:
        LeastSquares(memory="1MB").add(*consistent(400, 400))
    assert LeastSquares(memory=refusal.value.needed).add(*consistent(400, 400)) == 400
