"""A rechunked matrix equals its source, which is read once and within memory, and its rows are cheap."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
import scipy.sparse

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix, Layout, SparseMatrix
from oocsolve.core.steps import run_to_end
from oocsolve.errors import BudgetError, StorageError
from oocsolve.storage.matrices.memory import ArrayMatrix, SparseArrayMatrix
from oocsolve.storage.rechunk import rechunk, rechunk_memory, rechunk_passes, rechunk_scratch


class Chunked(DenseMatrix):
    """Counts how often each chunk is fetched."""

    def __init__(self, values, chunks, stored="f8", by_column=False):
        self.values, self.name, self.shape, self.dtype = values, "chunked", values.shape, values.dtype
        self.layout = Layout("test", np.dtype(stored), chunks, by_column)
        self.fetches = np.zeros([-(-size // chunk) for size, chunk in zip(self.shape, chunks, strict=True)], int)

    def read_into(self, out, row, column, counter):
        (height, width), (down, across) = out.shape, self.layout.chunks
        self.fetches[row // down : -(-(row + height) // down), column // across : -(-(column + width) // across)] += 1
        out[...] = self.values[row : row + height, column : column + width]

    def transposed(self):
        return Chunked(self.values.T, self.layout.chunks[::-1], by_column=not self.layout.by_column)

    def fingerprint(self):
        return "print"

    def warnings(self):
        return (f"{self.fetches.sum()} fetched",)


class WholeLines(SparseMatrix):
    """A sparse format with no more than the protocol asks for."""

    def __init__(self, array):
        self.inner = inner = SparseArrayMatrix(array)
        self.name, self.shape, self.dtype, self.layout = inner.name, inner.shape, inner.dtype, inner.layout
        self.workspace = inner.workspace

    def offsets(self, *arguments):
        return self.inner.offsets(*arguments)

    def read_entries(self, *arguments):
        return self.inner.read_entries(*arguments)

    def transposed(self):
        return WholeLines(self.inner.array.T)

    def fingerprint(self):
        return "print"


def rechunked(matrix, memory, counter=None):
    """The copy, once its making is known to have kept to the budget."""
    tracemalloc.start()
    try:
        copy = run_to_end(rechunk(matrix, memory=memory, scratch=None, counter=counter or IOCounter()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= memory
    return copy


def random(shape, dtype="f8"):
    values = np.random.default_rng(0).uniform(0, 100, shape)
    return (values * (1 + 2j if np.dtype(dtype).kind == "c" else 1)).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(3001, 1), (188, 8), (100, 100), (3001, 203), (7, 203), (5000, 7)])
@pytest.mark.parametrize("spare", [0, 900_000, 10**8])
@pytest.mark.parametrize("flip", [False, True])
def test_every_chunk_is_read_once(chunks, spare, flip):
    source, counter = Chunked(random((3001, 203)), chunks), IOCounter()
    source = source.transposed() if flip else source
    memory = rechunk_memory(source) + spare
    with rechunked(source, memory, counter) as copy:
        assert set(source.fetches.flat) == {1}
        assert counter.bytes_read == (rechunk_passes(source, memory) - 1) * source.values.nbytes
        assert np.array_equal(copy.read_rows(0, 10**6), source.values)
        out, counter = np.empty((50, source.shape[1])), IOCounter()
        copy.read_into(out, 33, 0, counter)
        assert np.array_equal(out, source.values[33:83])
        assert counter.bytes_read == out.nbytes
        assert copy.share(33, 83) == 50 / source.shape[0]


@pytest.mark.parametrize(("memory", "passes"), [(1_000_000, 2), (8_000_000, 1)])
def test_tall_chunks_do_not_mean_tiny_reads(memory, passes):
    source, counter = Chunked(random((20_000, 100)), (20_000, 1)), IOCounter()
    assert rechunk_passes(source, memory) == passes
    with rechunked(source, memory) as copy:
        out = np.empty((1000, 100))
        tracemalloc.start()
        copy.read_into(out, 4321, 0, counter)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= copy.workspace(1000) < 600_000
        assert counter.bytes_read / counter.requests > 65_536
        with ThreadPoolExecutor(4) as pool:
            groups = list(pool.map(lambda top: copy.read_rows(top, top + 300), range(0, 20_000, 300)))
        assert np.array_equal(np.vstack(groups), source.values)
        assert np.array_equal(copy.transposed().read_rows(30, 60), source.values.T[30:60])


@pytest.mark.parametrize("dtype", ["f2", ">f4", "i2", "?", "c8", "i8", "c16"])
def test_scratch_is_as_narrow_as_the_source(dtype):
    values, counter = np.asfortranarray(random((9000, 30), dtype)), IOCounter()
    source = ArrayMatrix(values)
    with rechunked(source, 4_000_000, counter) as copy:
        assert counter.scratch_bytes == rechunk_scratch(source) * rechunk_passes(source, 4_000_000)
        assert rechunk_scratch(source) == values.nbytes
        assert copy.dtype == source.dtype
        assert np.array_equal(copy.read_rows(0, 9000), values)


@pytest.mark.parametrize("memory", [400_000, 4_000_000])
def test_values_that_outgrow_their_stored_type_are_kept(memory):
    values = random((4000, 60), "i2").astype(float)
    values[3000, 41], values[5, 59] = np.nan, 0.25
    source = Chunked(values, (2000, 2), stored="i2")
    with rechunked(source, memory) as copy:
        np.testing.assert_array_equal(copy.read_rows(0, 4000), values)
    assert set(source.fetches.flat) == {1}


def test_the_copy_stands_for_its_source(tmp_path):
    source = Chunked(random((10, 1)), (5, 1))
    source.is_vector, source.column_names, source.paths = True, ("y",), (tmp_path,)
    with rechunked(source, 10**6) as copy:
        assert (copy.name, copy.is_vector, copy.column_names, copy.paths) == ("chunked", True, ("y",), (tmp_path,))
        assert (copy.fingerprint(), copy.warnings()) == ("print", ("2 fetched",))


def skewed(dtype):
    """A full column, a full row, and a long stretch of empty rows."""
    rng, (n, d) = np.random.default_rng(1), (60_000, 3000)
    rows = np.concatenate([rng.integers(0, 9000, 40_000), np.arange(30_000, n), np.full(d, 17)])
    columns = np.concatenate([rng.integers(0, d, 40_000), np.full(n - 30_000, 5), np.arange(d)])
    return scipy.sparse.coo_array((random(len(rows), dtype), (rows, columns)), (n, d))


@pytest.mark.parametrize("present", [SparseArrayMatrix, WholeLines])
@pytest.mark.parametrize("form", ["csc", "csr"])
@pytest.mark.parametrize(("dtype", "spare"), [("f8", 0), ("f4", 10**6), ("c16", 10**6), ("f8", 10**8)])
def test_sparse_becomes_csr(present, form, dtype, spare):
    array, counter = skewed(dtype).asformat(form), IOCounter()
    source = present(array)
    memory = rechunk_memory(source) + spare
    with rechunked(source, memory, counter) as copy:
        assert (copy.layout.by_column, copy.layout.nonzeros) == (False, array.nnz)
        assert (copy.read_rows(0, 60_000) != array).nnz == 0
        assert (copy.transposed().read_rows(0, 3000) != array.T).nnz == 0
    stored = array.data.nbytes + array.indices.nbytes
    assert counter.bytes_read - 2 * array.indptr.nbytes <= stored * rechunk_passes(source, memory) * 1.01
    assert not spare or rechunk_passes(source, memory) < 2.6
    assert not spare or counter.scratch_bytes <= rechunk_scratch(source)


SOURCES = {
    "dense": lambda: Chunked(random((4000, 60)), (4000, 1)),
    "csc": lambda: SparseArrayMatrix(skewed("f8").tocsc()),
    "csr": lambda: SparseArrayMatrix(skewed("f8").tocsr()),
}


@pytest.mark.skipif(not psutil.POSIX, reason="counts file descriptors")
@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("stop_at", [0, 0.6, 0.85])
def test_stopping_releases_the_scratch(kind, stop_at):
    source, open_files = SOURCES[kind](), psutil.Process().num_fds
    before = open_files()
    start = partial(rechunk, source, memory=rechunk_memory(source), scratch=None, counter=IOCounter())

    def closing_the_copy():
        (yield from start()).close()

    count, steps = len(list(closing_the_copy())), start()
    for _ in range(1 + int(stop_at * count)):
        next(steps)
    assert open_files() > before
    steps.close()
    assert open_files() == before


@pytest.mark.parametrize("kind", SOURCES)
def test_lack_of_memory_or_room_is_refused_before_reading(kind, monkeypatch, tmp_path):
    source, counter = SOURCES[kind](), IOCounter()
    with pytest.raises(BudgetError, match="--memory") as refusal:
        rechunk(source, memory=rechunk_memory(source) - 1, scratch=None, counter=counter)
    assert refusal.value.needed == rechunk_memory(source)
    usage = psutil.disk_usage(str(tmp_path))._replace(free=rechunk_scratch(source) - 1)
    monkeypatch.setattr("shutil.disk_usage", lambda folder: usage)
    with pytest.raises(StorageError, match="--scratch"):
        next(rechunk(source, memory=10**7, scratch=tmp_path, counter=counter))
    assert counter.bytes_read == 0
