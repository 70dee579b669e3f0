"""A ridge path matches dense answers, and keeps the promises of a solve."""

import itertools
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from in_process import call, report
from posed import dense, differences
from servers import local_cluster
from systems import error, normal, store, traced, with_singular_values
from tiers import slow_except

from oocsolve import BudgetError, InputError, NotConverged, Status, ridge_path, solve

RIDGES = np.logspace(-2, 3, 6)
METHODS = ["qr", "lsqr"]
# Python's own objects: the history, futures, the options.
OBJECTS = 400_000


def dense_path(A, b, ridges, weights=None, penalty=None, shift=0):
    """Each ridge by its own QR factorisation of the stacked matrix, with the columns at unit length."""
    A, columns = dense(A) + shift * np.eye(*A.shape), b.reshape(len(b), -1)
    if weights is not None:
        A, columns = ((np.sqrt(weights)[:, None] * values)[weights > 0] for values in (A, columns))
    L = np.eye(A.shape[1]) if penalty is None else dense(penalty)
    L, n, xs, traces = np.diag(L) if L.ndim == 1 else L, len(A), [], []
    for ridge in ridges:
        stacked = np.r_[A, np.sqrt(ridge) * L]
        lengths = np.linalg.norm(stacked, axis=0)
        q, r = np.linalg.qr(stacked / lengths)
        xs.append(scipy.linalg.solve_triangular(r, q[:n].conj().T @ columns) / lengths[:, None])
        traces.append(np.linalg.norm(q[:n]) ** 2)
    norms, traces = np.array([np.linalg.norm(columns - A @ x) for x in xs]), np.array(traces)
    xs = np.reshape(xs, (len(ridges), -1, *b.shape[1:]))
    return SimpleNamespace(xs=xs, norms=norms, traces=traces, gcv=n * norms**2 / (n - traces) ** 2, rows=n)


def matches(path, A, b, **posing):
    """Each x is within its stated error of the dense one, and the scores agree as far as the trace is known."""
    answer, is_exact = dense_path(A, b, path.ridges, **posing), path.method == "qr_path"
    errors = np.array([error(x, right) for x, right in zip(path.xs, answer.xs, strict=True)])
    assert path.converged
    assert (errors <= np.maximum(10 * path.error_estimates, 1e-9)).all()
    assert np.median(errors) < (1e-9 if is_exact else 1e-5)
    assert path.residual_norms == pytest.approx(answer.norms, rel=1e-6 if is_exact else 1e-4)
    if is_exact:
        assert path.gcv == pytest.approx(answer.gcv, rel=1e-5)
    else:  # Four standard deviations of an estimate from the fewest probes.
        spread = np.sqrt(2 * np.minimum(answer.traces, answer.rows - answer.traces) / 4)
        assert (abs(path.degrees_of_freedom - answer.traces) <= 4 * spread).all()
    best = path.gcv.argmin()
    assert (path.best_ridge, path.residual_norm) == (path.ridges[best], path.residual_norms[best])
    assert np.array_equal(path.x, path.xs[best])
    return answer


def noisy(rows, columns, *, is_complex=False, n_rhs=None, noise=3.0):
    A, trailing = normal(rows, columns, is_complex=is_complex), () if n_rhs is None else (n_rhs,)
    return A, A @ normal(columns, *trailing, seed=1) + noise * normal(rows, *trailing, seed=2)


def ill_posed(rows, columns, decades):
    A = with_singular_values(rows, columns, np.logspace(0, -decades, min(rows, columns)))
    return A, A @ normal(columns, seed=5) + 1e-3 * normal(rows, seed=6)


