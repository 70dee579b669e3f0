"""Spools give back exactly what they were given, within their memory."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from oocsolve.core.counter import IOCounter
from oocsolve.errors import BudgetError, InputError
from oocsolve.storage.rechunk.panels import DenseSpool
from oocsolve.storage.rechunk.triplets import TripletSpool, spool_memory


def spooled(blocks, dtype="f8"):
    spool = DenseSpool(blocks[0].shape[1], dtype, None, IOCounter())
    for block in blocks:
        spool.append(block)
    return spool.finish("table", fingerprint="print")


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16"])
@pytest.mark.parametrize("columns", [1, 9, 5000])
def test_dense_rectangles(dtype, columns):
    values = np.random.default_rng(0).standard_normal((40, columns)).astype(dtype)
    with spooled([values[:3], values[3:3], np.asfortranarray(values[3:])], dtype) as matrix:
        assert matrix.layout.stored_dtype == dtype
        np.testing.assert_array_equal(matrix.read_rows(0, 99), values)
        np.testing.assert_array_equal(matrix.transposed().read_rows(columns // 2, columns), values.T[columns // 2 :])
        out = np.empty((30, max(columns // 3, 1)), matrix.dtype, order="F")
        matrix.read_into(out, 10, columns // 3, IOCounter())
        np.testing.assert_array_equal(out, values[10:, columns // 3 :][:, : out.shape[1]])


@pytest.mark.parametrize(("narrow", "misfit"), [("f4", 0.1), ("f4", 1e300), ("i2", np.nan), ("u1", -1), ("?", 2)])
def test_a_value_that_does_not_fit_widens_the_scratch(narrow, misfit):
    blocks = [np.ones((70_000, 2)), np.array([[0.0, misfit]]), np.ones((3, 2))]
    with spooled(blocks, narrow) as matrix:
        np.testing.assert_array_equal(matrix.read_rows(0, 10**6), np.vstack(blocks))


def test_fingerprint_follows_the_entries_and_not_the_blocks():
    places, values = np.arange(6), np.arange(6.0)
    prints = []
    for given, cuts in ((values, []), (values, [1]), (values[::-1], [])):
        spool = TripletSpool((6, 6), "f8", 10**6, None, IOCounter())
        for block in np.split(places, cuts):
            spool.add(block, block, given[block])
        with spool.finish("entries") as matrix:
            prints.append(matrix.fingerprint())
    assert prints[0] == prints[1] != prints[2]


def test_scratch_does_not_pickle():
    with spooled([np.ones((2, 2))]) as matrix, pytest.raises(InputError, match="oocsolve convert"):
        pickle.dumps(matrix)


def triplets(pattern, count, rng):
    height = 3_000_000 if pattern == "mostly empty" else 5000
    rows = rng.integers(0, height, count)
    if pattern == "one heavy row":
        rows[rng.random(count) < 0.8] = 77
    elif pattern in ("ascending", "descending"):
        rows = np.sort(rows)[:: 1 if pattern == "ascending" else -1]
    return (height, 300), rows, rng.integers(0, 300, count), rng.standard_normal(count)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["random", "one heavy row", "ascending", "descending", "mostly empty"])
@pytest.mark.parametrize(("count", "memory"), [(0, None), (50, None), (50_000, None), (150_000, 1_500_000)])
def test_triplets_are_sorted_stably_within_memory(pattern, count, memory):
    shape, rows, columns, values = triplets(pattern, count, np.random.default_rng(1))
    memory = memory or spool_memory(shape, np.dtype(float))
    counter = IOCounter()
    tracemalloc.start()
    spool = TripletSpool(shape, "f8", memory, None, counter)
    for at in range(0, count, 33_333):
        spool.add(*(field[at : at + 33_333] for field in (rows, columns, values)))
    with spool.finish("entries") as matrix:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        data, indices = np.empty(count), np.empty(count, np.int32)
        indptr = matrix.read_entries(0, shape[0], data, indices, IOCounter())
    order = np.argsort(rows, kind="stable")
    assert np.array_equal(np.diff(indptr), np.bincount(rows, minlength=shape[0]))
    assert np.array_equal(indices, columns[order])
    assert np.array_equal(data, values[order])
    assert peak <= memory
    assert counter.bytes_read == 16 * count * {0: 0, 50: 0, 50_000: 2, 150_000: 1}[count]


def test_triplets_of_a_complex_matrix_and_its_transpose():
    expected = scipy.sparse.random_array((60, 40), density=0.2, dtype=complex, random_state=0).tocoo()
    spool = TripletSpool(expected.shape, "c8", 10**6, None, IOCounter())
    for _ in range(2):
        spool.add(expected.row, expected.col, expected.data / 2)
    with spool.finish("entries") as matrix:
        np.testing.assert_array_equal(matrix.read_rows(5, 99).toarray(), expected.toarray()[5:])
        np.testing.assert_array_equal(matrix.transposed().read_rows(3, 30).toarray(), expected.toarray().T[3:30])


@pytest.mark.parametrize(
    ("entry", "message"),
    [((3, 0, 1.0), "row 3"), ((0, -1, 1.0), "column -1"), ((0.5, 0, 1.0), "integers"), ((0, 0, 1j), "complex")],
)
def test_bad_entries(entry, message):
    spool = TripletSpool((3, 3), "f8", 10**6, None, IOCounter())
    with pytest.raises(InputError, match=message):
        spool.add(*(np.array([field]) for field in entry))
    spool.close()


def test_too_little_memory_names_enough():
    with pytest.raises(BudgetError) as refusal:
        TripletSpool((3, 3), "f8", 1000, None, IOCounter())
    TripletSpool((3, 3), "f8", refusal.value.needed, None, IOCounter()).close()
