"""The counts of reads are true, and neither the layout of A nor the timing of reads changes x."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from systems import BUDGETS, METHODS, Watched, consistent, dense_answer, easy_square, error, normal, store
from tiers import slow_except

from oocsolve import BudgetError, Kaczmarz, StorageError, plan, solve
from oocsolve.paging import budget


def bytes_from_the_system():
    return int(Path("/proc/self/io").read_text().split()[1])


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="the system does not count reads")
@pytest.mark.parametrize("chunks", [None, (50, 700)])
@pytest.mark.parametrize("method", slow_except(METHODS, "qr", "lu"))
def test_bytes_read_agree_with_the_system(tmp_path, method, chunks):
    A, b = easy_square(700)
    addresses = store(tmp_path / "s.h5", A, b, chunks=chunks)
    solve(*addresses, method=method, memory=BUDGETS[method])  # Imports and kernels are read too.
    before = bytes_from_the_system()
    io = solve(*addresses, method=method, memory=BUDGETS[method]).io
    assert io.bytes_read == pytest.approx(bytes_from_the_system() - before, rel=0.02)
    assert io.bytes_read == pytest.approx(io.passes * A.nbytes, rel=0.02)
    assert io.passes > 1.5
    assert io.seconds_waited > 0
    assert (io.scratch_bytes > A.nbytes) == (method == "lu")


@pytest.mark.parametrize("method", ["auto", "kaczmarz", "coordinate", "lsqr", "qr"])
def test_a_matrix_that_fits_is_read_once(method):
    A, b = consistent(300, 100)
    watched = Watched(A)
    io = solve(watched, b, method=method, group_rows=25).io
    assert sum(watched.reads) == A.nbytes
    assert (io.passes, io.group_loads) == (1, 4 if method == "coordinate" else 12)


def test_spare_memory_keeps_groups_resident():
    A, b = consistent(4000, 200)
    tight, roomy = (solve(A, b, method="lsqr", group_rows=100, memory=memory).io.passes for memory in (7e5, 5e6))
    assert roomy < 0.5 * tight


def test_the_next_group_is_read_during_the_stay():
    A, b = consistent(4000, 1000)
    watched, seen = Watched(A), []

    def wait_for_the_second_read(progress):
        deadline = time.monotonic() + 30
        while sum(watched.reads) < 2 * A[:100].nbytes and time.monotonic() < deadline:
            time.sleep(0.001)
        seen.append(sum(watched.reads))
        return True

    options = {"method": "kaczmarz", "group_rows": 100, "memory": "3MB", "working_copy": False}
    solve(watched, b, **options, callback=wait_for_the_second_read, check=False)
    assert seen[0] == 2 * A[:100].nbytes


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_groups_keep_to_the_chunks(tmp_path, suffix):
    A, b = normal(20_000, 50), normal(20_000)
    options = {"compression": "gzip"} if suffix == "h5" else {}
    addresses = store(tmp_path / f"s.{suffix}", A, b, chunks=(700, 25), **options)
    assert plan(*addresses, method="qr", memory="3MB").read_amplification == 1
    assert solve(*addresses, method="qr", memory="3MB").io.passes <= 2


LAYOUTS = {
    "rows": {"chunks": (100, 64)},
    "columns": {"chunks": (20_000, 1)},
    "square": {"chunks": (64, 64)},
    "automatic": {"chunks": True},
}


@pytest.mark.parametrize("compression", slow_except([None, "gzip", "lzf"], None))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_layout_costs_many_times_its_bytes(tmp_path, layout, compression):
    A, b = normal(20_000, 64), normal(20_000)
    addresses = store(tmp_path / "s.h5", A, b, compression=compression, **LAYOUTS[layout])
    result = solve(*addresses, memory="2MB", scratch=tmp_path)
    assert error(result.x, dense_answer(A, b)) < 1e-12
    assert result.io.bytes_read <= 5 * A.nbytes
    assert ("re-laid" in plan(*addresses, memory="2MB").layout) == (result.io.scratch_bytes > 0)
    assert os.listdir(tmp_path) == ["s.h5"]


@pytest.mark.slow
def test_one_compressed_chunk(tmp_path):
    A, b = normal(20_000, 64), normal(20_000)
    addresses = store(tmp_path / "s.h5", A, b, chunks=A.shape, compression="gzip")
    with pytest.raises(BudgetError, match="chunks of 20000×64") as refusal:
        solve(*addresses, memory="2MB")
    for memory in (refusal.value.needed, None):
        result = solve(*addresses, memory=memory)
        assert error(result.x, dense_answer(A, b)) < 1e-12
        assert result.io.bytes_read <= 5 * A.nbytes


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("method", slow_except(["lsqr", "kaczmarz", "qr"], "qr"))
def test_sparse_rows_of_very_unequal_length(tmp_path, form, method):
    A = scipy.sparse.random_array((30_000, 200), density=0.02, rng=0).tolil()
    A[7000:7400] = normal(400, 200)
    A = A.asformat(form)
    result = solve(*store(tmp_path / "s.h5", A, A @ normal(200)), method=method, memory="2.6MB")
    assert error(result.x, normal(200)) < 1e-6
    assert result.io.group_loads > 2


@pytest.mark.parametrize("method", slow_except([*METHODS, Kaczmarz(schedule="greedy")], "kaczmarz"), ids=str)
def test_timing_does_not_change_x(method):
    A, b = easy_square(700)
    options = {"method": method, "memory": 12e6 if method == "qr" else 2.4e6, "workers": 2, "checkpoint_every": 0.002}
    steady = solve(A, b, **options)
    jittery = solve(Watched(A, lambda count: time.sleep(random.random() / 500)), b, **options)
    again = solve(Watched(A), b, **options)
    assert np.array_equal(again.x, jittery.x)
    assert (again.io.bytes_read, again.io.group_loads) == (jittery.io.bytes_read, jittery.io.group_loads)
    assert error(steady.x, again.x) < 1e-7


@pytest.mark.slow
def test_two_solves_in_two_threads():
    systems = [(*easy_square(700, seed), method) for seed, method in enumerate(2 * METHODS)]
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpoolctl.threadpool_info()
        results = pool.map(lambda s: solve(s[0], s[1], method=s[2], memory=BUDGETS[s[2]]), systems)
        for (A, b, _), result in zip(systems, results, strict=True):
            assert error(result.x, np.linalg.solve(A, b)) < 1e-7
        assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_lu_checks_its_scratch_before_reading(monkeypatch):
    A, b = easy_square(300)
    watched = Watched(A)
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 1000}))
    with pytest.raises(StorageError, match="scratch space"):
        solve(watched, b, method="lu", memory=300_000)
    assert not watched.reads
    assert solve(A, b, memory=300_000).method != "lu"


def test_the_default_budget_heeds_a_container(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("900000000\n")
    (tmp_path / "memory.stat").write_text("anon 100000000\nfile 700000000\n")
    groups = budget._control_groups
    monkeypatch.setattr(budget, "_control_groups", lambda: groups(tmp_path))
    assert plan(*consistent(9, 3)).memory == 400_000_000


def test_the_library_prints_nothing(capfd):
    solve(np.ones((9, 2)), normal(9), progress=True)
    assert capfd.readouterr() == ("", "")
