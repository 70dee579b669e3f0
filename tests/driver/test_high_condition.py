"""At a high condition, the estimated error covers the distance from the exact solution of the problem as stored."""

import numpy as np
import pytest
from exact import exact_answer
from posed import posed_answer
from scipy.sparse import csr_array
from systems import error, normal

from oocsolve import ridge_path, solve

PAGED = {"memory": 40_000, "workers": 1}


def hidden_noise(seed, condition, noise, weights=1.0):
    """A has one small singular value, and the noise is orthogonal to its weighted columns.

    So x is of moderate size, and rounding errors grow with the square of the condition.
    """
    rng, roots = np.random.default_rng(seed), np.sqrt(weights * np.ones(200))
    left, right = (np.linalg.qr(rng.standard_normal((size, 13)))[0] for size in (200, 12))
    A = left[:, :12] * np.r_[np.ones(11), 1 / condition] @ right
    return A / roots[:, np.newaxis], (A @ rng.standard_normal(12) + noise * left[:, 12]) / roots


def check_estimate(result, answer):
    """An estimate of 0.1 or more says that x has no correct digits, and no estimate must come with a warning."""
    wrong_by, estimate = error(result.x, answer), result.error_estimate
    assert result.warnings or wrong_by < 1e-3
    assert result.warnings if estimate is None else estimate >= 0.1 or wrong_by < max(10 * estimate, 1e-13)


@pytest.mark.parametrize(
    "posing",
    [{"weights": np.arange(1.0, 13)}, {"shift": 0.3, "ridge": 2.0, "penalty": normal(3, 12)}, {"bounds": (-0.3, 0.5)}],
    ids=["weights", "penalty", "bounds"],
)
def test_the_exact_answer_is_that_of_scipy_on_an_easy_problem(posing):
    A, b = normal(12, 12), normal(12)
    assert error(exact_answer(A, b, **posing), posed_answer(A, b, **posing)) < 1e-11


@pytest.mark.parametrize("condition", [1e5, 1e7])
@pytest.mark.parametrize("seed", range(5))
def test_the_estimate_allows_for_the_rounding_of_weighted_rows(seed, condition):
    weights = np.random.default_rng(seed).uniform(0.1, 10, 200)
    A, b = hidden_noise(seed, condition, 1, weights)
    result = solve(A, b, weights=weights)
    assert error(result.x, exact_answer(A, b, weights=weights)) < result.error_estimate


@pytest.mark.parametrize("seed", range(10))
def test_the_estimate_allows_for_the_rounding_of_the_rows_of_a_penalty(seed):
    stacked = hidden_noise(seed, 1e6, 0)[0]
    A, posing = stacked[:100], {"ridge": 0.3, "penalty": stacked[100:]}
    b = A @ normal(12)
    result = solve(A, b, **posing)
    assert error(result.x, exact_answer(A, b, **posing)) < result.error_estimate


@pytest.mark.parametrize(
    ("form", "options"), [(csr_array, {}), (np.asarray, {"skip_nan": True})], ids=["sparse", "series"]
)
def test_a_step_that_vanishes_by_chance_does_not_hide_the_noise_in_the_gradient(form, options):
    """With so few rows, the entries of Aᴴr for two nearly equal columns often round to the same number."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((6, 2))
        A[:, 1] = A[:, 0] + 1e-6 * A[:, 1]
        b = A @ [1, 2] + np.linalg.qr(A, "complete")[0][:, -1]
        check_estimate(solve(form(A), b, **options), exact_answer(A, b))


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("kind", ["solve", "series", "path"])
def test_rounding_errors_do_not_average_out_over_rows_that_have_no_weight(kind, noise):
    for seed in range(8):
        rng, A, weights = np.random.default_rng(seed), normal(30_000, 3), np.zeros(30_000)
        left, right = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in [(8, 4), (3, 3)])
        weights[:8] = rng.uniform(0.5, 2, 8)
        A[:8] = left[:, :3] * [1, 1, 1e-5] @ right / np.sqrt(weights[:8, np.newaxis])
        b = A @ rng.standard_normal(3)
        b[:8] += noise * left[:, 3] / np.sqrt(weights[:8])
        if kind == "path":
            result = ridge_path(A, b, [1e-30], weights=weights)
        else:
            result = solve(A, b, weights=weights, skip_nan=kind == "series")
        assert error(result.x, exact_answer(A[:8], b[:8], weights=weights[:8])) < 2 * result.error_estimate


@pytest.mark.parametrize("condition", [5e4, 2e5, 1e6])
def test_the_line_search_of_cholesky_does_not_hide_the_noise_in_the_gradient(condition):
    for seed in range(20):
        A, b = hidden_noise(seed, condition, 1)
        result = solve(A, b, method="cholesky", workers=1)
        assert result.method == "cholesky"
        assert error(result.x, exact_answer(A, b)) < result.error_estimate


@pytest.mark.parametrize("budget", [{}, PAGED], ids=["resident", "paged"])
@pytest.mark.parametrize("method", ["qr", "projected"])
@pytest.mark.parametrize("seed", range(6))
def test_a_bound_that_holds_only_by_rounding_errors_does_not_hide_the_condition(seed, method, budget):
    A, b = hidden_noise(seed, 1e10, 1)
    result = solve(A, b, bounds=(-4, 4), method=method, **budget)
    check_estimate(result, exact_answer(A, b, bounds=(-4, 4)))


@pytest.mark.parametrize("method", ["qr", "lsqr", "cholesky", "block_cg"])
@pytest.mark.parametrize("ridge", [1e12, 1e20, 1e30])
def test_a_penalty_that_drowns_the_data_leaves_an_honest_estimate(method, ridge):
    A, posing = normal(40, 12), {"ridge": ridge, "penalty": np.diff(np.eye(12), axis=0)}
    b = A @ (1 + normal(12))
    check_estimate(solve(A, b, method=method, **posing), exact_answer(A, b, **posing))


@pytest.mark.parametrize("seed", range(3))
def test_auto_solves_a_wide_ridge_problem_with_very_long_columns(seed):
    A = normal(20, 24, seed=seed)
    A[:, :3] *= 1e10
    b = A @ normal(24)
    result, answer = solve(A, b, ridge=1), exact_answer(A, b, ridge=1)
    check_estimate(result, answer)
    assert error(result.x, answer) < 1e-5
