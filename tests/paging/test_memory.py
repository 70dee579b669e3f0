"""The budget holds: by what is allocated, and by what the system sees."""

import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from systems import METHODS, consistent, easy_square, normal, store, strict_json

from oocsolve import Kaczmarz, LeastSquares, gallery, plan, solve, solve_stream
from oocsolve.rules import RULES

# Python's own objects: the history, futures, the options.
OBJECTS = 400_000


def peak_of(work):
    work()  # Imports and compilation are not the budget's.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def holds(addresses, memory, **options):
    options |= {"memory": memory, "max_passes": options.get("max_passes", 12)}
    predicted = plan(*addresses, **options).peak_memory
    assert predicted <= memory
    peak = peak_of(lambda: solve(*addresses, **options, check=False))
    assert peak <= memory + OBJECTS
    return predicted, peak


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_square(tmp_path, method, is_complex):
    A, b = easy_square(1000)
    addresses = store(tmp_path / "s.h5", A * (1j if is_complex else 1), np.c_[b, -b])
    predicted, peak = holds(addresses, (11e6 if method == "qr" else 3e6) * (1 + is_complex), method=method)
    assert peak <= predicted + OBJECTS


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "lsqr", "qr"])
@pytest.mark.parametrize(("shape", "memory"), [((1_000_000, 2), 2e6), ((24, 100_000), 16e6), ((20_000, 200), 5e6)])
@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_long_and_wide(tmp_path, method, shape, memory, suffix):
    gallery.problem("gaussian", *shape, noise=0.01).write(
        tmp_path / f"s.{suffix}", chunks=(max(1, 20_000 // shape[1]), min(shape[1], 20_000))
    )
    holds((f"{tmp_path}/s.{suffix}::A", f"{tmp_path}/s.{suffix}::b"), memory, method=method, max_passes=4)


def test_a_very_wide_matrix_needs_only_a_few_vectors(tmp_path):
    A, b = consistent(20, 400_000)
    holds(store(tmp_path / "s.h5", A, b), 4 * A[0].nbytes)


@pytest.mark.parametrize("shape", [(3000, 500), (500, 3000)])
def test_rank_deficient(tmp_path, shape):
    A = normal(shape[0], 300) @ normal(300, shape[1])
    holds(store(tmp_path / "s.h5", A, normal(shape[0])), 8e6, method="qr")


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate", "lsqr", "qr"])
def test_ridge_and_a_start(tmp_path, method):
    A, b = consistent(20_000, 150)
    holds(store(tmp_path / "s.h5", A, b), 5e6, method=method, ridge=1.0, x0=np.ones(150), max_passes=4)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("method", METHODS)
def test_sparse(tmp_path, method, form):
    rows = 700 if method == "lu" else 20_000
    A = scipy.sparse.random_array((rows, 700), density=0.05, format=form, rng=0)
    holds(
        store(tmp_path / "s.h5", A, normal(rows)), {"qr": 8e6, "lu": 2e6}.get(method, 5e6), method=method, max_passes=5
    )


@pytest.mark.parametrize("ridge", [0.0, 1.0])
@pytest.mark.parametrize("rule", RULES)
def test_rules(tmp_path, rule, ridge):
    holds(
        store(tmp_path / "s.h5", *consistent(6000, 200)), 4e6, method=Kaczmarz(rule=rule), ridge=ridge, max_passes=0.3
    )


@pytest.mark.parametrize("method", ["lu", "qr", "kaczmarz"])
def test_checkpoints(tmp_path, method):
    addresses, folders = store(tmp_path / "s.h5", *easy_square(900)), iter(range(9))
    memory = 9e6 if method == "qr" else 3e6

    def stop_and_resume():
        options = {"method": method, "memory": memory, "checkpoint": tmp_path / str(next(folders))}
        solve(*addresses, **options, checkpoint_every=0, time_limit=1e-9, check=False)
        assert solve(*addresses, **options).resumed

    assert peak_of(stop_and_resume) <= memory + OBJECTS


def test_a_growing_fit(tmp_path):
    addresses = store(tmp_path / "s.h5", *consistent(20_000, 200))

    def grow():
        fit = LeastSquares(memory=3e6)
        fit.add(*addresses, once=True)
        fit.add(*addresses)
        fit.solve(1.0)

    assert peak_of(grow) <= 3e6 + OBJECTS


@pytest.mark.parametrize("method", ["kaczmarz", "qr"])
def test_a_stream_does_not_grow(method):
    def consume(count):
        return lambda: solve_stream((consistent(2000, 20, seed) for seed in range(count)), method=method, check=False)

    assert peak_of(consume(200)) <= peak_of(consume(4)) + OBJECTS


RESIDENT = """
import sys
from oocsolve.cli import main
try:
    main()
finally:
    status = open("/proc/self/status").read()
    print(status.split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Files larger than the bound on resident memory."""
    folder = tmp_path_factory.mktemp("large")
    gallery.problem("gaussian", 200_000, 400).write(folder / "tall.h5")
    gallery.problem("gaussian", 200_000, 400).write(folder / "tall.zarr", compression="none")
    gallery.problem("gaussian", 7000, 7000).write(folder / "square.h5")
    yield folder
    shutil.rmtree(folder)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
@pytest.mark.xdist_group("large")
@pytest.mark.parametrize(
    ("file", "method"),
    [
        ("tall.h5", "kaczmarz"),
        ("tall.zarr", "kaczmarz"),
        ("tall.h5", "qr"),
        ("tall.h5", "lsqr"),
        ("tall.h5", "coordinate"),
        ("square.h5", "lu"),
    ],
)
def test_resident_memory_in_a_fresh_process(large, file, method):
    arguments = ["solve", f"{large / file}::A", f"{large / file}::b", "--memory", "48MB", "--method", method, "--json"]
    done = subprocess.run([sys.executable, "-c", RESIDENT, *arguments], capture_output=True, text=True)
    assert strict_json(done.stdout)["converged"]
    assert int(done.stderr.split()[-1]) * 1024 <= 48e6 + 300e6