def posings(rows, columns):
    weights = np.where(np.arange(rows) % 4, 1 + normal(rows, seed=3) ** 2, 0)
    return {
        "plain": {},
        "weights": {"weights": weights},
        "differences": {"penalty": differences(columns, 2)},
        "diagonal": {"penalty": np.r_[0, 0, np.linspace(1, 3, columns - 2)], "weights": weights},
        "dense penalty": {"penalty": normal(columns + 3, columns, seed=4)},
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("posing", posings(4, 4))
@pytest.mark.parametrize("shape", [(90, 20), (24, 40)])
@pytest.mark.parametrize("kind", slow_except(["real", "complex", "sparse", "complex b"], "real"))
def test_it_matches_dense_answers(kind, shape, posing, method):
    A, b = noisy(*shape, is_complex=kind == "complex", n_rhs=None if kind == "real" else 2)
    A = scipy.sparse.csr_array(A * (abs(A) > 0.7)) if kind == "sparse" else A
    b, options = b + 1j * b[::-1] if kind == "complex b" else b, posings(*shape)[posing]
    matches(ridge_path(A, b, RIDGES, method=method, group_rows=16, **options), A, b, **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_shift_a_cube_and_ridges_in_any_order(method):
    A, b, ridges = normal(30, 30), normal(30, 2, 3), [10, 0.5, 300, 10]
    path = ridge_path(A, b, ridges, shift=2.0, method=method)
    matches(path, A, b, shift=2.0)
    assert (path.ridges.tolist(), path.xs.shape) == (ridges, (4, 30, 2, 3))


@pytest.mark.parametrize("method", slow_except(METHODS, "qr"))
@pytest.mark.parametrize("penalty", [None, differences(30)], ids=["plain", "differences"])
@pytest.mark.parametrize("rows", [200, 30, 20])
def test_the_default_ridges_find_the_lowest_score(rows, penalty, method):
    A, b = ill_posed(rows, 30, 8)
    path = ridge_path(A, b, method=method, penalty=penalty)
    best = matches(path, A, b, penalty=penalty).gcv[path.gcv.argmin()]
    lowest = dense_path(A, b, np.logspace(-11, 3, 300), penalty=penalty).gcv.min()
    assert best <= lowest * (1.001 if method == "qr" else 1.1)
    if method == "qr":  # The noise of the probes may move the lowest point of a curve that is nearly level.
        assert len(path.ridges) == 50
        assert not any("end of the range" in warning for warning in path.warnings)


@pytest.mark.slow
def test_the_iteration_leaves_out_the_slow_ridges_far_below_the_best():
    A, b = ill_posed(150, 120, 8)
    path, exact = (ridge_path(A, b, method=method) for method in ("lsqr", "qr"))
    assert path.ridges[0] <= path.best_ridge / 10
    assert len(path.ridges) < 50
    assert matches(path, A, b).gcv[path.gcv.argmin()] <= 1.03 * exact.gcv.min()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, differences(30)], ids=["plain", "differences"])
def test_the_iteration_does_not_stop_at_a_dip_before_short_columns_come_in(penalty):
    A, b = noisy(120, 30)
    A = A * np.logspace(3, -3, 30)
    path, exact = (ridge_path(A, b, method=method, penalty=penalty) for method in ("lsqr", "qr"))
    assert dense_path(A, b, [path.best_ridge], penalty=penalty).gcv[0] <= 1.05 * exact.gcv.min()


@pytest.mark.parametrize("ridges", [None, np.logspace(-22, 22, 12)], ids=["default", "given"])
@pytest.mark.parametrize("penalty", [None, np.r_[0, np.ones(11)]], ids=["plain", "diagonal"])
def test_columns_in_very_different_units(penalty, ridges):
    A, b = noisy(80, 12)
    A = A * np.logspace(9, -9, 12)
    matches(ridge_path(A, b, ridges, penalty=penalty), A, b, penalty=penalty)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
def test_a_rank_deficient_matrix(shape, method):
    A, b = normal(shape[0], 8) @ normal(8, shape[1]), normal(shape[0])
    A[:, 3] = A[5] = 0
    matches(ridge_path(A, b, RIDGES, method=method), A, b)


@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
def test_singular_values_near_rounding_with_tiny_ridges(shape):
    A, b = ill_posed(*shape, 14)
    path = ridge_path(A, b, np.logspace(-24, 0, 7), check=False)
    errors = np.array([error(x, right) for x, right in zip(path.xs, dense_path(A, b, path.ridges).xs, strict=True)])
    assert (errors <= 10 * path.error_estimates + 1e-12).all()
    assert errors[3:].max() < 1e-8
    assert any("few correct digits for" in warning for warning in path.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_a_null_space_that_the_penalty_shares_is_reported(method):
    A, b = noisy(60, 10)
    A[:, 1] = A[:, 0]
    path = ridge_path(A, b, RIDGES, penalty=np.r_[0, 0, np.ones(8)], method=method)
    reduced = dense_path(A[:, 1:], b, RIDGES, penalty=np.r_[0, np.ones(8)])
    assert path.residual_norms == pytest.approx(reduced.norms)
    assert any(("share a null space" if method == "qr" else "not assessed") in each for each in path.warnings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("of_A", "of_b"), [(1e100, 1e120), (1e-100, 1e-60)])
def test_data_of_extreme_size(of_A, of_b, method):
    A, b = noisy(60, 10, n_rhs=2)
    b[:, 1] *= 1e-70
    usual, path = (
        ridge_path(A, b, RIDGES, method=method),
        ridge_path(A * of_A, b * of_b, RIDGES * of_A**2, method=method),
    )
    assert error(path.xs * (of_A / of_b), usual.xs) < 1e-6
    assert path.gcv / of_b**2 == pytest.approx(usual.gcv)
    assert path.best_ridge / of_A**2 == pytest.approx(usual.best_ridge)


@pytest.mark.parametrize("method", METHODS)
def test_a_best_ridge_at_an_end_is_warned_of(method):
    A, b = noisy(200, 10)
    assert "than the smallest, 1e+03" in ridge_path(A, b, [1e3, 1e4], method=method).warnings[0]
    assert "than the largest, 0.001" in ridge_path(A, b, [1e-3, 1e-4], method=method).warnings[0]
    assert ridge_path(A, b, [1e-3, 8, 1e3], method=method).warnings == ()
    for data in ((A, A.sum(axis=1)), (A, 0 * b), (0 * A, b)):
        path = ridge_path(*data, method=method)
        assert "end of the range" in path.warnings[0]
        assert error(path.x, scipy.linalg.lstsq(*data)[0]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40_000, 50), (50, 40_000)])
