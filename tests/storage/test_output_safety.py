"""Output is refused early, appears whole or not at all, and never harms what is already there."""

import os
import signal
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr

from oocsolve.errors import InputError, StorageError
from oocsolve.storage.output import Destination, replace_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or permissions")

PRELUDE = """
import sys, numpy as np
from oocsolve.errors import StorageError
from oocsolve.storage.output import Destination, replace_atomically
"""


def snapshot(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def start(code, folder, *arguments):
    command = [sys.executable, "-c", PRELUDE + code, *arguments]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def contents(path):
    if path.suffix == ".zarr":
        return {key: array[...].tolist() for key, array in zarr.open_group(path, mode="r").arrays()}
    with h5py.File(path) as file:
        return {key: file[key][...].tolist() for key in file}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", [1.0])
    with h5py.File("old.h5", "w") as file:
        file["x"], file["keep"] = [1.0], [2.0]
    for key, value in (("x", 1.0), ("keep", 2.0)):
        zarr.create_array("old.zarr", name=key, data=np.array([value]))
    return tmp_path


@pytest.mark.parametrize(
    ("address", "overwrite", "message"),
    [
        ("x.txt", True, "End it in .npy"),
        ("s3://user:secret@bucket/x.zarr", True, "output s3://bucket/x.zarr is not local"),
        ("absent/x.npy", True, "does not exist"),
        ("n" * 300 + ".npy", True, "too long"),
        ("x.npy", False, "--overwrite"),
        ("new.npy::x", True, "no keys"),
        ("old.h5", False, "old.h5::x already exists"),
        ("old.zarr", False, "old.zarr::x already exists"),
        ("old.h5::keep/x", True, "not a plain group"),
        ("old.zarr::keep/x", True, "not a plain group"),
        ("old.h5::elsewhere/y", True, "not a plain group"),
        ("old.h5::group", True, "never replaced"),
        ("old.zarr::group", True, "never replaced"),
        ("old.zarr::../x", True, "cannot be the key"),
        ("new.zarr::zarr.json", True, "its own use"),
        ("array.zarr::x", True, "not a plain group"),
        ("photos.zarr", True, "not a Zarr store"),
        ("text.h5", True, "cannot be opened as HDF5"),
        ("folder.npy", True, "is a folder"),
    ],
)
def test_unusable_output_is_refused(folder, address, overwrite, message):
    with h5py.File("old.h5", "a") as file:
        file["group/a"], file["elsewhere"] = [3.0], h5py.ExternalLink("other.h5", "/")
    zarr.create_array("old.zarr", name="group/a", data=np.ones(1))
    zarr.create_array("array.zarr", data=np.ones(1))
    for name in ("photos.zarr", "folder.npy"):
        Path(name).mkdir()
    for name in ("photos.zarr/cat.jpg", "text.h5"):
        Path(name).write_text("precious")
    before = snapshot(folder)
    with pytest.raises(InputError, match=message):
        Destination.parse(address, overwrite=overwrite)
    assert snapshot(folder) == before


@posix
@pytest.mark.parametrize(
    ("address", "source", "relation"),
    [
        ("old.h5::new", "old.h5", "is"),
        ("soft.h5::new", "old.h5", "is"),
        ("hard.h5::new", "old.h5", "is"),
        ("old.zarr/x.npy", "old.zarr", "lies inside"),
        ("old.zarr::new", "old.zarr/keep", "contains"),
    ],
)
def test_input_is_never_the_output(folder, address, source, relation):
    os.symlink("old.h5", "soft.h5")
    os.link("old.h5", "hard.h5")
    with pytest.raises(InputError, match=f"{relation} the input"):
        Destination.parse(address, overwrite=True, inputs=[Path(source)])


@posix
def test_file_open_for_writing_is_refused(folder):
    with h5py.File("old.h5", "a"), pytest.raises(InputError, match="locked"):
        Destination.parse("old.h5::new")
    with h5py.File("old.h5", "r"):
        Destination.parse("old.h5::new").save([3.0])
    assert contents(folder / "old.h5")["new"] == [3.0]


@pytest.mark.parametrize("name", ["old.h5", "old.zarr"])
def test_overwrite_replaces_only_its_key(folder, name):
    Destination.parse(name, overwrite=True).save([5.0, 6.0])
    Destination.parse(f"{name}::y").save([7.0])
    assert contents(folder / name) == {"keep": [2.0], "x": [5.0, 6.0], "y": [7.0]}


def test_overwritten_zarr_array_keeps_no_old_chunk(folder):
    zarr.create_array("array.zarr", data=np.ones(9), chunks=(1,))
    Destination.parse("array.zarr", overwrite=True).save([5.0])
    assert zarr.open_array("array.zarr", mode="r")[...] == [5.0]
    assert len(snapshot(folder / "array.zarr")) == 2


@pytest.mark.parametrize("name", ["new.npy", "new.h5", "new.zarr"])
def test_output_that_appeared_meanwhile_is_kept(tmp_path, name):
    def finish_second():
        with Destination.parse(tmp_path / name).writing() as out:
            out.dense((1,), "f8").write(0, np.zeros(1))
            Destination.parse(tmp_path / name).save([1.0])
            first.update(snapshot(tmp_path))

    first = {}
    with pytest.raises(InputError, match="already exists"):
        finish_second()
    assert (tmp_path / name).exists()
    assert snapshot(tmp_path).items() <= first.items()


@pytest.mark.parametrize("name", ["x.npy", "old.h5", "old.zarr", "new.h5", "new.zarr"])
@pytest.mark.parametrize("moment", ["writing", "renaming"])
def test_interrupt_changes_nothing(folder, monkeypatch, name, moment):
    def interrupted(real):
        def rename(source, target):
            if Path(target).name in (name, "x") and not Path(source).name.startswith("old-"):
                raise KeyboardInterrupt
            real(source, target)

        return rename

    def write():
        with Destination.parse(name, overwrite=True).writing() as out:
            out.dense((2,), "f8").write(0, np.ones(2))
            if moment == "writing":
                raise KeyboardInterrupt

    before = snapshot(folder)
    monkeypatch.setattr(os, "rename", interrupted(os.rename))
    monkeypatch.setattr(os, "replace", interrupted(os.replace))
    with pytest.raises(KeyboardInterrupt):
        write()
    assert snapshot(folder) == before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("oocsolve-hdf5")]


