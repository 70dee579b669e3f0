"""oocsolve and its peers, one to a process: contenders.py NAME FILE ANSWER OPTIONS.

Each imports only what it needs, and returns x and its own figures. The peers have the settings that were
fastest for them here.
"""

import json
import mmap
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

WORKERS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
BLOCK_BYTES = 8_000_000
PAGE = 4096


def oocsolve(path, memory="512MB", **options):
    import oocsolve

    result = oocsolve.solve(f"{path}::A", f"{path}::b", memory=memory, **options)
    return result.x, {"passes": result.io.passes, "method": result.method}


def oocsolve_ridges(path, memory="512MB", **options):
    """Fifty ridges, and the x of the one that cross-validation chooses."""
    import oocsolve

    found = oocsolve.ridge_path(f"{path}::A", f"{path}::b", memory=memory, **options)
    figures = {"passes": found.io.passes, "method": found.method}
    return found.x, figures | {"ridges": len(found.ridges), "best_ridge": found.best_ridge}


def direct_reader(path, size):
    """A function that reads up to `size` bytes into its own buffer, bypassing the page cache."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    buffer = mmap.mmap(-1, (size // PAGE + 3) * PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    buffer.madvise(mmap.MADV_HUGEPAGE)

    def read(offset, length):
        skipped = offset % PAGE
        os.preadv(descriptor, [memoryview(buffer)[: -(-(skipped + length) // PAGE) * PAGE]], offset - skipped)
        return memoryview(buffer)[skipped : skipped + length]

    return read


def cold_read(path):
    """Read the file once, in the fastest way found: two direct reads in flight for each core."""
    lanes = 2 * WORKERS

    def read(lane):
        reader = direct_reader(path, BLOCK_BYTES)
        for offset in range(lane * BLOCK_BYTES, os.path.getsize(path), lanes * BLOCK_BYTES):
            reader(offset, BLOCK_BYTES)

    with ThreadPoolExecutor(lanes) as pool:
        list(pool.map(read, range(lanes)))
    return None, {}


def dask_lstsq(path, rows=10_000):
    import dask.array
    import h5py
    from threadpoolctl import threadpool_limits

    with h5py.File(path) as file, threadpool_limits(1):
        A, b = dask.array.from_array(file["A"], (rows, -1)), dask.array.from_array(file["b"], rows)
        return dask.array.linalg.lstsq(A, b)[0].compute(scheduler="threads", num_workers=WORKERS), {}


def normal_equations(path):
    """Solve the normal equations in one pass of direct reads, with a thread per core and no checks or refinement."""
    import h5py
    import numpy as np
    import scipy.linalg
    from threadpoolctl import threadpool_limits

    from oocsolve.linalg.lapack import add_outer_products

    with h5py.File(path) as file:
        (n_rows, n_cols), start, b = file["A"].shape, file["A"].id.get_offset(), file["b"][...]
    height = BLOCK_BYTES // (8 * n_cols)

    def reduce(lane):
        readers, tops = (
            [direct_reader(path, BLOCK_BYTES) for _ in range(3)],
            range(lane * height, n_rows, WORKERS * height),
        )
        gram, side = np.zeros((n_cols, n_cols), order="F"), np.zeros(n_cols)

        def fetch(i):
            return pool.submit(readers[i % 3], start + 8 * n_cols * tops[i], 8 * n_cols * min(height, n_rows - tops[i]))

        coming = [fetch(0), fetch(1)]
        for i, top in enumerate(tops):
            coming += [fetch(i + 2)] if i + 2 < len(tops) else []
            block = np.frombuffer(coming.pop(0).result()).reshape(-1, n_cols)
            add_outer_products(block.T, gram)  # The BLAS's syrk in place, a quarter faster than NumPy's A.T @ A.
            side += b[top : top + height] @ block
        return gram, side

    with threadpool_limits(1), ThreadPoolExecutor(4 * WORKERS) as pool:
        gram, side = map(sum, zip(*pool.map(reduce, range(WORKERS)), strict=True))
    return scipy.linalg.solve(gram, side, assume_a="pos"), {}


def decompress_twice(path):
    """Time only the decoding of A's chunks, which are read into memory first, with a thread for each core."""
    from pathlib import Path

    import numcodecs
    import numpy as np
    import zarr

    array = zarr.open_array(f"{path}/A", mode="r")
    chunks = [file.read_bytes() for file in Path(path, "A").glob("c.*")]
    assert len(chunks) == array.nchunks

    def decode(lane):
        out = np.empty(array.chunks)
        for chunk in 2 * chunks[lane::WORKERS]:
            numcodecs.Zstd().decode(chunk, out)

    began = time.perf_counter()
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(decode, range(WORKERS)))
    return None, {"seconds": time.perf_counter() - began}


