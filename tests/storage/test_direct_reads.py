"""Reads that bypass the page cache give the same bytes, for any file offset and any buffer alignment."""

import os
import sys
from contextlib import closing

import numpy as np
import pytest

from oocsolve import open_matrix
from oocsolve.core.counter import IOCounter
from oocsolve.errors import StorageError
from oocsolve.paging.budget import Budget, MemoryNeeds
from oocsolve.paging.groups import RowProfile
from oocsolve.paging.pager import Pager
from oocsolve.paging.reader import GroupReader
from oocsolve.paging.scale import Magnitudes
from oocsolve.storage.stores import direct, scratch
from oocsolve.storage.stores.scratch import PositionalFile

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux reads this way")
DATA = np.random.default_rng(0).integers(0, 256, 5_000_003, np.uint8)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "cached_share", lambda *arguments: 0.0)
    monkeypatch.setattr(direct, "_FAST_BYTES_PER_SECOND", 0)
    monkeypatch.setattr(direct, "_LONGEST", 1 << 21)
    DATA.tofile(tmp_path / "data")
    try:
        os.close(os.open(tmp_path / "data", os.O_RDONLY | os.O_DIRECT))
    except OSError:
        pytest.skip("the file system has no direct reads")
    with open(tmp_path / "data", "rb", buffering=0) as opened:
        yield opened


@pytest.mark.parametrize("landing", [0, 8, 2048, 4095])
@pytest.mark.parametrize(("offset", "length"), [(0, 1 << 20), (2048, 3_000_000), (4095, 2_097_153), (8, len(DATA) - 8)])
def test_the_bytes_and_nothing_around_them(file, offset, length, landing):
    room, counter = np.full(length + 3 * 4096, 7, np.uint8), IOCounter()
    start = 4096 + (landing - room.ctypes.data) % 4096
    assert direct.read_direct(file.fileno(), room[start : start + length], offset, counter) == length
    assert np.array_equal(room[start : start + length], DATA[offset : offset + length])
    assert (room[:start] == 7).all()
    assert (room[start + length :] == 7).all()
    assert length <= counter.bytes_read < 1.02 * length


def test_a_short_file_is_still_an_error(file):
    with direct.bypassing_cache(True), pytest.raises(StorageError, match="truncated"):
        PositionalFile(file, "data").read_into(np.empty(2_000_000, np.uint8), 4_000_000, IOCounter())


@pytest.mark.parametrize("bypass_cache", [False, True])
def test_a_pager_bypasses_the_cache_only_when_told_and_only_for_its_own_reads(tmp_path, monkeypatch, bypass_cache):
    attempts = []
    monkeypatch.setattr(scratch, "read_direct", lambda *arguments: attempts.append(arguments) or 0)
    np.save(tmp_path / "A.npy", np.ones((400, 50)))
    with open_matrix(tmp_path / "A.npy") as matrix:
        counter, out = IOCounter(), np.empty((1, 50))
        paging = Budget(10**7, 1).fit(RowProfile.of(matrix, 10**7, None, counter), MemoryNeeds(0, 0, 0, 40_000))
        reader, magnitudes = GroupReader(matrix, None), Magnitudes(np.zeros(1))
        with closing(Pager(reader, paging, magnitudes, counter, bypass_cache=bypass_cache)) as pager:
            assert sum(group.rows.sum() for group in pager.stream(range(len(paging.groups)))) == 400 * 50
            assert bool(attempts) == bypass_cache
            attempts.clear()
            pager.read_pieces(lambda row: matrix.read_into(out, row, 0, counter), [0])
            assert bool(attempts) == bypass_cache
            attempts.clear()
            matrix.read_into(out, 0, 0, counter)
            assert not attempts
