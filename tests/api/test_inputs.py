"""Odd input that must just work, and bad input that must be named."""

import tracemalloc

import dask.array
import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from systems import METHODS, consistent, dense_answer, easy_square, error, normal, store
from tiers import slow_except

from oocsolve import BudgetError, InputError, Kaczmarz, NotConverged, Status, open_matrix, solve

ODD = {
    "identity": np.eye(50),
    "zero_rows": np.vstack([np.zeros((20, 6)), normal(30, 6), np.zeros((9, 6))]),
    "duplicate_rows": np.tile(normal(7, 12), (9, 1)),
    "one_row": normal(1, 9),
    "one_column": normal(33, 1),
    "one_cell": np.array([[4.0]]),
    "last_group_of_one_row": normal(57, 5),
    "all_zero": np.zeros((20, 3)),
}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", ODD)
@pytest.mark.parametrize("method", ["auto", "kaczmarz", "lsqr", "qr", "coordinate"])
def test_odd_shapes(method, name, form):
    A = ODD[name]
    b = A @ normal(A.shape[1])
    x = solve(form(A), b, method=method, group_rows=7).x
    assert error(A @ x, b) < 1e-7
    assert method == "coordinate" or error(x, np.linalg.pinv(A) @ b) < 1e-7


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_zero_rhs(method):
    result = solve(easy_square(40)[0], np.zeros(40), method=method, group_rows=7)
    assert (result.status, result.residual_norm, result.relative_residual) == (Status.SOLVED, 0, 0)
    assert not result.x.any()


@pytest.mark.parametrize("of_b", [1e-150, 1, 1e150])
@pytest.mark.parametrize("of_a", [1e-150, 1, 1e150])
@pytest.mark.parametrize("method", slow_except(["auto", *METHODS], "auto", "kaczmarz", "lsqr"))
def test_extreme_scales(method, of_a, of_b):
    A, b = easy_square(40)
    result = solve(A * of_a, b * of_b, method=method, group_rows=7)
    x = result.x * of_a / of_b
    assert error(x, np.linalg.solve(A, b)) < 1e-7
    assert result.residual_norm / of_b == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-3, abs=1e-13)


@pytest.mark.parametrize("method", ["kaczmarz", "lsqr", "qr"])
def test_the_scale_may_show_only_in_a_late_group(method):
    A, b = consistent(90, 5)
    weights = np.repeat([1e-120, 1.0, 1e140], 30)
    assert error(solve(A * weights[:, None], b * weights, method=method, group_rows=10).x, dense_answer(A, b)) < 1e-6


def test_a_ridge_is_scaled_with_the_data():
    A, b = consistent(60, 5)
    assert error(solve(A * 1e100, b * 1e100, ridge=7e200).x, dense_answer(A, b, ridge=7)) < 1e-10


def test_a_solution_beyond_float64_is_refused():
    A, b = consistent(20, 3)
    with pytest.raises(InputError, match="beyond the range"):
        solve(A * 1e-200, b * 1e200)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i8", "f2", "f4", ">f8", "c8", "c16"])
@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_stored_types(tmp_path, dtype, suffix):
    A = np.random.default_rng(0).integers(0, 2 if dtype == "?" else 9, (80, 6)).astype(dtype)
    b = (A @ np.arange(6.0)).real.astype("f4")
    result = solve(*store(tmp_path / f"s.{suffix}", A, b), method="kaczmarz", group_rows=9)
    assert result.x.dtype == (np.complex128 if dtype[0] == "c" else np.float64)
    assert error(result.x, np.arange(6.0)) < 1e-6


def test_objects_give_the_same_answer_and_stay_open(tmp_path):
    A, b = consistent(70, 6)
    store(tmp_path / "s.h5", A, b)
    store(tmp_path / "s.zarr", A, b, chunks=(10, 6), shards=(20, 6))
    np.save(tmp_path / "A.npy", np.asfortranarray(A))
    with h5py.File(tmp_path / "s.h5") as file, open_matrix(f"{tmp_path}/s.h5::A") as opened:
        group, blocks = zarr.open_group(tmp_path / "s.zarr", mode="r"), dask.array.from_array(A, ((9, 40, 21), 4))
        mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
        for source in (file["A"], opened, group["A"], blocks, mapped, tmp_path / "A.npy", A.tolist()):
            assert error(solve(source, file["b"], group_rows=16).x, dense_answer(A, b)) < 1e-12
        assert np.array_equal(opened.read_rows(0, 70), file["A"][...])


@pytest.mark.parametrize("method", METHODS)
def test_the_callers_arrays_are_not_written_to(method):
    A, b = easy_square(30)
    given = [A * 1e150, b * 1e-100, normal(30) * 1e-250]
    for array in given:
        array.flags.writeable = False
    assert error(solve(given[0], given[1], x0=given[2], method=method).x * 1e250, np.linalg.solve(A, b)) < 1e-7


@pytest.mark.parametrize(("given", "returned"), [((30,), (4,)), ((30, 1), (4, 1)), ((1, 30), (4,)), ((30, 3), (4, 3))])
def test_x_is_shaped_as_b_is(given, returned):
    assert solve(normal(30, 4), normal(*given)).x.shape == returned


