"""Measure the gain from concurrent reads, against a server on loopback that delays each request by 30 ms."""

import argparse
import sys

from harness import HERE, near, publish, workspace

from oocsolve import gallery, open_matrix, solve

sys.path.append(str(HERE.parent / "tests"))
from servers import http_server


def row(folder, suffix):
    system = gallery.problem("gaussian", 250_000, 50)
    system.write(folder / f"s.{suffix}", chunks=(1250, 50), compression="none" if suffix == "h5" else None)
    seconds = []
    with http_server(folder, latency=0.03) as site:
        for reads in (1, None):
            A, b = (open_matrix(f"{site.url}/s.{suffix}::{key}", reads_in_flight=reads) for key in "Ab")
            with A, b:
                result = solve(A, b, method="qr", memory="64MB", workers=1)  # Each worker has a read of its own.
            near(system.x, 1e-10)(result.x)
            seconds.append(result.seconds / result.io.passes)
    return [f"100 MB in 200 chunks, {suffix}", *(f"{s:.2f} s" for s in seconds), f"{seconds[0] / seconds[1]:.1f}×"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    write = parser.parse_args().write
    with workspace(None, 2e8) as folder:
        table = [row(folder, suffix) for suffix in ("zarr", "h5")]
    publish(
        "performance.md", "latency", ["Data", "A pass, 1 read in flight", "16, the default", "Gain"], table, write=write
    )
