"""Every command that reads data takes storage options, from its flag or from the environment."""

import json

import h5py
import numpy as np
import pytest
from in_process import call, report
from servers import http_server
from systems import normal, store

A, B = normal(60, 3), normal(60)
OPTIONS = json.dumps({"headers": {"X-Token": "dummy"}})


@pytest.fixture
def url(tmp_path):
    """The address of a system on a server that refuses any request without the token."""
    store(tmp_path / "s.h5", A, B)
    with http_server(tmp_path, rule=lambda _, headers: None if headers.get("X-Token") == "dummy" else 403) as site:
        yield f"{site.url}/s.h5"


def test_convert_takes_storage_options(url, tmp_path):
    call("convert", f"{url}::A", tmp_path / "local.h5", code=4)
    call("convert", f"{url}::A", tmp_path / "local.h5", "--storage-options", OPTIONS)
    with h5py.File(tmp_path / "local.h5") as file:
        assert np.array_equal(file["A"], A)


@pytest.mark.parametrize(
    "command", ["info URL", "convert URL::A local.h5", "plan URL::A URL::b", "regress URL::A URL::b"]
)
def test_storage_options_come_from_the_environment(url, tmp_path, command):
    call(*command.replace("URL", url).split(), cwd=tmp_path, env={"OOCSOLVE_STORAGE_OPTIONS": OPTIONS})


@pytest.mark.slow
def test_a_study_takes_storage_options_and_the_spellings_of_solve(url):
    flags = "--methods", "QR", "--budgets", "1MB", "--repeats", 1, "--time-limit", "1m30s", "--max-passes", 2
    found = report("bench", f"{url}::A", f"{url}::b", *flags, env={"OOCSOLVE_STORAGE_OPTIONS": OPTIONS})
    misfit = np.linalg.norm(B - A @ np.linalg.lstsq(A, B)[0]) / np.linalg.norm(B)
    assert found["runs"][0]["relative_residual"] == pytest.approx(misfit, rel=1e-9)
    assert found["time_limit"] == 90
    assert "dummy" not in json.dumps(found)