def test_unsorted_and_repeated_indices():
    rng = np.random.default_rng(0)
    A = scipy.sparse.csr_array((normal(1200), rng.integers(0, 20, 1200), np.arange(0, 1201, 10)), (120, 20))
    indices, b = A.indices.copy(), A @ normal(20)
    for method in ("kaczmarz", "coordinate", "lsqr", "qr"):
        assert error(solve(A, b, method=method, group_rows=25).x, normal(20)) < 1e-6
    assert np.array_equal(A.indices, indices)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("method", METHODS)
def test_non_finite_values_are_placed(method, value, form):
    A, b = easy_square(60)
    bad = A.copy()
    bad[47, 11] = value
    with pytest.raises(InputError, match="row 47, column 11"):
        solve(form(bad), b, method=method, group_rows=8)
    b[59] = value
    with pytest.raises(InputError, match="row 59"):
        solve(form(A), b, method=method, group_rows=8)


def test_nan_is_found_in_rows_that_only_verification_reads():
    A, b = consistent(50_000, 4)
    A[-1, 0] = np.nan
    with pytest.raises(InputError, match="row 49999"):
        solve(A, b, method="kaczmarz", memory=200_000)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        (np.ones(5), np.ones(5), "two dimensions"),
        (np.ones((0, 3)), np.ones(0), "empty"),
        (np.ones((3, 0)), np.ones(3), "empty"),
        (np.array([["a", "b"]]), np.ones(1), "text"),
        (np.ones((5, 2)), np.ones(4), "must have 5 rows.*length 4"),
        (np.ones((5, 2)), np.ones(2), "transpose"),
        (np.ones((5, 2)), np.ones((5, 0)), "must have 5 rows"),
        ("absent.h5::A", np.ones(2), "absent.h5"),
        (None, np.ones(2), "NoneType"),
    ],
)
def test_bad_systems(A, b, cause):
    with pytest.raises(InputError, match=cause):
        solve(A, b)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cg"},
        {"method": Kaczmarz},
        {"memory": "lots"},
        {"memory": 0},
        {"tol": -1},
        {"tol": float("nan")},
        {"tol": "1e-8"},
        {"ridge": float("inf")},
        {"max_passes": 0},
        {"group_rows": 2.5},
        {"workers": 0},
        {"seed": -1},
        {"x0": np.ones(4)},
        {"x0": [1, np.nan, 1]},
        {"callback": 3},
        {"scratch": "absent"},
        {"client": "tcp://127.0.0.1:1"},
        {"time_limit": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match={"memory": "size"}.get(name := next(iter(options)), name)):
        solve(*consistent(9, 3), **options)


@pytest.mark.parametrize(
    "options", [{"fraction": 0}, {"rule": "best"}, {"schedule": "any"}, {"directions": -1}], ids=str
)
def test_bad_method_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Kaczmarz(**options)


@pytest.mark.parametrize("form", slow_except([np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array], np.asarray))
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_refusal_names_a_budget_that_works(method, form):
    A, b = easy_square(100)
    with pytest.raises(BudgetError, match="at least") as refusal:
        solve(form(A), b, method=method, memory=100)
    named = str(refusal.value).split("at least ")[1].split(",")[0].rstrip(".")
    assert error(solve(form(A), b, method=method, memory=named).x, np.linalg.solve(A, b)) < 1e-7


@pytest.mark.parametrize(
    ("shape", "chunks", "refusal", "cause"),
    [
        ((10**15, 10**6), (1, 1), InputError, "beyond the limits"),
        ((10**6, 10**12), (1, 8), InputError, "beyond the limits"),
        ((2, 10**8), (1, 10**6), BudgetError, "at least"),
        ((10**5, 10**5), (20_000, 20_000), BudgetError, "chunks"),
    ],
)
def test_absurd_declarations_are_refused_without_allocating(tmp_path, shape, chunks, refusal, cause):
    group = zarr.open_group(tmp_path / "s.zarr", mode="w")
    group.create_array("A", shape=shape, chunks=chunks, dtype="f8")
    group.create_array("b", shape=shape[:1], chunks=(1000,), dtype="f8")
    # An array with no chunk at all would be refused for that, whatever its size.
    for chunk in (tmp_path / "s.zarr/A/c/0/0", tmp_path / "s.zarr/b/c/0"):
        chunk.parent.mkdir(parents=True)
        chunk.write_bytes(b"never read")
    tracemalloc.start()
    try:
        with pytest.raises(refusal, match=cause):
            solve(f"{tmp_path}/s.zarr::A", f"{tmp_path}/s.zarr::b", memory="100MB")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_not_converged_carries_the_result():
    A, b = consistent(200, 200)
    with pytest.raises(NotConverged, match="limit of 4 passes") as failure:
        solve(A, b, method="lsqr", max_passes=4)
    result = failure.value.result
    assert result.status is Status.MAX_PASSES
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert result.relative_residual < 1
