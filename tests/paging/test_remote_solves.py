"""Whole solves from servers on loopback."""

import json
import logging
import signal
import threading

import h5py
import numpy as np
import pytest
import zarr
from servers import http_server, s3_server
from systems import dense_answer, error, normal, our_threads, run, store
from tiers import slow_except

from oocsolve import NotConverged, Status, StorageError, open_matrix, solve
from oocsolve.driver.limits import Limits, Stop

A, B = normal(12_000, 40), normal(12_000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    store(folder / "s.h5", A, B, chunks=(200, 40))
    store(folder / "s.zarr", A, B, chunks=(200, 20))
    return folder


@pytest.mark.parametrize("name", slow_except(["s.h5", "s.zarr"], "s.h5"))
def test_passing_faults_do_not_change_the_answer(folder, name):
    with http_server(folder) as site:
        addresses = f"{site.url}/{name}::A", f"{site.url}/{name}::b"
        clean = solve(*addresses, memory="3MB")
        site.failure_rate = 0.05
        faulty = solve(*addresses, memory="3MB")
    assert np.array_equal(faulty.x, clean.x)
    assert error(clean.x, dense_answer(A, B)) < 1e-12
    assert faulty.io.requests > clean.io.requests


@pytest.mark.parametrize("status", [403, 500])
def test_a_lasting_fault_never_becomes_zeros(folder, monkeypatch, status):
    monkeypatch.setattr("oocsolve.storage.stores.remote.sleep", lambda seconds: None)
    with http_server(folder, rule=lambda path, headers: status if "A/c/41/1" in path else None) as site:
        with pytest.raises(StorageError, match=rf"\b{status}\b"):
            solve(f"{site.url}/s.zarr::A", f"{site.url}/s.zarr::b", memory="3MB")
        assert not our_threads()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["s.h5", "s.zarr"])
def test_s3_and_its_credentials(folder, tmp_path, name, caplog):
    with s3_server() as bucket, caplog.at_level(logging.DEBUG, "oocsolve"):
        url = bucket.upload(folder / name)
        result = solve(f"{url}::A", f"{url}::b", storage_options=bucket.storage_options, memory="8MB")
        flags = ["-o", tmp_path / "x.h5", "--checkpoint", tmp_path / "saved", "--json", "--log-json"]
        done = run(
            "solve",
            f"{url}::A",
            f"{url}::b",
            *flags,
            env={"OOCSOLVE_STORAGE_OPTIONS": json.dumps(bucket.storage_options)},
        )
    with h5py.File(tmp_path / "x.h5") as file:
        assert max(error(x, dense_answer(A, B)) for x in (result.x, file["x"][...])) < 1e-12
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert bucket.storage_options["secret"].encode() not in written + (done.stdout + done.stderr + caplog.text).encode()


@pytest.mark.slow
def test_a_signed_url_stays_out_of_all_output(folder, tmp_path):
    with http_server(folder) as site:
        url = f"{site.url}/s.h5?signature=hush"
        flags = ["-o", tmp_path / "x.h5", "--checkpoint", tmp_path / "saved", "--json", "--plot", tmp_path / "run.svg"]
        runs = [run("solve", f"{url}::A", f"{url}::b", *flags), run("solve", f"{url}::absent", f"{url}::b", code=2)]
    written = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"hush" not in written + "".join(done.stdout + done.stderr for done in runs).encode()


@pytest.mark.slow
def test_a_finished_checkpoint_does_not_vouch_for_a_changed_store(tmp_path):
    store(tmp_path / "s.zarr", A, B, chunks=(100, 40))
    with http_server(tmp_path) as site:
        addresses, options = (f"{site.url}/s.zarr::A", f"{site.url}/s.zarr::b"), {"checkpoint": tmp_path / "saved"}
        solve(*addresses, **options)
        zarr.open_array(tmp_path / "s.zarr/A", mode="r+")[100:200] = 5.0
        changed = zarr.open_array(tmp_path / "s.zarr/A", mode="r")[...]
        result = solve(*addresses, **options)
    assert result.resumed
    assert error(result.x, dense_answer(changed, B)) < 1e-6


@pytest.mark.parametrize("reads_in_flight", [1, None])
def test_a_finished_checkpoint_of_remote_data_is_verified_again(tmp_path, reads_in_flight):
    matrix = normal(400, 3)
    rhs = matrix @ [1.0, 2, 3]
    stored = zarr.create_array(tmp_path / "a.zarr", data=matrix, chunks=(10, 3))
    with http_server(tmp_path) as site:

        def attempt():
            with open_matrix(f"{site.url}/a.zarr", reads_in_flight=reads_in_flight) as opened:
                return solve(opened, rhs, checkpoint=tmp_path / "saved", check=False)

        assert attempt().converged
        stored[10:20] = 50 * matrix[10:20]  # The fingerprint does not sample this chunk.
        again = attempt()
    assert not again.converged or error(again.x, dense_answer(stored[...], rhs)) < 1e-8
    assert again.residual_norm == pytest.approx(np.linalg.norm(rhs - stored[...] @ again.x))


@pytest.mark.parametrize("method", ["qr", "lsqr", "kaczmarz"])
@pytest.mark.parametrize("cause", ["signal", "time limit"])
def test_a_stop_does_not_wait_for_the_pause_that_a_server_asks_for(folder, tmp_path, monkeypatch, method, cause):
    slept = []

    def result_of(*addresses, **options):
        try:
            return solve(*addresses, **options)
        except NotConverged as stop:
            return stop.result

    def sleep(seconds):
        slept.append(seconds)
        if cause == "signal" and len(slept) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def check_time(limits):
        if slept and cause == "time limit":
            raise Stop(Status.INTERRUPTED, "Reached the time limit", verify=False)

    with http_server(folder) as site:
        addresses = f"{site.url}/s.zarr::A", f"{site.url}/s.zarr::b"
        options = {"method": method, "memory": "3MB", "seed": 0, "max_passes": 4}
        unbroken = result_of(*addresses, **options)
        site.fault_headers, site.rule = {"Retry-After": "50"}, lambda path, _: 429 if "A/c/41/1" in path else None
        with monkeypatch.context() as patch:
            patch.setattr("oocsolve.storage.stores.remote.sleep", sleep)
            patch.setattr(Limits, "check_time", check_time)
            usual = signal.signal(signal.SIGINT, lambda *_: None)
            try:
                stopped = result_of(*addresses, **options, checkpoint=tmp_path / "saved")
            finally:
                signal.signal(signal.SIGINT, usual)
        assert (stopped.status, our_threads()) == (Status.INTERRUPTED, [])
        assert 0 < max(slept) < 1
        site.rule = None
        assert np.array_equal(result_of(*addresses, **options, checkpoint=tmp_path / "saved").x, unbroken.x)
