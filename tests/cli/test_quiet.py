"""--quiet silences a run that goes well, and nothing else."""

from pathlib import Path

import numpy as np
import pytest
from in_process import call
from systems import normal, store


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("t.csv", normal(30, 3), delimiter=",", header="u,v,y", comments="")


def test_success_is_silent():
    for command in (
        "generate gaussian s.h5 --rows 50 --columns 4",
        "solve s.h5::A s.h5::b -o x.npy --fraction 0.3",
        "solve t.csv --target y --state fit.npz -o first.npy",
        "solve t.csv --target y --state fit.npz -o again.npy",
        "convert t.csv t.h5 --target y",
        "regress t.csv --target y --state model.npz",
        "predict model.npz t.csv -o predicted.csv",
    ):
        done = call(*command.split(), "--quiet")
        assert (command, done.stdout, done.stderr) == (command, "", "")


@pytest.mark.parametrize("command", ["solve", "regress"])
def test_a_result_that_has_no_file_is_printed(command):
    arguments = command, "t.csv", "--target", "y"
    assert call(*arguments, "--quiet").stdout == call(*arguments).stdout != ""


@pytest.mark.parametrize(
    "command", ["solve -o x.npy", "solve --state fit.npz", "regress --save model.npz", "convert -o d.h5"]
)
def test_a_guess_about_a_table_is_still_told(command):
    Path("d.csv").write_text("u;y\n1.234;2.000\n2.500;3.100\n3.100;4.200\n")
    assert "--decimal comma" in call(*command.split(), "d.csv", "--target", "y", "--quiet").stderr


def test_warnings_failures_and_errors_remain():
    addresses = store("s.h5", np.tile(normal(40, 2), 2), normal(40))
    assert call("solve", *addresses, "--quiet").stderr.startswith("Warning: A is rank-deficient")
    assert "stalled" in call("solve", *addresses, "--method", "kaczmarz", "--quiet", code=3).stderr.lower()
    assert call("solve", "absent.h5", "absent.h5", "--quiet", code=2).stderr.startswith("Error: ")
