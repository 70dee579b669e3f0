"""Measure peak memory and passes on large systems, up to a file larger than RAM. It takes ten minutes."""

import argparse
import sys

import psutil
from harness import near, once, publish, workspace

from oocsolve import gallery
from oocsolve.core.sizes import format_size, parse_size

OVERHEAD = 300e6
BEYOND_RAM = int(max(32e9, 1.25 * psutil.virtual_memory().total) / 4e9 + 0.99) * 1_000_000
CASES = [
    # problem, rows, columns, suffix, budget, methods
    ("gaussian", 1_000_000, 500, "h5", "256MB", ["auto", "kaczmarz", "qr"]),
    ("gaussian", 100_000, 500, "h5", "256MB", ["auto", "qr"]),
    ("gaussian", 1_000_000, 500, "zarr", "256MB", ["auto", "kaczmarz"]),
    ("gaussian", 100_000_000, 2, "h5", "64MB", ["auto", "kaczmarz", "qr", "lsqr"]),
    ("gaussian", 100, 2_000_000, "h5", "256MB", ["auto", "kaczmarz"]),
    ("sparse", 4_200_000, 200_000, "h5", "256MB", ["auto"]),
    ("gaussian", BEYOND_RAM, 500, "h5", "1GB", ["auto", "qr"]),
]


def rows_for(folder, name, n_rows, n_cols, suffix, budget, methods):
    system = gallery.problem(name, n_rows, n_cols, **({"per_row": 40} if name == "sparse" else {}))
    with workspace(folder, 1.1 * system.nbytes + 16 * n_rows) as room:
        system.write(path := room / f"s.{suffix}")
        for method in methods:
            run = once("oocsolve", path, memory=budget, method=method)
            near(system.x, 1e-6)(run.x)
            if run.peak > parse_size(budget) + OVERHEAD:
                sys.exit(f"{format_size(run.peak)} was resident, with a budget of {budget}.")
            finished = method + (f" ({run.figures['method']})" if method == "auto" else "")
            figures = format_size(run.peak), f"{run.figures['passes']:.2f}", f"{run.seconds:.1f}"
            yield [f"{name} {n_rows:,}×{n_cols:,}, {suffix}", format_size(system.nbytes), finished, budget, *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments = parser.parse_args()
    table = [row for case in CASES for row in rows_for(arguments.folder, *case)]
    header = ["Consistent system", "Size", "Method", "Budget", "Peak resident", "Passes", "Seconds"]
    publish("performance.md", "scale", header, table, write=arguments.write)
