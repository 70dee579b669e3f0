"""A command that is killed, signalled or out of time carries on from its checkpoint."""

import random
import signal
import subprocess
import time

import numpy as np
import pytest
from in_process import call
from systems import METHODS, command, easy_square, store, strict_json
from tiers import slow_except


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    return store(tmp_path_factory.mktemp("system") / "s.h5", *easy_square(1500))


def arguments(on_disk, method, folder):
    budget = [
        "--memory",
        "24MB" if method == "qr" else "6MB",
        "--group-rows",
        50 if method in ("qr", "lu") else 150,
        "--method",
        method,
    ]
    return ["solve", *on_disk, *budget, "-o", folder / "x.npy", "--json", "--checkpoint", folder / "saved"]


def wait_for_a_new_checkpoint(process, folder, *, unfinished=False):
    pattern = ".*.npz" if unfinished else "oocsolve-*.npz"
    before = set(folder.glob(pattern))
    while process.poll() is None and not set(folder.glob(pattern)) - before:
        time.sleep(0.0002)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_sigkill_at_random_moments(tmp_path, on_disk, method):
    (tmp_path / "unbroken").mkdir()
    call(*arguments(on_disk, method, tmp_path / "unbroken"))
    again, chance, killed = [*arguments(on_disk, method, tmp_path), "--checkpoint-every", 0.01], random.Random(0), 0
    for while_saving in (False, True, False):
        with subprocess.Popen(command(*again), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            wait_for_a_new_checkpoint(process, tmp_path / "saved", unfinished=while_saving)
            time.sleep(0 if while_saving else chance.uniform(0, 0.05))
            process.kill()
        killed += process.returncode == -signal.SIGKILL
    assert killed
    assert strict_json(call(*again).stdout)["resumed"]
    assert np.array_equal(np.load(tmp_path / "x.npy"), np.load(tmp_path / "unbroken/x.npy"))
    assert not list((tmp_path / "saved").glob(".*"))


@pytest.mark.parametrize("number", slow_except([signal.SIGINT, signal.SIGTERM], signal.SIGINT))
def test_a_signal_saves_and_exits(tmp_path, on_disk, number):
    again = [*arguments(on_disk, "kaczmarz", tmp_path), "--log-json", "--fraction", 1e-3]
    with subprocess.Popen(command(*again), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while strict_json(process.stderr.readline())["event"] != "progress":
            pass
        process.send_signal(number)
        report = strict_json(process.communicate()[0])
    assert (process.returncode, report["status"], report["method"]) == (128 + number, "interrupted", "kaczmarz")
    assert report["io"]["bytes_read"] > 0
    assert not (tmp_path / "x.npy").exists()
    assert strict_json(call(*again).stdout)["resumed"]


def test_the_time_limit_exits_with_3(tmp_path, on_disk):
    report = strict_json(call(*arguments(on_disk, "lsqr", tmp_path), "--time-limit", 1e-6, code=3).stdout)
    assert (report["status"], report["relative_residual"], report["verified"]) == ("interrupted", None, False)
    assert strict_json(call(*arguments(on_disk, "lsqr", tmp_path)).stdout)["resumed"]
