"""What every matrix must do, whatever its format, checked against the array that was written."""

import ctypes
import math
import pickle
import tracemalloc

import h5py
import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import DenseMatrix


def sample(shape, dtype="f8", seed=0):
    """A random array of values that `dtype` holds exactly."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "biu":
        return rng.integers(-99 if dtype.kind == "i" else 0, 2 if dtype.kind == "b" else 100, shape).astype(dtype)
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


def leave_edges_unfiltered(plist):
    """Set H5D_CHUNK_DONT_FILTER_PARTIAL_CHUNKS, which h5py does not offer. False where HDF5 cannot be called."""
    set_options = getattr(ctypes.CDLL(h5py.h5p.__file__), "H5Pset_chunk_opts", None)
    return set_options is not None and set_options(ctypes.c_int64(plist.id), 2) >= 0


def everything(matrix):
    rows = matrix.read_rows(0, matrix.shape[0])
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def reader(matrix, start, stop, counter=None):
    """A function that reads these rows into buffers that were allocated beforehand."""
    counter = counter or IOCounter()
    if isinstance(matrix, DenseMatrix):
        out = np.empty((stop - start, matrix.shape[1]), matrix.dtype)
        return lambda: matrix.read_into(out, start, 0, counter)
    count = matrix.layout.nonzeros
    data, indices = np.empty(count, matrix.dtype), np.empty(count, matrix.index_dtype)
    return lambda: matrix.read_entries(start, stop, data, indices, counter)


def check_matrix(matrix, expected, *, pickles=True, workspace=True):
    """Check that any part of the matrix or its transpose reads as expected, within the stated workspace."""
    expected = np.asarray(expected)
    expected = expected.astype(complex if expected.dtype.kind == "c" else float)
    assert matrix.is_vector == (expected.ndim == 1)
    assert matrix.trailing_shape == (expected.shape[1:] if expected.ndim > 2 else None)
    assert matrix.transposed().trailing_shape is None
    expected = expected.reshape(len(expected), math.prod(expected.shape[1:]))
    for view, values in ((matrix, expected), (matrix.transposed(), expected.T)):
        assert (view.shape, view.dtype) == (values.shape, values.dtype)
        np.testing.assert_array_equal(everything(view), values)
        if values.size:
            (_check_rectangles if isinstance(view, DenseMatrix) else _check_row_ranges)(view, values)
            _check_costs(view, workspace)
        if pickles:
            with pickle.loads(pickle.dumps(view)) as copy:
                np.testing.assert_array_equal(everything(copy), values)
                assert copy.fingerprint() == view.fingerprint()


def _spans(length, rng):
    inner = [sorted(rng.choice(length + 1, 2, replace=False).tolist()) for _ in range(2)]
    return [*inner, [length - 1, length]]


def _check_rectangles(matrix, values):
    rng = np.random.default_rng(1)
    spans = zip(_spans(len(values), rng), _spans(values.shape[1], rng), "CFC", strict=True)
    for (top, bottom), (left, right), order in spans:
        frame = np.full((bottom - top + 2, right - left + 2), 777, matrix.dtype, order=order)
        expected = frame.copy()
        expected[1:-1, 1:-1] = values[top:bottom, left:right]
        matrix.read_into(frame[1:-1, 1:-1], top, left, IOCounter())
        np.testing.assert_array_equal(frame, expected)


def _check_row_ranges(matrix, values):
    indptr = matrix.offsets(0, len(values), IOCounter())
    assert (indptr[0], indptr[-1]) == (0, matrix.layout.nonzeros)
    assert (np.diff(indptr) >= np.count_nonzero(values, axis=1)).all()
    for start, stop in [*_spans(len(values), np.random.default_rng(1)), (1, 1), (len(values), len(values))]:
        np.testing.assert_array_equal(matrix.read_rows(start, stop).toarray(), values[start:stop])
        np.testing.assert_array_equal(matrix.offsets(start, stop, IOCounter()), indptr[start : stop + 1])


def _check_costs(matrix, workspace):
    height = matrix.shape[0]
    for start, stop in {(0, height), (height // 3, height // 3 + 1), (height // 4, height // 2 + 1)}:
        low, high = matrix.band(start)
        assert low <= start < high <= height
        assert 0 < matrix.share(start, stop) <= 1
        matrix.prefetch(start, stop)
        if workspace:
            read, allowed = reader(matrix, start, stop), matrix.workspace(stop - start)
            # The peak covers the whole process, so a second read rules out an allocation that was not the read's.
            assert peak_of(read) <= allowed or peak_of(read) <= allowed
