"""Each option that poses a problem, and each pair of them, gives SciPy's answer under auto."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.sparse
from posed import differences, posed_answer
from servers import local_cluster
from systems import error, normal, store

from oocsolve import InputError, Status, solve

COLUMNS = 300
ROOMY, TOO_SMALL_FOR_THE_FACTOR = "8MB", "710kB"
NAMES = ["weights", "shift", "ridge", "penalty", "bounds", "cube", "skip_nan", "slice"]
CHOICES = [*NAMES, *(f"{a}+{b}" for a, b in itertools.combinations(NAMES, 2) if (a, b) != ("ridge", "penalty"))]


def posed(folder, choice, is_sparse):
    """The addresses of A and b, the options, and the answer. A is well conditioned, so that the runs are short."""
    names = choice.split("+")
    rows = COLUMNS if "shift" in names else 2 * COLUMNS
    A = normal(rows, COLUMNS) * (normal(rows, COLUMNS, seed=1) > 1) + 300 * np.resize(np.eye(COLUMNS), (rows, COLUMNS))
    b = normal(rows, *((2, 2) if "cube" in names else (2,) if "skip_nan" in names else ()))
    weights = 1 + np.arange(rows) % 3.0
    if "shift" not in names:  # A square A has no row to spare.
        weights[:9] = 0
    options = {
        "weights": {"weights": weights},
        "shift": {"shift": 70.0},
        "ridge": {"ridge": 5e3},
        "penalty": {"ridge": 5e3, "penalty": differences(COLUMNS)},
        "bounds": {"bounds": (-0.003, 0.004)},
        "skip_nan": {"skip_nan": True},
    }
    options = {key: value for name in names for key, value in options.get(name, {}).items()}
    if "skip_nan" in names:
        b[20:25, 1] = np.nan
    answer = posed_answer(A, b, **options)
    if "skip_nan" in names and "shift" in names:
        answer[:, 1] = np.nan  # It has fewer values than unknowns.
    form = scipy.sparse.csr_array if is_sparse else np.asarray
    if "slice" not in names:
        return store(folder / "s.h5", form(A), b), options, answer
    matrix, rhs = store(folder / "s.h5", form(np.pad(A, ((3, 2), (0, 0)), constant_values=9)), np.r_[b[:4], b])
    with h5py.File(folder / "s.h5", "a") as file:
        file["w"] = np.r_[weights, -1]
    options |= {"weights": f"{folder}/s.h5::w[:-1]"} if "weights" in names else {}
    return (f"{matrix}[3:-2]", f"{rhs}[4:]"), options, answer


def check(result, answer):
    assert result.converged
    assert np.array_equal(np.isnan(result.x), np.isnan(answer))
    assert error(np.nan_to_num(result.x), np.nan_to_num(answer)) < 1e-6


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.mark.slow
@pytest.mark.xdist_group("option pairs")
@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize("choice", CHOICES)
def test_in_both_budgets_with_a_checkpoint_and_on_a_cluster(tmp_path, client, choice, is_sparse):
    addresses, options, answer = posed(tmp_path, choice, is_sparse)
    for memory in (ROOMY, TOO_SMALL_FOR_THE_FACTOR):
        run = options | {"memory": memory, "checkpoint": tmp_path / memory}
        for _ in range(3):
            stopped = solve(*addresses, **run, checkpoint_every=0, time_limit=1e-9, check=False)
            if stopped.status is not Status.INTERRUPTED:
                break
        result = solve(*addresses, **run)
        check(result, answer)
        assert result.resumed
        assert memory == ROOMY or result.method != "qr"
        if "+" not in choice or is_sparse == (memory != ROOMY):  # A pass on a cluster is slow, so pairs take turns.
            check(solve(*addresses, **options, memory=memory, client=client), answer)


@pytest.mark.parametrize("option", ["penalty", "bounds"])
def test_a_refusal_names_methods_that_work(option):
    A, b = normal(40, 6), normal(40)
    options = {"penalty": {"penalty": differences(6), "ridge": 1}, "bounds": {"bounds": (0, None)}}[option]
    with pytest.raises(InputError) as refusal:
        solve(A, b, method="kaczmarz", **options)
    for method in str(refusal.value).split("Use ")[1].rstrip(".").replace(" or ", ", ").split(", "):
        assert error(solve(A, b, method=method, **options).x, posed_answer(A, b, **options)) < 1e-6