def test_fifty_ridges_take_two_passes(tmp_path, shape):
    A, b = noisy(*shape, noise=0.01)
    A = A if shape[0] > shape[1] else np.asfortranarray(A)
    path = ridge_path(*store(tmp_path / "s.h5", A, b), memory=4e6 if shape[0] > shape[1] else 60e6)
    assert (path.method, len(path.ridges)) == ("qr_path", 50)
    assert A.nbytes <= path.io.bytes_read <= 2.2 * A.nbytes
    assert 1 <= path.io.passes <= 2
    left, values, right = np.linalg.svd(A, full_matrices=False)
    for ridge, x in zip(path.ridges, path.xs, strict=True):
        assert error(x, right.T @ (values / (values**2 + ridge) * (left.T @ b))) < 1e-8


@pytest.mark.slow
def test_one_krylov_space_costs_about_the_passes_of_its_hardest_ridge():
    A, b = noisy(600, 200)
    alone, path = (ridge_path(A, b, ridges, method="lsqr", memory=1.5e6) for ridges in ([1], np.logspace(0, 4, 30)))
    assert len(path.history) <= len(alone.history) + 3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qr", "auto"])
@pytest.mark.parametrize("case", ["tall", "wide", "penalty", "sparse", "complex"])
def test_the_least_budget_holds(tmp_path, case, method):
    shape = (250, 400) if case == "wide" else (700, 250)
    A, b = noisy(*shape, n_rhs=2, is_complex=case == "complex")
    A = scipy.sparse.csr_array(A * (abs(A) > 1.5)) if case == "sparse" else A
    posing = {"penalty": differences(250)} if case == "penalty" else {}
    addresses, ridges = store(tmp_path / "s.h5", A, b), np.logspace(2, 3, 2 if posing else 8)
    with pytest.raises(BudgetError, match="each of the ridges") as refusal:
        ridge_path(*addresses, ridges, memory=1e4, method=method, **posing)
    memory = refusal.value.needed + 500_000  # So that the groups are not single rows.
    path, peak = traced(lambda: ridge_path(*addresses, ridges, memory=memory, method=method, **posing))
    assert path.method == {"qr": "qr_path", "auto": "cg_path"}[method]
    assert peak <= memory + OBJECTS
    matches(path, A, b, **posing)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "posing"), [((40, 6), "plain"), ((6, 40), "weights"), ((40, 6), "differences")])
