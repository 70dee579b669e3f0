"""oocsolve beside its peers, each in its own process from a cold cache. It takes 8 GB of disk and half an hour."""

import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
import scipy.sparse
from harness import line, main, near, race, timed

from oocsolve import gallery


def least_squares(path, ridge=0.0, weights=None):
    """A reference answer from the normal equations in NumPy, accurate to 1e-9 at this condition number."""
    with h5py.File(path) as file:
        A, b = file["A"], file["b"][...]
        gram, side = ridge * np.eye(A.shape[1]), np.zeros(A.shape[1])
        for top in range(0, len(b), 20_000):
            rows = A[top : top + 20_000]
            weighted = rows if weights is None else weights[top : top + 20_000, np.newaxis] * rows
            gram += weighted.T @ rows
            side += b[top : top + 20_000] @ weighted
    return scipy.linalg.solve(gram, side, assume_a="pos")


def noisy(folder, repeats):
    system, h5, zarr = (
        gallery.problem("conditioned", 1_000_000, 500, noise=0.01, condition=1e3),
        folder / "s.h5",
        folder / "s.zarr",
    )
    system.write(h5)
    system.write(zarr)
    entries = [
        ("oocsolve", h5),
        ("normal_equations", h5),
        ("dask_lstsq", h5),
        ("oocsolve", zarr),
        ("decompress_twice", zarr),
    ]
    ours, bare, dask, zipped, decoding = race(
        [(*entry, {}) for entry in entries], repeats, near(least_squares(h5), 1e-7)
    )
    name, allowed = "noisy 1,000,000×500, condition 1e3, HDF5", ours.seconds + decoding.figures["seconds"]
    yield timed(name, ours, "`dask.array.linalg.lstsq`", dask.seconds, None, speedup=True)
    yield timed("the same", ours, "a bare one-pass normal-equations loop", bare.seconds, 1.4, speedup=False)
    yield timed("the same in zstd Zarr", zipped, "HDF5, plus decompressing twice", allowed, 1, speedup=False)


def duel(folder, repeats, system, peer, check=None):
    system.write(folder / "s.h5")
    return race([(name, folder / "s.h5", {}) for name in ("oocsolve", peer)], repeats, check or near(system.x, 1e-6))


def tall(folder, repeats):
    ours, read = duel(folder, repeats, gallery.problem("gaussian", 1_000_000, 500), "cold_read")
    yield timed("consistent 1,000,000×500", ours, "one cold read", read.seconds, 1.8, speedup=False)


def square(folder, repeats):
    ours, theirs = duel(folder, 1, gallery.problem("gaussian", 20_000, 20_000), "scipy_solve")  # Each takes minutes.
    yield timed("square 20,000²", ours, "`scipy.linalg.solve`, in memory", theirs.seconds, 1.5, speedup=False)


def sparse(folder, repeats):
    def is_least_squares(x):
        with h5py.File(folder / "s.h5") as file:
            A = scipy.sparse.csr_array(
                tuple(file["A"][name][...] for name in ("data", "indices", "indptr")), system.shape
            )
            residual = file["b"][...] - A @ x
        if not np.linalg.norm(A.T @ residual) <= 1e-8 * np.linalg.norm(A.data) * np.linalg.norm(residual):
            sys.exit("A wrong answer: it is not a least-squares solution.")

    system = gallery.problem("sparse", 5_000_000, 500_000, per_row=40, noise=0.01)
    ours, theirs = duel(folder, repeats, system, "scipy_lsqr", is_least_squares)
    yield timed("noisy CSR 5,000,000×500,000", ours, "SciPy `lsqr`, streaming", theirs.seconds, 3, speedup=True)


def steps(folder, repeats):
    system = gallery.problem("gaussian", 4000, 500)
    system.write(folder / "s.h5")
    entries = [(name, folder / "s.h5", {}) for name in ("our_steps", "their_steps")]
    ours, theirs = (run.figures["rate"] for run in race(entries, repeats, near(system.x, 1e-6)))
    yield line(
        "row steps a second, 4000×500",
        f"{ours:,.0f}",
        "`kaczmarz-algorithms`",
        f"{theirs:,.0f}",
        ours / theirs,
        200,
        speedup=True,
    )


def start_up(folder, repeats):
    def seconds(command):
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began

    system, path, program = (
        gallery.problem("gaussian", 100, 10),
        folder / "s.h5",
        Path(sys.executable).with_name("oocsolve"),
    )
    system.write(path)
    solving = [program, "solve", f"{path}::A", f"{path}::b", "-o", folder / "x.npy", "--overwrite"]
    commands = [[sys.executable, "-c", "import numpy, scipy.linalg, h5py"], [program, "--help"], solving]
    rounds = [list(map(seconds, commands)) for _ in range(1 + 3 * repeats)][1:]
    near(system.x, 1e-12)(np.load(folder / "x.npy"))
    imports, *ours = map(statistics.median, zip(*rounds, strict=True))
    for name, taken, target in zip(("`oocsolve --help`", "a second solve of 100×10"), ours, (1, 3), strict=True):
        yield line(
            name,
            f"{taken:.2f} s",
            "importing NumPy, SciPy, h5py",
            f"{imports:.2f} s",
            taken / imports,
            target,
            speedup=False,
        )


if __name__ == "__main__":
    if not shutil.which("oocsolve", path=Path(sys.executable).parent):
        sys.exit("Run this with the Python in which oocsolve is installed.")
    main(__doc__, "peers", (noisy, tall, square, sparse, steps, start_up), disk=8e9)
