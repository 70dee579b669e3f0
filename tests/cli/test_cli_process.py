"""The command in a process of its own: its streams, its exit code, its terminal and its imports."""

import os
import subprocess
import sys

import numpy as np
import pytest
from systems import command, consistent, dense_answer, error, normal, run, store, strict_json

A, B = normal(400, 6), normal(400)


ANSWER = dense_answer(A, B)


@pytest.fixture
def system(tmp_path):
    return store(tmp_path / "s.h5", A, B)


def test_json_and_npy(system, tmp_path):
    done = run("solve", *system, "--memory", "1MB", "-o", tmp_path / "x.npy", "--json")
    report = strict_json(done.stdout)
    assert (report["status"], report["converged"], report["method"]) == ("least_squares", True, "qr")
    assert report["relative_residual"] == pytest.approx(np.linalg.norm(B - A @ ANSWER) / np.linalg.norm(B))
    assert report["io"]["bytes_read"] == A.nbytes + B.nbytes
    assert error(np.load(tmp_path / "x.npy"), ANSWER) < 1e-13
    assert "400×6; HDF5, stored by row" in done.stderr
    assert "\x1b" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_shows_progress(tmp_path):
    import pty

    main, terminal = pty.openpty()
    arguments = command("solve", *store(tmp_path / "s.h5", *consistent(600, 300)), "--memory", "400kB", "--json")
    environment = {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(arguments, stderr=terminal, stdout=subprocess.PIPE, env=os.environ | environment) as process:
        os.close(terminal)
        shown = b""
        while b"waiting for data" not in shown:
            shown += os.read(main, 65536)
        assert strict_json(process.communicate()[0])["converged"]
    os.close(main)
    assert all(word in shown for word in (b"pass ", b"residual ", b"MB/s", b" left"))


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command(*arguments)[1:]], capture_output=True, text=True
    )
    assert done.returncode == 0
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in modules  # The listing was understood, so a module that it lacks was not imported.
    return modules


def test_only_what_is_needed_is_imported(system):
    assert not {"numpy", "rich"} & imported_by("--help")
    assert not {"numba", "zarr", "dask", "pyarrow", "rich"} & imported_by("solve", *system)


def test_an_error_becomes_the_exit_code_of_the_process(system):
    done = run("solve", *system, "--tol", "small", "--json", code=2)
    assert "--tol" in done.stderr
    assert strict_json(done.stdout)["exit_code"] == 2
