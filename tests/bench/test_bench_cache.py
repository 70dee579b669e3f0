"""Eviction and the measures of use, against what the kernel counts."""

import mmap
import os
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest

from oocsolve.bench.measuring import usage
from oocsolve.bench.measuring.cache import evict

SIZE = 4 << 20
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's counts of what was fetched")


def fetched_by_reading(files):
    before = psutil.Process().io_counters().read_bytes
    for file in files:
        file.read_bytes()
    return psutil.Process().io_counters().read_bytes - before


@pytest.fixture
def files(tmp_path):
    """Just written, so not yet on the disk; one lies deep in a folder, as a Zarr chunk does."""
    mounts = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    if next(mounts[p] for p in (tmp_path, *tmp_path.parents) if p in mounts) not in ("ext4", "xfs", "btrfs"):
        pytest.skip("the temporary folder is not on a local disk")
    (tmp_path / "store/c/0").mkdir(parents=True)
    (tmp_path / "store/empty").touch()
    os.mkfifo(tmp_path / "store/pipe")
    paths = [tmp_path / "file", tmp_path / "store/c/0/0"]
    for path in paths:
        path.write_bytes(os.urandom(SIZE))
    return paths


@linux
def test_evicted_files_and_folders_come_from_the_device(tmp_path, files):
    assert fetched_by_reading(files) < SIZE
    assert evict([files[0], tmp_path / "store"]) == ""
    assert fetched_by_reading(files) >= 2 * SIZE


@linux
def test_pages_that_stay_are_noticed(files):
    with files[0].open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapping:
        mapping.read()
        assert "50% of the data stayed" in evict(files)


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="needs a tmpfs")
def test_tmpfs_is_named():
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as file:
        assert "tmpfs" in evict([file.name])


def test_other_obstacles_are_named(tmp_path, monkeypatch):
    assert "not in local files" in evict([])
    if hasattr(os, "posix_fadvise"):
        assert "missing" in evict([tmp_path / "missing"])
    monkeypatch.delattr(os, "posix_fadvise", raising=False)
    assert "posix_fadvise" in evict([tmp_path])


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.slow
def test_peak_memory_is_that_of_the_block_alone(sampled, monkeypatch):
    if sampled:
        monkeypatch.setattr(usage, "_reset_peak", lambda: False)
    np.ones(200_000_000, np.uint8)
    with usage.Usage() as used:
        held = np.ones(60_000_000, np.uint8)
        threading.Event().wait(0.3)
        del held
    assert used.peak_memory == pytest.approx(60e6, rel=0.1)
