"""Runs of many passes: on every core, on working copies, and on a cluster. It takes 10 GB of disk and half an hour.

One workload holds nearly all of the machine's memory, so run it on a machine that is doing nothing else.
"""

import sys

from harness import HERE, leaving_free, line, main, near, race, timed
from peers import least_squares

from oocsolve import gallery, plan, solve

sys.path.append(str(HERE.parent / "tests"))
from servers import http_server, local_cluster

SCIPY = "SciPy `lsqr`, streaming"
# The memory that is left for a run and the page cache together, beside a file of 4.1 GB.
SQUEEZED = 2.5e9


def in_passes(workload, passes, most):
    return line(workload, f"{passes:.1f}", "one read", 1, passes, most, speedup=False)


def consistent(folder, repeats):
    system, path = gallery.problem("gaussian", 32_000, 16_000), folder / "s.h5"
    system.write(path)
    entries, check = [(name, path, {}) for name in ("oocsolve", "scipy_lsqr")], near(system.x, 1e-6)
    ours, theirs = race(entries, repeats, check)
    yield in_passes("consistent 32,000×16,000, in passes", ours.figures["passes"], 12)
    peer = f"{SCIPY}, {theirs.figures['passes']} passes"
    yield timed("the same, with room in the page cache", ours, peer, theirs.seconds, 5, speedup=True)
    with leaving_free(SQUEEZED):
        ours, theirs = race(entries, 1, check)  # The peer takes minutes.
    yield timed("the same, beyond the page cache", ours, peer, theirs.seconds, 15, speedup=True)


def noisy(folder, repeats):
    system, plain, zipped = gallery.problem("gaussian", 20_000, 10_000, noise=0.01), folder / "s.h5", folder / "s.zarr"
    system.write(plain)
    system.write(zipped)
    entries = [("oocsolve", path, {"memory": "200MB"}) for path in (plain, zipped)]
    ours, decoding = race(entries, repeats, near(least_squares(plain), 1e-5))
    yield in_passes("noisy 20,000×10,000 in 200 MB, in passes", ours.figures["passes"], 25)
    yield timed("the same in zstd Zarr", decoding, "plain HDF5", ours.seconds, 1.3, speedup=False)


def remote(folder, repeats):
    """Bytes do not vary from run to run, so each method is run once."""
    system, path = gallery.problem("gaussian", 4000, 2000), folder / "s.zarr"
    system.write(path, chunks=(50, 2000))
    stored = sum(chunk.stat().st_size for chunk in (path / "A").iterdir())
    for method in ("kaczmarz", "lsqr", "block_cg", "coordinate"):
        with http_server(folder) as site:
            result = solve(f"{site.url}/s.zarr::A", f"{site.url}/s.zarr::b", method=method, memory="16MB")
        near(system.x, 1e-6)(result.x)
        name, sent = f"remote Zarr 4000×2000 in 16 MB, bytes served to `{method}`", site.bytes_sent
        ours = f"{sent / 1e6:.1f} MB, {result.io.passes:.1f} passes"
        yield line(name, ours, "A as stored", f"{stored / 1e6:.1f} MB", sent / stored, 1.2, speedup=False)


def workers(folder, repeats):
    """A sweep of A is one pass here, whether or not its rows stayed in memory."""
    system, path = gallery.problem("gaussian", 16_000, 8000), folder / "s.h5"
    system.write(path)

    def sweeps(**options):
        options |= {"method": "kaczmarz", "working_copy": False}
        paging, result = (call(f"{path}::A", f"{path}::b", **options) for call in (plan, solve))
        near(system.x, 1e-6)(result.x)
        held = paging.resident_groups * (2 if "client" in options else 1) / paging.groups
        return (result.io.passes - held) / (1 - held)

    def row(workload, passes, target=None):
        return line(workload, f"{passes:.1f}", "one worker", f"{alone:.1f}", passes / alone, target, speedup=False)

    alone = sweeps(workers=1, memory="100MB")
    with local_cluster(2) as client:
        yield row(
            "`kaczmarz` on 16,000×8000, in passes, on two Dask workers", sweeps(client=client, memory="100MB"), 1.3
        )
    for count in (2, 10, 100):
        yield row(f"the same on {count} threads", sweeps(workers=count, memory=max(100e6, count * 5e6)))


if __name__ == "__main__":
    main(__doc__, "iterations", (consistent, noisy, remote, workers), disk=10e9)
