"""With a small A, series with any gaps are fitted together, and get the answers that separate solves would."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from servers import local_cluster
from systems import error, normal, resumed_at_every_pause, store, traced

from oocsolve import QR, BudgetError, InputError, Status, plan, solve

YEARS = 1980 + np.arange(60) / 12
ONE_BY_ONE = QR(stable=True)
"""A method that gets a run for each pattern of gaps."""


def cloudy(rows, columns, share=0.4, **options):
    """Each series has gaps of its own. The second has no value, and the third has one."""
    b = normal(rows, columns, **options)
    b[np.random.default_rng(1).random(b.shape) < share] = np.nan
    b[:, 1], b[1:, 2], b[0, 2] = np.nan, np.nan, 1
    return b


def answer(A, b, weights=None, ridge=0.0, penalty=None, bounds=None):
    d = A.shape[1]
    roots, beneath = np.sqrt(np.ones(len(A)) if weights is None else weights), np.eye(d) if penalty is None else penalty
    x = np.full((d, b.shape[1]), np.nan, np.result_type(A, b))
    for j, column in enumerate(b.T):
        if (kept := ~np.isnan(column) & (roots > 0)).sum() >= (1 if ridge else d):
            stacked = np.vstack([(A * roots[:, None])[kept], np.sqrt(ridge) * beneath])
            side = np.r_[(column * roots)[kept], np.zeros(len(beneath))]
            if bounds is None:
                x[:, j] = np.linalg.lstsq(stacked, side)[0]
            else:
                x[:, j] = scipy.optimize.lsq_linear(stacked, side, bounds, "bvls", tol=1e-14).x
    return x


def assert_each(x, expected, tolerance=1e-10):
    assert np.array_equal(np.isnan(x), np.isnan(expected))
    differences, sizes = (np.linalg.norm(np.nan_to_num(values), axis=0) for values in (x - expected, expected))
    assert (differences <= tolerance * sizes + 1e-14).all()


def runs(result):
    """The verifications: one for each batch, and at least one for each series that got a run of its own."""
    return sum(entry.verified for entry in result.history)


OPTIONS = {
    "weights": {"weights": np.r_[0, np.linspace(1, 3, 59)]},
    "ridge": {"ridge": 0.3},
    "penalty": {"ridge": 2.0, "penalty": np.diff(np.eye(3), axis=0) + 0.1},
    "bounds": {"bounds": (-0.15, np.inf)},
}
PAIRS = [(), *itertools.combinations(OPTIONS, 1), *itertools.combinations(OPTIONS, 2)]


def options_of(names):
    return {name: value for each in names for name, value in OPTIONS[each].items()}


@pytest.mark.parametrize("names", PAIRS, ids="+".join)
@pytest.mark.parametrize(
    ("form", "method"), [(np.asarray, "auto"), (scipy.sparse.csc_array, "auto"), (np.asarray, ONE_BY_ONE)]
)
def test_each_option_and_each_pair(form, method, names):
    A, b, options = normal(60, 3), cloudy(60, 8), options_of(names)
    result = solve(form(A), b, skip_nan=True, method=method, **options)
    assert_each(result.x, answer(A, b, **options))
    squares = options.get("weights", np.ones(60))[:, None] * (b - A @ result.x) ** 2
    assert result.residual_norm == pytest.approx(np.sqrt(np.nansum(squares)))
    assert (result.status, result.warnings) == (Status.LEAST_SQUARES, ())


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_complex_b(is_complex):
    A, b = normal(60, 3, is_complex=is_complex), cloudy(60, 600, is_complex=True)
    result = solve(A, b, skip_nan=True, ridge=0.1)
    assert_each(result.x, answer(A, b, ridge=0.1))
    assert runs(result) == 1


@pytest.mark.parametrize(("n_cols", "memory", "workers"), [(2, 1_000_000, 1), (5, 3_000_000, 1), (2, 9_000_000, 2)])
def test_thousands_of_patterns_take_one_read_within_the_budget(tmp_path, n_cols, memory, workers):
    A, b = normal(60, n_cols), cloudy(60, 4000)
    np.save(tmp_path / "b.npy", b)
    arguments, options = (A, tmp_path / "b.npy"), {"skip_nan": True, "memory": memory, "workers": workers}
    result, peak = traced(lambda: solve(*arguments, **options))
    assert peak < plan(*arguments, **options).peak_memory <= memory
    assert_each(result.x, answer(A, b))
    assert runs(result) < 20
    assert (result.io.passes, result.io.bytes_read) == (1, A.nbytes + b.nbytes)


def test_the_error_estimate_holds_for_an_ill_conditioned_trend():
    A = np.c_[(1980.0 + np.arange(60))[:, None] ** [2, 1, 0]]
    x = np.random.default_rng(0).integers(1, 9, (3, 300)) * [[1.0], [2.0**11], [2.0**22]]
    gaps = np.isnan(cloudy(60, 303)[:, 3:])
    result = solve(A, np.where(gaps, np.nan, A @ x), skip_nan=True)  # All products are exact.
    assert (result.status, runs(result)) == (Status.SOLVED, 1)
    assert max(error(*pair) for pair in zip(result.x.T, x.T, strict=True)) < 10 * result.error_estimate < 1e-8


def test_constant_and_zero_series_need_no_run_of_their_own():
    b = cloudy(60, 203)[:, 3:] * 0 + np.linspace(0, 5, 200)
    result = solve(np.c_[YEARS, np.ones(60)], b, skip_nan=True)
    assert abs(result.x - [np.zeros(200), np.linspace(0, 5, 200)]).max() < 1e-9
    assert (result.status, runs(result)) == (Status.SOLVED, 1)


def seasonal(columns):
    """A has a column for the first six rows, in which two of the series have no value."""
    b = cloudy(60, columns, share=0.05)
    b[:6, 4] = b[:9, -3] = np.nan
    return np.c_[normal(60, 2), np.arange(60) < 6], b


def test_a_rank_deficient_series_gets_the_smallest_norm_and_a_warning():
    A, b = seasonal(30)
    result = solve(A, b, skip_nan=True)
    assert_each(result.x, answer(A, b))
    assert ["rank is 2 of 3" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("kind", ["deficient", "float32", "tiny", "huge"])
def test_what_is_in_doubt_gets_the_result_of_separate_runs(kind):
    A, b, scales = normal(60, 3), cloudy(60, 6), np.ones(6)
    if kind in ("deficient", "float32"):
        A[:, 2] = A[:, 0] / 3 + A[:, 1]
    else:
        scales[3:5] = 1e-200 if kind == "tiny" else 1e200
    A = A.astype("f4") if kind == "float32" else A
    together, apart = (solve(A, b * scales, skip_nan=True, method=method) for method in ("auto", ONE_BY_ONE))
    assert_each(together.x / scales, apart.x / scales)
    assert together.warnings == apart.warnings
    assert together.residual_norm == pytest.approx(apart.residual_norm)


def test_nan_in_a_is_refused_only_where_b_has_a_value():
    A, b = normal(60, 3), cloudy(60, 6)
    A[5], b[5] = np.nan, np.nan
    assert_each(solve(A, b, skip_nan=True).x, answer(A, b))
    b[5, 4] = 1
    with pytest.raises(InputError, match="row 5"):
        solve(A, b, skip_nan=True)


@pytest.mark.parametrize("names", [(), ("weights", "penalty")], ids="+".join)
def test_a_run_resumes_between_batches_and_within_one(tmp_path, names):
    (A, b), options = seasonal(1500), options_of(names) | {"skip_nan": True, "memory": 500_000}
    result = resumed_at_every_pause(tmp_path, A, b, pauses=4, **options)
    assert_each(result.x, answer(A, b, **options_of(names)))
    assert result.residual_norm == pytest.approx(solve(A, b, **options).residual_norm, rel=1e-14)
    again = solve(A, b, checkpoint=tmp_path, **options)
    assert (again.resumed, again.residual_norm) == (True, result.residual_norm)
    assert again.io.bytes_read < result.io.bytes_read + b.nbytes / 2


def test_the_callback_stops_the_run_after_a_batch():
    result = solve(normal(60, 2), cloudy(60, 3000), skip_nan=True, memory="600kB", callback=lambda _: True, check=False)
    assert (result.status, result.verified, runs(result)) == (Status.INTERRUPTED, False, 1)


def test_the_least_budget_works():
    A, b = normal(60, 2), cloudy(60, 12)
    with pytest.raises(BudgetError) as refusal:
        plan(A, b, skip_nan=True, memory=2000)
    assert_each(solve(A, b, skip_nan=True, memory=refusal.value.needed).x, answer(A, b), 1e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("cluster")
def test_on_a_cluster(tmp_path):
    A, b = seasonal(8)
    options = options_of(["weights", "penalty"])
    addresses, wide = store(tmp_path / "s.h5", A, b), normal(60, 70)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("b", data=b.reshape(60, 2, 4), chunks=(10, 2, 2), compression="lzf")
    with local_cluster(2) as client:
        there = {"skip_nan": True, "client": client}
        assert_each(solve(*addresses, **there).x, answer(A, b))
        assert_each(solve(*addresses, **there, **options, method="lsqr").x, answer(A, b, **options), 1e-6)
        cube = solve(scipy.sparse.csr_array(A), f"{tmp_path}/c.h5::b", **there, method=ONE_BY_ONE)
        assert_each(cube.x.reshape(3, 8), answer(A, b))
        assert_each(solve(wide, b, **there, ridge=1.0).x, answer(wide, b, ridge=1.0))