def scipy_lsqr(path, ridge=0.0, seconds=None):
    """Each product streams the file through one reused buffer, by positional reads.

    With `seconds`, it is stopped after that long, and has no other stopping test.
    """
    import h5py
    import numpy as np
    import scipy.sparse
    from scipy.sparse.linalg import LinearOperator, lsqr

    descriptor, passes, began = os.open(path, os.O_RDONLY), 0, time.perf_counter()
    with h5py.File(path) as file:
        A, b = file["A"], file["b"][...]
        if dense := isinstance(A, h5py.Dataset):
            shape, start = A.shape, A.id.get_offset()
            height = BLOCK_BYTES // (8 * shape[1])
            buffer = np.empty((height, shape[1]))
        else:
            shape, indptr = tuple(A.attrs["shape"]), A["indptr"][...]
            height = 8 * BLOCK_BYTES // 12 * shape[0] // indptr[-1]
            most = np.diff(indptr[[*range(0, shape[0], height), -1]]).max()
            parts = [(A[name], np.empty(most, A[name].dtype)) for name in ("data", "indices")]

        def block(top, bottom):
            if dense:
                os.preadv(descriptor, [buffer[: bottom - top]], start + 8 * shape[1] * top)
                return buffer[: bottom - top]
            first, last = indptr[top], indptr[bottom]
            for dataset, room in parts:
                dataset.read_direct(room, np.s_[first:last], np.s_[: last - first])
            arrays = [room[: last - first] for _, room in parts] + [(indptr[top : bottom + 1] - first).astype("i4")]
            return scipy.sparse.csr_array(tuple(arrays), (bottom - top, shape[1]))

        def blocks():
            nonlocal passes
            if seconds is not None and time.perf_counter() - began > seconds:
                raise TimeoutError
            passes += 1
            for top in range(0, shape[0], height):
                yield top, block(top, min(top + height, shape[0]))

        operator = LinearOperator(
            shape,
            matvec=lambda v: np.concatenate([rows @ v for _, rows in blocks()]),
            rmatvec=lambda u: sum(rows.T @ u[top : top + height] for top, rows in blocks()),
            dtype=float,
        )
        if seconds is not None:
            try:
                lsqr(operator, b, ridge**0.5, atol=0, btol=0, conlim=0, iter_lim=10**9)
            except TimeoutError as stop:  # lsqr has no callback, so its latest x is taken from its frame.
                return stop.__traceback__.tb_next.tb_frame.f_locals["x"], {"passes": passes}
        # atol sets the least-squares stopping test, and would also loosen the test for a consistent system.
        x = lsqr(operator, b, ridge**0.5, atol=0 if dense else 1e-8, btol=1e-8, conlim=0)[0]
    return x, {"passes": passes}


def scipy_solve(path):
    import h5py
    import scipy.linalg

    with h5py.File(path) as file:
        A, b = file["A"][...], file["b"][...]
    # The transpose of A is in Fortran order, which LAPACK factors in place.
    return scipy.linalg.solve(A.T, b, transposed=True, overwrite_a=True, check_finite=False, assume_a="general"), {}


def scipy_cg(path):
    """Only its passes are compared, so A is held in memory, and a product reads one triangle."""
    import h5py
    from scipy.linalg.blas import dsymv
    from scipy.sparse.linalg import LinearOperator, cg

    with h5py.File(path) as file:
        A, b = file["A"][...], file["b"][...]
    passes = []
    operator = LinearOperator(A.shape, lambda v: passes.append(1) or dsymv(1.0, A.T, v), dtype=float)
    return cg(operator, b, rtol=1e-8)[0], {"passes": len(passes)}


def our_steps(path):
    import h5py

    import oocsolve

    with h5py.File(path) as file:
        A, b = file["A"][...], file["b"][...]
    method = oocsolve.Kaczmarz(fraction=1e-9, rule="cyclic", directions=0)
    oocsolve.solve(A, b, method=method, group_rows=len(A))  # Loads the kernels.
    began, steps = time.perf_counter(), 0
    for _ in range(20):
        result = oocsolve.solve(A, b, method=method, group_rows=len(A), tol=1e-12)
        steps += sum(entry.state.sweeps * len(A) for entry in result.history if entry.state)
    return result.x, {"rate": steps / (time.perf_counter() - began)}


def their_steps(path):
    import h5py
    import kaczmarz

    with h5py.File(path) as file:
        A, b = file["A"][...], file["b"][...]
    began, steps = time.perf_counter(), -1
    for x in kaczmarz.Cyclic.iterates(A, b, tol=1e-6):  # noqa: B007  (The last is the answer.)
        steps += 1
    return x, {"rate": steps / (time.perf_counter() - began)}


def our_trends(path, memory):
    import numpy as np

    import oocsolve

    with oocsolve.open_matrix(f"{path}::time") as axis:
        years = axis.read_rows(0, axis.shape[0])
    result = oocsolve.solve(np.c_[years, np.ones(len(years))], f"{path}::sst", skip_nan=True, memory=memory)
    return result.x, {"bytes_read": result.io.bytes_read, "scratch_bytes": result.io.scratch_bytes}


def xarray_polyfit(path, chunks, filled=False, threads=WORKERS):
    """With `filled`, the land is set to zero and masked afterwards, which spares xarray a fit for each pixel."""
    import xarray
    from threadpoolctl import threadpool_limits

    cube = xarray.open_zarr(path, chunks=None, consolidated=False).sst
    cube = cube.chunk(dict(zip(cube.dims, chunks, strict=True)))
    if filled:
        fit = cube.fillna(0).polyfit("time", 1, skipna=False).where(cube.isel(time=0, drop=True).notnull())
    else:
        fit = cube.polyfit("time", 1)
    with threadpool_limits(1):
        return fit.polyfit_coefficients.compute(scheduler="threads", num_workers=threads).values, {}


def peak():
    """The peak resident memory of this process. ru_maxrss would include the peak of the parent."""
    with open("/proc/self/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) * 1024


if __name__ == "__main__":
    name, path, answer, options = sys.argv[1:]
    x, figures = globals()[name](path, **json.loads(options))
    if x is not None:
        sys.modules["numpy"].save(answer, x)
    print(json.dumps(figures | {"peak": peak()}))