@posix
def test_full_disk_is_a_clear_error(folder):
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
values = np.random.default_rng(0).random((1000, 1000))

def arrays(address, rows=1000, **options):
    with Destination.parse(address, overwrite=True).writing() as out:
        out.dense((rows, 1000), "f8", **options).write(0, values[:rows])

def whole_file():
    with replace_atomically("x.npy") as temporary:
        temporary.write_bytes(values.tobytes())

for attempt in (
    lambda: arrays("x.npy"), lambda: arrays("old.h5"), lambda: arrays("old.zarr"), lambda: arrays("new.zarr"),
    lambda: arrays("new.h5", compression="gzip"), lambda: arrays("large.h5", rows=20), whole_file,
):
    try:
        attempt()
    except StorageError as error:
        print(error)
"""
    with h5py.File("large.h5", "w") as file:
        file["keep"] = np.ones(25_000)
    before = snapshot(folder)
    process = start(code, folder)
    messages, noise = process.communicate()
    assert (process.returncode, noise) == (0, "")
    assert messages.count("file too large. Earlier output is unchanged. Make room") == 7
    assert "partial" not in messages
    assert snapshot(folder) == before


def test_what_cannot_fit_is_refused_before_writing(tmp_path):
    with pytest.raises(StorageError, match="needs 8PB"), Destination.parse(tmp_path / "x.h5").writing() as out:
        out.dense((10**9, 10**6), "f8")


@pytest.mark.slow
@posix
@pytest.mark.parametrize("kill", ["SIGKILL", "SIGINT"])
def test_signal_while_adding_leaves_the_file_whole(folder, kill):
    code = """
destination = Destination.parse("old.h5", overwrite=True)
for value in range(1, 10**6):
    with destination.writing() as out:
        out.dense((50_000,), "f8", chunks=(500,), compression="lzf").write(0, np.full(50_000, value))
    print(flush=True)
"""
    for delay in (0.003, 0.011, 0.023):
        process = start(code, folder)
        process.stdout.readline()
        time.sleep(delay)
        process.send_signal(getattr(signal, kill))
        process.communicate()
        assert process.returncode == -getattr(signal, kill)
        found = contents(folder / "old.h5")
        assert (found["keep"], len(found["x"]), len(set(found["x"]))) == ([2.0], 50_000, 1)
        assert kill == "SIGKILL" or not list(folder.glob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["new.h5", "new.zarr"])
def test_processes_adding_different_keys_lose_none(tmp_path, name):
    code = "for i in range(15): Destination.parse(f'{sys.argv[1]}{i}').save([float(i)])"
    processes = [start(code, tmp_path, f"{name}::{prefix}") for prefix in "ab"]
    assert [process.communicate()[1] for process in processes] == ["", ""]
    assert contents(tmp_path / name) == {f"{prefix}{i}": [i] for prefix in "ab" for i in range(15)}
    assert [path.name for path in tmp_path.iterdir()] == [name]


@posix
def test_permissions_are_normal_or_kept_and_links_followed(folder):
    Path("old.h5").chmod(0o640)
    os.symlink("old.h5", "link.h5")
    for name in ("link.h5::y", "new.h5", "new.npy", "new.zarr"):
        Destination.parse(name).save([1.0])
    mode = {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}
    assert mode["new.h5"] == mode["new.npy"] == mode["x.npy"]
    assert (mode["old.h5"], mode["new.zarr"]) == (0o640, mode["old.zarr"])
    assert "y" in contents(folder / "old.h5")


def test_replace_atomically(tmp_path):
    def write(text, fail):
        with replace_atomically(path) as temporary:
            assert temporary.suffix == ".html"
            temporary.write_text(text)
            if fail:
                raise KeyboardInterrupt

    path = tmp_path / "report.html"
    write("first", fail=False)
    with pytest.raises(KeyboardInterrupt):
        write("second", fail=True)
    assert snapshot(tmp_path) == {path: b"first"}


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"), replace_atomically(tmp_path / "pipe"):
        pass
