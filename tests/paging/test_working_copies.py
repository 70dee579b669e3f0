"""Working copies spare reads. They never change whether the answer is right, and nothing depends on their survival."""

import errno
import os
import shutil
import tempfile

import numpy as np
import psutil
import pytest
import scipy.sparse
from servers import http_server
from systems import consistent, dense_answer, error, normal, resumed_at_every_pause, run, store, strict_json, traced
from systems import with_singular_values as graded
from tiers import slow_except

from oocsolve import StorageError, plan, solve
from oocsolve.planning import copies
from oocsolve.storage.stores import scratch

A, B = consistent(1200, 600)
NOISY = B + 0.1 * normal(1200)
SMALL = {"memory": "1.5MB", "workers": 2}


@pytest.fixture
def rounding(monkeypatch):
    """Lets a small matrix have a 16-bit copy."""
    monkeypatch.setattr(copies, "_LEAST_ROUNDED_BYTES", 0)


def open_scratch_files(folder):
    descriptors = [entry.path for entry in os.scandir("/proc/self/fd")] if psutil.LINUX else []
    return [path for path in descriptors if str(folder) in os.path.realpath(path)]


REMOTE = [f"{method} dense" for method in ("lsqr", "kaczmarz", "coordinate", "block_cg")] + ["lsqr csr", "lsqr complex"]


@pytest.mark.parametrize("case", slow_except(REMOTE, "lsqr dense"))
def test_remote_data_is_fetched_once(tmp_path, case):
    method, form = case.split()
    matrix = {"csr": scipy.sparse.csr_array(np.tile(A * (abs(A) > 0.2), (3, 1))), "complex": A * (1 + 1j)}.get(form, A)
    rhs, name = matrix @ normal(600), "s.zarr" if form == "dense" else "s.h5"
    store(tmp_path / name, matrix, rhs, **{"chunks": (30, 600), "compressors": None} if form == "dense" else {})
    memory = "14MB" if form == "csr" else "4MB"
    stored = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    with http_server(tmp_path) as site:
        result = solve(f"{site.url}/{name}::A", f"{site.url}/{name}::b", method=method, memory=memory)
    assert error(result.x, dense_answer(matrix, rhs)) < 1e-6
    assert result.io.passes > 3
    assert site.bytes_sent <= 1.2 * stored
    assert result.io.bytes_read >= 0.9 * (result.io.passes - 1) * stored
    assert result.io.scratch_bytes >= 0.9 * stored


def test_a_plain_copy_gives_the_same_x_and_can_be_forbidden(tmp_path):
    addresses = store(tmp_path / "s.h5", A, NOISY, chunks=(20, 600), compression="lzf")
    options = {"method": "lsqr", **SMALL}
    copied, direct = (solve(*addresses, **options, working_copy=allowed) for allowed in (True, False))
    assert np.array_equal(copied.x, direct.x)
    assert (copied.io.scratch_bytes, direct.io.scratch_bytes) == (A.nbytes, 0)
    assert "plain working copy" in plan(*addresses, **options).layout
    assert plan(*addresses, **options).scratch_bytes == A.nbytes
    assert "working copy" not in plan(*addresses, **options, working_copy=False).layout


@pytest.mark.slow
def test_the_command_forbids_a_copy(tmp_path):
    addresses = store(tmp_path / "s.h5", A, NOISY, chunks=(20, 600), compression="lzf")
    flags = ["plan", *addresses, "--method", "lsqr", "--memory", "1.5MB", "--json"]
    assert strict_json(run(*flags).stdout)["scratch_bytes"] == A.nbytes
    assert strict_json(run(*flags, "--no-working-copy").stdout)["scratch_bytes"] == 0