def test_it_resumes_from_every_pause(tmp_path, monkeypatch, shape, posing, method):
    monkeypatch.setattr("oocsolve.linalg.pacing.STEP_FLOPS", 3e4)
    A, b = noisy(*shape)
    options = posings(*shape)[posing] | {
        "method": method,
        "group_rows": 20,
        "ridges": [1e-14, 1, 1e14][: 3 - (method == "lsqr")],
    }
    unbroken = ridge_path(A, b, **options)
    for attempts in itertools.count(1):  # noqa: B007
        path = ridge_path(A, b, **options, checkpoint=tmp_path, checkpoint_every=0, time_limit=1e-9, check=False)
        assert path.xs.shape == (len(path.ridges), shape[1])
        if path.status is not Status.INTERRUPTED:
            break
    assert attempts > 6
    for finished in (path, ridge_path(A, b, **options, checkpoint=tmp_path)):
        assert np.array_equal(finished.xs, unbroken.xs)
        assert np.array_equal(finished.gcv, unbroken.gcv)
    with pytest.raises(InputError, match="different run"):
        ridge_path(A, b, **options | {"ridges": [2.0]}, checkpoint=tmp_path)
    with pytest.raises(InputError, match="different run"):
        solve(A, b, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_default_ridges_survive_a_resume(tmp_path, monkeypatch, method):
    monkeypatch.setattr("oocsolve.linalg.pacing.STEP_FLOPS", 1e6)
    A, b = noisy(40, 5)
    options = {"method": method, "checkpoint": tmp_path, "time_limit": 1e-9, "check": False}
    runs = (ridge_path(A, b, **options) for _ in range(100))
    path, unbroken = next(run for run in runs if run.converged), ridge_path(A, b, method=method)
    assert path.resumed
    assert np.array_equal(path.ridges, unbroken.ridges)
    assert np.array_equal(path.xs, unbroken.xs)


def test_a_path_that_is_cut_short_says_which_xs_were_measured():
    A, b = ill_posed(100, 40, 4)
    with pytest.raises(NotConverged) as stop:
        ridge_path(A, b, [1e-9, 10], method="lsqr", max_passes=15)
    path, answer = stop.value.result, dense_path(A, b, [10])
    assert (path.status, path.best_ridge) == (Status.MAX_PASSES, 10)
    assert np.isnan([path.gcv[0], path.residual_norms[0]]).all()
    assert path.error_estimates[0] == np.inf
    assert error(path.x, answer.xs[0]) <= path.error_estimates[1] < 1e-4


@pytest.mark.slow
def test_on_a_cluster(tmp_path):
    with local_cluster(2) as client:
        for shape, posing, method in [
            ((400, 12), "diagonal", "qr"),
            ((12, 400), "weights", "qr"),
            ((400, 8), "plain", "lsqr"),
        ]:
            A, b = noisy(*shape)
            addresses, options = store(tmp_path / f"{posing}.h5", A, b), posings(*shape)[posing]
            path = ridge_path(*addresses, RIDGES, method=method, client=client, group_rows=100, **options)
            matches(path, A, b, **options)
            assert path.gcv == pytest.approx(ridge_path(A, b, RIDGES, method=method, **options).gcv, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridges": []}, "one or more real numbers"),
        ({"ridges": 1.0}, "sequence"),
        ({"ridges": [[1], [1, 2]]}, "sequence"),
        ({"ridges": [1j]}, "real numbers"),
        ({"ridges": [1, 0]}, "entry 1, counting from 0, is 0"),
        ({"ridges": [np.nan]}, "positive and finite"),
        ({"ridges": [1e300]}, "too far apart"),
        ({"ridge": 1.0}, "use solve"),
        ({"bounds": (0, None)}, "without the bounds"),
        ({"skip_nan": True}, "weight of zero"),
        ({"x0": np.ones(3)}, "Leave x0 out"),
        ({"method": "kaczmarz"}, "Use qr, lsqr or auto"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        ridge_path(*noisy(9, 3), **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(100, 20), (20, 100)])
def test_the_command(tmp_path, shape):
    A, b = ill_posed(*shape, 6)
    addresses, path = store(tmp_path / "s.h5", A, b), ridge_path(A, b)
    flags = "--ridge", "auto", "-o", "x.h5::x", "--residuals", "r.npy", "--plot", "curve.svg"
    found = report("solve", *addresses, *flags, cwd=tmp_path)
    assert found["gcv"] == pytest.approx(path.gcv)
    with h5py.File(tmp_path / "x.h5") as file:
        assert file["x"].attrs["best_ridge"] == found["best_ridge"] == pytest.approx(path.best_ridge)
        assert error(file["x"][...], dense_path(A, b, [path.best_ridge]).xs[0]) < 1e-8
    assert error(np.load(tmp_path / "r.npy"), b - A @ path.x) < 1e-8
    assert "GCV score" in (tmp_path / "curve.svg").read_text()
    assert f"{path.best_ridge:.6g}" in call("solve", *addresses, "--ridge", "auto").stderr
    assert report("plan", *addresses, "--ridge", "auto")["method"] == "qr_path"


def test_the_command_refuses_what_it_cannot_do(tmp_path):
    addresses = store(tmp_path / "s.h5", *noisy(9, 3))
    assert "a number or auto" in call("solve", *addresses, "--ridge", "best", code=2).stderr
    assert (
        "without --state" in call("solve", *addresses, "--ridge", "auto", "--state", tmp_path / "f.npz", code=2).stderr
    )
    assert "without the bounds" in call("solve", *addresses, "--ridge", "auto", "--lower", "0", code=2).stderr


def test_a_singular_value_decomposition_that_fails_is_made_again_by_the_slower_driver(monkeypatch):
    svd = scipy.linalg.svd

    def failing(a, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            a[...] = np.nan
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(a, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    matches(ridge_path(normal(80, 12), normal(80), RIDGES, method="qr"), normal(80, 12), normal(80))


def test_a_factor_beyond_the_integers_of_lapack_is_refused_at_once():
    A = scipy.sparse.eye_array(27_000, format="csr")
    with pytest.raises(InputError, match=r"limited to 20,000\. Use lsqr or auto"):
        ridge_path(A, np.ones(27_000), RIDGES, method="qr", memory="1GB")
    assert error(ridge_path(A, np.ones(27_000), [1.0]).x, np.full(27_000, 0.5)) < 1e-8
