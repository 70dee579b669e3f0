"""Bounds give SciPy's answer, on the factor and by the projected iteration, with x exactly within them."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from posed import posed_answer
from systems import error, normal, resumed_at_every_pause, run, store, strict_json, traced, with_singular_values
from tiers import slow_except

from oocsolve import QR, InputError, Status, solve
from oocsolve.linalg import bounded_factor

BOTH = ["qr", "projected"]
BOUNDS = {
    "non-negative": (0, None),
    "box": (-0.05, 0.03),
    "without zero": (0.1, np.inf),
    "upper": (None, -0.01),
    "each": (np.where(np.arange(40) % 3, -0.02, -np.inf), np.linspace(0, 0.2, 40)),
}


def is_within(x, bounds):
    lower, upper = (default if side is None else side for side, default in zip(bounds, (-np.inf, np.inf), strict=True))
    return (lower <= x.T).all() and (upper >= x.T).all()


@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize(("rows", "ridge"), [(200, 0), (200, 5), (15, 5)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "csr"])
@pytest.mark.parametrize("method", BOTH)
def test_the_answer_is_that_of_scipy(method, form, rows, ridge, kind):
    A, b, bounds = normal(rows, 40), normal(rows, 3), BOUNDS[kind]
    result = solve(form(A), b, bounds=bounds, ridge=ridge, method=method, memory="150kB")
    assert is_within(result.x, bounds)
    assert error(result.x, posed_answer(A, b, bounds=bounds, ridge=ridge)) < min(
        max(result.error_estimate, 1e-13), 1e-5
    )
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-9)
    assert (result.method, result.warnings) == (method, ())


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize("condition", [1e1, 1e5])
def test_the_factor_takes_the_passes_of_an_ordinary_solve(tmp_path, condition, stable):
    A = with_singular_values(20_000, 30, np.geomspace(1, 1 / condition, 30))
    b = A @ normal(30) + 1e-7 * normal(20_000)
    options = {"memory": "1MB", "method": QR(stable)}
    plain, result = (solve(*store(tmp_path / "s.h5", A, b), bounds=each, **options) for each in (None, (-1, None)))
    assert result.io.passes < plain.io.passes + 0.1
    assert (result.x == -1).any()
    assert error(result.x, posed_answer(A, b, bounds=(-1, None))) < 1e-9
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-9)


@pytest.mark.parametrize("method", BOTH)
def test_bounds_can_make_the_answer_of_a_singular_matrix_unique(method):
    """A blur has no inverse, but few of the unknowns are free at the answer."""
    time = np.arange(80)
    A = np.exp(-(((time[:, None] - time) / 6) ** 2))
    b = A[:, [10, 40, 66]] @ [1, 2, 3] + 0.01 * normal(80)
    result = solve(A, b, bounds=(0, None), method=method)
    assert error(result.x, scipy.optimize.nnls(A, b, maxiter=9999)[0]) < max(result.error_estimate, 1e-12) < 1e-4
    assert result.warnings == ()


@pytest.mark.parametrize("shape", ["wide", "repeated column"])
@pytest.mark.parametrize("method", BOTH)
def test_many_solutions_are_warned_of(method, shape):
    A = normal(10, 40) if shape == "wide" else normal(60, 6)[:, [0, 1, 2, 3, 4, 5, 0]]
    b = A @ np.r_[np.ones(A.shape[1] - 3), -1, 1, 1] + 0.1 * normal(len(A))
    result = solve(A, b, bounds=(0, None), method=method)
    assert result.x.min() >= 0
    assert result.residual_norm == pytest.approx(scipy.optimize.nnls(A, b)[1], abs=1e-6)
    assert "one of many solutions" in result.warnings[0]


@pytest.mark.parametrize("method", BOTH)
def test_a_consistent_system_whose_answer_lies_on_its_bounds(method):
    A, x = normal(120, 50), normal(50).clip(0)
    result = solve(A, A @ x, bounds=(0, None), method=method)
    assert (result.status, result.warnings) == (Status.SOLVED, ())
    assert error(result.x, x) < max(result.error_estimate, 1e-14) < 1e-4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", BOTH)
def test_the_estimate_covers_a_weak_direction_that_the_model_knows(method, seed):
    A, x = np.c_[np.ones(36), 800 + normal(36, seed=seed), normal(36, 6)], abs(normal(8, seed=seed))
    result = solve(A, A @ x, bounds=(0, None), method=method)
    assert error(result.x, x) < 3 * result.error_estimate


@pytest.mark.parametrize("method", BOTH)
def test_equal_bounds_fix_an_entry_and_all_entries_may_be_held(method):
    A, b = normal(30, 3), normal(30)
    x = solve(A, b, bounds=([None, 2, None], [None, 2, np.inf]), method=method).x
    assert x[1] == 2
    assert error(x[::2], np.linalg.lstsq(A[:, ::2], b - 2 * A[:, 1])[0]) < 1e-8
    for bounds, answer in (((0, None), 0), ((7, 8), 7), (scipy.optimize.Bounds(5, 5), 5)):
        result = solve(abs(A), -abs(b), bounds=bounds, method=method)
        assert (result.x.tolist(), result.warnings) == ([answer] * 3, ())


@pytest.mark.parametrize("method", BOTH)
def test_units_do_not_matter(method):
    A, b, units = normal(90, 12), normal(90), np.geomspace(1e-6, 1e6, 12)
    answer = posed_answer(A, b, bounds=(-0.05, 0.1))
    for size in (1, 1e-150, 1e150):
        x = solve(A * units * size, b, bounds=(-0.05 / units / size, 0.1 / units / size), method=method).x
        assert error(x * size * units, answer) < 1e-6


@pytest.mark.parametrize("method", BOTH)
def test_a_stopped_run_is_within_its_bounds_from_any_start(method):
    A, b = normal(300, 40), normal(300)
    for x0 in (None, 9 * normal(40)):
        options = {"bounds": (1, 2), "method": method, "x0": x0, "group_rows": 30}
        stopped = solve(A, b, **options, check=False, checkpoint_every=0, time_limit=1e-9)
        assert not stopped.converged
        assert is_within(stopped.x, (1, 2))
        assert error(solve(A, b, **options).x, posed_answer(A, b, bounds=(1, 2))) < 1e-6


@pytest.mark.parametrize("method", slow_except(BOTH, "qr"))
def test_a_run_resumes_at_every_pause_and_knows_its_bounds(tmp_path, monkeypatch, method):
    monkeypatch.setattr(bounded_factor, "STEP_FLOPS", 1e4)
    A, b = normal(80, 16), normal(80, 2)
    options = {"bounds": (0, None), "method": method, "group_rows": 40, "memory": "200kB"}
    result = resumed_at_every_pause(tmp_path, A, b, pauses=10, **options)
    assert error(result.x, posed_answer(A, b, bounds=(0, None))) < 1e-6
    with pytest.raises(InputError, match="input bounds"):
        solve(A, b, **options | {"bounds": (0, 1)}, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("memory", "n_rhs", "method"), [(5e6, 1, "qr"), (1.2e6, 1, "projected"), (1.9e6, 6, "projected")]
)
def test_the_budget_holds(tmp_path, memory, n_rhs, method):
    A, b = normal(2000, 500), normal(2000, n_rhs)
    addresses = store(tmp_path / "s.h5", A, b)
    result, peak = traced(lambda: solve(*addresses, bounds=(0, None), memory=memory))
    assert result.method == method
    assert peak < memory + 300_000
    assert error(result.x[:, 0], scipy.optimize.nnls(A, b[:, 0])[0]) < 1e-5


def test_many_columns_of_b_in_batches():
    A, b = normal(30, 4), normal(30, 20_000)
    x = solve(A, b, bounds=(0, 0.3), memory="3MB").x
    assert error(x[:, ::500], posed_answer(A, b[:, ::500], bounds=(0, 0.3))) < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed at entry 0"),
        ({"bounds": ([0, 0, 3, 0], 2)}, "crossed at entry 2.*lower bound, 3, to the upper bound, 2"),
        ({"bounds": (np.inf, None)}, "crossed"),
        ({"bounds": (0, [1, np.nan, 1, 1])}, "upper bound is NaN at entry 1"),
        ({"bounds": (np.zeros(3), None)}, "lower bound must be a number or 4 values.*length 3"),
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": [(0, 1)] * 4}, "must be a pair"),
        ({"bounds": (1j, None)}, "must be real"),
        ({"bounds": (0, None), "x0": 1j * np.ones(4)}, "need a real problem"),
        ({"method": "projected"}, "projected needs bounds"),
        *(
            ({"bounds": (0, None), "method": method}, f"{method} cannot honour bounds. Use qr, projected or auto")
            for method in ("kaczmarz", "coordinate", "lsqr", "lu", "cholesky", "block_cg")
        ),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises(InputError, match=message):
        solve(normal(4, 4), normal(4), **options)


def test_bounds_that_bound_nothing_are_no_bounds():
    assert solve(normal(9, 4), normal(9), bounds=(None, np.inf), method="lsqr").converged


@pytest.mark.slow
def test_the_command_takes_numbers_and_addresses(tmp_path):
    A, b, upper = normal(50, 6), normal(50), np.linspace(0, 0.1, 6)
    np.save(tmp_path / "upper.npy", upper)
    arguments = "solve", *store(tmp_path / "s.h5", A, b), "--lower", "-1e-2", "--upper", tmp_path / "upper.npy"
    x = np.array(strict_json(run(*arguments, "--json").stdout)["x"])
    assert error(x, posed_answer(A, b, bounds=(-0.01, upper))) < 1e-12
    run(*arguments, "-o", tmp_path / "upper.npy", "--overwrite", code=2)
    assert "--lower cannot be used with --state" in run(*arguments, "--state", tmp_path / "fit.npz", code=2).stderr


@pytest.mark.parametrize("method", BOTH)
def test_a_tiny_bound_holds_when_the_data_is_scaled(method):
    """The least positive number is the usual way to ask for an x whose logarithm exists."""
    A, b, tiny = normal(50, 6), normal(50), np.finfo(float).tiny
    result = solve(A, 1e40 * b, bounds=(tiny, None), method=method)
    assert result.x.min() == tiny
    assert error(result.x, 1e40 * scipy.optimize.nnls(A, b)[0]) < 1e-6


def test_projected_says_when_the_condition_is_beyond_it_and_auto_then_has_qr():
    A = with_singular_values(200, 30, np.logspace(0, -10, 30))
    b, bounds = A @ abs(normal(30)) + 1e-3 * normal(200), (-1e3, 1e3)
    answer, result = posed_answer(A, b, bounds=bounds), solve(A, b, bounds=bounds, method="projected")
    assert error(result.x, answer) > 1e-3
    assert result.error_estimate is None
    assert "no bound holds in place" in result.warnings[0]
    assert error(solve(A, b, bounds=bounds).x, answer) < 1e-5