def test_no_copy_is_made_for_a_few_passes_or_without_ample_room(tmp_path, monkeypatch, rounding):
    addresses = store(tmp_path / "s.h5", A, NOISY, chunks=(20, 600), compression="lzf")
    assert not plan(*addresses, method="qr", memory="5MB").scratch_bytes
    monkeypatch.setattr(scratch, "room", lambda folder: A.nbytes // 4)
    assert not solve(*addresses, method="lsqr", **SMALL).io.scratch_bytes


@pytest.mark.parametrize(
    ("method", "rhs", "ridge"),
    [("kaczmarz", B, 0.0), ("lsqr", NOISY, 0.0), ("lsqr", np.c_[B, NOISY, 0 * B], 0.0), ("lsqr", NOISY, 3.0)],
    ids=["consistent", "noisy", "three targets", "ridge"],
)
def test_a_rounded_copy_saves_most_of_the_passes(tmp_path, rounding, method, rhs, ridge):
    addresses = store(tmp_path / "s.h5", A, rhs)
    options = {"method": method, "ridge": ridge, **SMALL}
    result, peak = traced(lambda: solve(*addresses, **options))
    assert "16-bit" in plan(*addresses, **options).layout
    assert error(result.x, dense_answer(A, rhs, ridge)) <= min(1e-6, 10 * result.error_estimate)
    assert result.residual_norm == pytest.approx(np.linalg.norm(rhs - A @ result.x), rel=1e-5)
    assert result.io.passes < 0.6 * solve(*addresses, **options, working_copy=False).io.passes
    assert result.io.bytes_read == pytest.approx(result.io.passes * A.nbytes, rel=0.02)
    assert peak <= 1.5e6 + 400_000


def test_a_rounded_copy_that_fits_stays_in_memory(tmp_path, rounding):
    addresses = store(tmp_path / "s.h5", A, NOISY)
    result, peak = traced(lambda: solve(*addresses, method="lsqr", memory="2.5MB"))
    assert error(result.x, dense_answer(A, NOISY)) < 1e-6
    assert (result.io.passes <= 5, result.io.scratch_bytes) == (True, 0)
    assert peak <= 2.5e6 + 400_000


def one_hot():
    """Centred indicator columns, which sum to zero. Rounding to the nearest would hide that."""
    columns = np.eye(20)[np.arange(1200) % 20]
    return np.c_[columns - columns.mean(axis=0), A[:, :280] / 30]


HARD = {
    "repeated column": lambda: np.c_[A[:, :299], A[:, 0]],
    "one-hot": one_hot,
    "low rank": lambda: A[:, :100] @ normal(100, 300),
    "one tiny singular value": lambda: graded(1200, 300, np.r_[np.ones(299), 1e-5]),
    "unequal columns": lambda: A[:, :300] * np.geomspace(1, 1e5, 300),
    "unequal rows": lambda: A[:, :300] * np.geomspace(1, 30, 1200)[:, None],
    "huge": lambda: A[:, :300] * 1e150,
}


@pytest.mark.parametrize("method", slow_except(["lsqr", "kaczmarz"], "lsqr"))
@pytest.mark.parametrize("case", slow_except(HARD, "one-hot"))
def test_a_matrix_that_rounding_would_spoil_is_solved_as_without_a_copy(tmp_path, rounding, case, method):
    matrix = HARD[case]()
    rhs = matrix @ normal(300)
    addresses = store(tmp_path / "s.h5", matrix, rhs)
    options = {"method": method, "memory": "0.8MB", "max_passes": 150, "check": False}
    assert "16-bit" in plan(*addresses, **options).layout
    copied, direct = (solve(*addresses, **options, working_copy=allowed) for allowed in (True, False))
    assert copied.converged == direct.converged
    if copied.converged:
        assert error(copied.x, dense_answer(matrix, rhs)) < max(1e-6, 10 * error(direct.x, dense_answer(matrix, rhs)))


@pytest.mark.parametrize("method", slow_except(["lsqr", "kaczmarz"], "lsqr"))
@pytest.mark.parametrize("room", [0, 500_000, 6_500_000])
def test_a_disk_that_fills_in_mid_copy_costs_only_reads(tmp_path, monkeypatch, rounding, caplog, method, room):
    addresses = store(tmp_path / "s.h5", A, B, chunks=(20, 600), compression="lzf")
    (tmp_path / "scratch").mkdir()
    options = {"method": method, "scratch": tmp_path / "scratch", **SMALL}
    unbroken, write, written = solve(*addresses, **options), os.pwrite, []

    def fill_up(descriptor, data, offset):
        written.append(len(data))
        if sum(written) > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", fill_up)
    result = solve(*addresses, **options)
    assert "without its working copy" in caplog.text
    assert np.array_equal(result.x, unbroken.x)
    assert not open_scratch_files(tmp_path / "scratch")


def test_copies_have_no_name_and_vanish_after_a_failure(tmp_path, rounding):
    addresses = store(tmp_path / "s.h5", A, B, chunks=(20, 600), compression="lzf")
    (folder := tmp_path / "scratch").mkdir()
    seen = []

    def fail(progress):
        if progress.passes > 2:
            seen.extend([len(open_scratch_files(folder)), list(folder.iterdir())])
            raise StorageError("injected")

    with pytest.raises(StorageError, match="injected"):
        solve(*addresses, method="lsqr", scratch=folder, callback=fail, **SMALL)
    assert seen == [2 * psutil.LINUX, []]
    assert not open_scratch_files(folder)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lsqr", "kaczmarz"])
@pytest.mark.parametrize("is_singular", [False, True])
def test_stopping_at_every_pause_changes_nothing(tmp_path, rounding, method, is_singular):
    matrix = np.c_[A[:400, :99], A[:400, 0 if is_singular else 99]]
    addresses = store(tmp_path / "s.h5", matrix, matrix @ normal(100))
    options = {"method": method, "memory": 200_000, "group_rows": 50}
    assert "16-bit" in plan(*addresses, **options).layout
    resumed_at_every_pause(tmp_path / "saved", *addresses, **options)


def no_temporary_folder():
    raise FileNotFoundError(errno.ENOENT, "No usable temporary directory found")


@pytest.mark.parametrize(
    "lack", [(tempfile, "gettempdir", no_temporary_folder), (os, "access", lambda path, mode: mode != os.W_OK)]
)
def test_a_read_only_machine_solves_without_a_copy(tmp_path, monkeypatch, rounding, lack):
    addresses = store(tmp_path / "s.h5", A, NOISY, chunks=(20, 600), compression="lzf")
    solve(A[:9, :3], B[:9], method="lsqr")  # The imports look for a temporary folder too.
    monkeypatch.setattr(*lack)
    assert "working copy" not in plan(*addresses, method="lsqr", **SMALL).layout
    assert error(solve(*addresses, method="lsqr", **SMALL).x, dense_answer(A, NOISY)) < 1e-6


@pytest.mark.parametrize("lack", ["room", "folder", "disk"])
def test_a_run_that_has_lost_its_scratch_resumes_to_the_same_x(tmp_path, monkeypatch, rounding, lack):
    addresses = store(tmp_path / "s.h5", A, NOISY)
    options = {"method": "lsqr", **SMALL}
    unbroken = solve(*addresses, **options)
    options["checkpoint"] = tmp_path / "saved"
    written = solve(*addresses, **options, max_passes=2, check=False).io.scratch_bytes
    assert written
    if lack == "room":
        usage = shutil.disk_usage(tmp_path)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    elif lack == "folder":
        monkeypatch.setattr(tempfile, "gettempdir", no_temporary_folder)
    else:
        monkeypatch.setattr(scratch, "file_system", lambda path: "tmpfs")
    resumed = solve(*addresses, **options)
    assert np.array_equal(resumed.x, unbroken.x)
    assert resumed.io.scratch_bytes == written


@pytest.mark.parametrize("max_passes", [0.5, 1, 2])
def test_a_short_run_does_not_spend_its_only_pass_on_the_copy(tmp_path, rounding, max_passes):
    addresses = store(tmp_path / "s.h5", A, B)
    x = solve(*addresses, method="kaczmarz", max_passes=max_passes, check=False, **SMALL).x
    assert np.linalg.norm(B - A @ x) < 0.8 * np.linalg.norm(B)


def test_only_exact_data_can_stall_a_named_method(tmp_path, rounding):
    """One target is noisy. The stall on the copy comes after one round, when the other target has four digits."""
    rhs = np.c_[A[:, :200] @ normal(200), normal(1200)]
    addresses = store(tmp_path / "s.h5", A[:, :200], rhs)
    options = {"method": "kaczmarz", "memory": "1MB", "workers": 1}
    assert "16-bit" in plan(*addresses, **options).layout
    result = solve(*addresses, **options, check=False)
    assert result.status == "stalled"
    assert error(result.x[:, 0], normal(200)) < 1e-7


def test_a_ridge_below_the_rounding_leaves_no_error_in_the_null_space(tmp_path, rounding):
    matrix = np.c_[A[:, :199], A[:, 0]]
    addresses = store(tmp_path / "s.h5", matrix, NOISY)
    options = {"method": "lsqr", "ridge": 1e-9, "memory": "1MB", "workers": 1, "max_passes": 100, "check": False}
    assert "16-bit" in plan(*addresses, **options).layout
    assert error(solve(*addresses, **options).x, dense_answer(matrix, NOISY, 1e-9)) < 1e-7


@pytest.mark.parametrize(("offset", "tol"), [(1.7e9, 1e-8), (0.0, 1e-16)])
def test_the_copy_is_kept_at_the_rounding_floor(tmp_path, rounding, offset, tol):
    matrix, signal = np.c_[np.ones(1200), A[:, 1:]], (NOISY + offset) - offset
    result = solve(*store(tmp_path / "s.h5", matrix, signal + offset), method="lsqr", tol=tol, memory="2.5MB")
    assert error(result.x[1:], dense_answer(matrix, signal)[1:]) < max(result.error_estimate, 1e-13) < 1e-5
    assert not any(entry.note for entry in result.history)
    assert result.io.passes < 10
