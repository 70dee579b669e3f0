"""Systems to test on, their independent answers, and ways to store and run them."""

import itertools
import json
import os
import subprocess
import sys
import threading
import tracemalloc

import h5py
import numpy as np
import scipy.sparse
import zarr

from oocsolve import Status, solve
from oocsolve.core.matrix import DenseMatrix
from oocsolve.errors import StorageError
from oocsolve.storage.matrices.memory import ArrayMatrix

METHODS = ["kaczmarz", "coordinate", "lsqr", "qr", "lu", "cholesky", "block_cg"]


def normal(*shape, seed=0, is_complex=False):
    rng = np.random.default_rng([seed, *shape])
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def consistent(rows, columns, seed=0):
    A = normal(rows, columns, seed=seed)
    return A, A @ normal(columns, seed=seed + 1)


def easy_square(size, seed=0):
    """Square, so that every method takes it, and well conditioned, so that every method converges."""
    A = normal(size, size, seed=seed) + 3 * np.sqrt(size) * np.eye(size)
    return A, normal(size, seed=seed)


def with_singular_values(rows, columns, values, seed=0):
    left, right = (np.linalg.qr(normal(size, len(values), seed=seed + i))[0] for i, size in enumerate((rows, columns)))
    return left * values @ right.T


def dense_answer(A, b, ridge=0.0, x0=None):
    """By the SVD."""
    A = A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)
    A = A.astype(np.result_type(A, float))
    u, s, vh = np.linalg.svd(A, full_matrices=False)
    kept = s > 1e-12 * s[0]
    inverse = vh[kept].conj().T * (s[kept] / (s[kept] ** 2 + ridge)) @ u[:, kept].conj().T
    return inverse @ b if x0 is None or ridge else x0 + inverse @ (b - A @ x0)


def error(x, answer):
    assert x.shape == answer.shape
    return np.linalg.norm(x - answer) / (np.linalg.norm(answer) or 1)


def store(path, A, b, **options):
    """Write HDF5 or Zarr, by the suffix, and return the two addresses."""
    if str(path).endswith(".zarr"):
        group = zarr.open_group(path, mode="w", zarr_format=options.pop("zarr_format", 3))
        group.create_array("A", shape=A.shape, dtype=A.dtype, **options)[...] = A
        group.create_array("b", shape=b.shape, dtype=b.dtype)[...] = b
    else:
        with h5py.File(path, "w") as file:
            if scipy.sparse.issparse(A):
                group = file.create_group("A")
                group.attrs.update({"encoding-type": f"{A.format}_matrix", "shape": A.shape})
                for name in ("data", "indices", "indptr"):
                    group.create_dataset(name, data=getattr(A, name), **options)
            else:
                file.create_dataset("A", data=A, **options)
            file["b"] = b
    return f"{path}::A", f"{path}::b"


def resumed_at_every_pause(folder, A, b, pauses=20, **options):
    """The result of a run that is stopped at each of its more than `pauses` pauses. It must be an unbroken run's."""
    unbroken = solve(A, b, **options)
    for attempts in itertools.count(1):  # noqa: B007
        result = solve(A, b, **options, checkpoint=folder, checkpoint_every=0, time_limit=1e-9, check=False)
        if result.status is not Status.INTERRUPTED:
            break
    assert attempts > pauses
    assert (result.method, result.converged) == (unbroken.method, True)
    assert np.array_equal(result.x, unbroken.x, equal_nan=True)
    assert (result.rank, result.condition) == (unbroken.rank, unbroken.condition)
    assert len(result.history) == len(unbroken.history)
    assert not list(folder.glob("*.bin"))
    return result


def traced(work):
    """What the work returns, and the most bytes that it had allocated at once."""
    work()  # Imports and compilation are not the budget's.
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def command(*arguments):
    return [sys.executable, "-m", "oocsolve", *map(str, arguments)]


def run(*arguments, code=0, env=None, **options):
    """Run the command, and insist on its exit code and on no traceback."""
    done = subprocess.run(command(*arguments), capture_output=True, text=True, env=os.environ | (env or {}), **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def our_threads():
    return [thread.name for thread in threading.enumerate() if thread.name.startswith("oocsolve")]


class Watched(DenseMatrix):
    """A matrix that counts its own reads, and calls `on_read` with the count before each."""

    def __init__(self, array, on_read=lambda count: None, reads=None):
        self._inner, self._on_read, self.reads = ArrayMatrix(array), on_read, [] if reads is None else reads
        self.name, self.shape, self.dtype, self.layout = "watched", array.shape, self._inner.dtype, self._inner.layout

    def read_into(self, out, row, column, counter):
        self.reads.append(out.nbytes)
        self._on_read(len(self.reads))
        self._inner.read_into(out, row, column, counter)

    def transposed(self):
        return Watched(self._inner.array.T, self._on_read, self.reads)

    def workspace(self, rows):
        return self._inner.workspace(rows)

    def fingerprint(self):
        return self._inner.fingerprint()


def failing_at(number):
    def on_read(count):
        if count >= number:
            raise StorageError("injected")

    return on_read


def with_intercept(rows, width):
    """A column of ones, followed by Gaussian columns."""
    return np.c_[np.ones(rows), normal(rows, width - 1)]


# Budgets in which each method must page `easy_square(700)`.
BUDGETS = {
    "kaczmarz": 2.4e6,
    "coordinate": 2.4e6,
    "lsqr": 1.5e6,
    "qr": 6e6,
    "lu": 1.5e6,
    "cholesky": 1.5e6,
    "block_cg": 2e6,
}
