"""`oocsolve regress` beside DuckDB and pyfixest. It takes 3 GB of disk, 5 GB of RAM and five minutes."""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from harness import HEADER, HERE, compile_package, line, near, publish, workspace
from pyarrow import csv, parquet

MEMORY = "512MB"
BLOCK = 1_000_000
EFFECTS = {"absorb": ["worker", "firm"], "cluster": "firm"}
# Resident memory differs by a few percent from run to run, with the allocator and the turns that threads take.
SAME_MEMORY = 1.1


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int
    estimates: np.ndarray

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.peak / 1e6:,.0f} MB"


def once(python, contender, path, **options):
    with path.open("rb") as file:  # Both sides find the file in the page cache.
        while file.read(1 << 24):
            pass
    began = time.perf_counter()
    command = [python, HERE / "regressors.py", contender, path, json.dumps(options)]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    run = Run(time.perf_counter() - began, found["peak"], np.array(found["estimates"]))
    print(f"  {contender} {path.name}: {run}", file=sys.stderr)
    return run


def race(python, repeats, path, peer, **options):
    """The median runs of oocsolve and of the peer, which take turns and must agree."""
    pairs = [
        (once(sys.executable, "oocsolve", path, memory=MEMORY, **options), once(python, peer, path))
        for _ in range(repeats)
    ]
    for ours, theirs in pairs:
        for our_row, their_row, tolerance in zip(ours.estimates, theirs.estimates, (1e-7, 1e-4), strict=False):
            near(their_row, tolerance)(our_row)
    return (sorted(runs, key=lambda run: run.seconds)[len(runs) // 2] for runs in zip(*pairs, strict=True))


def write(path, blocks):
    first = next(blocks)
    with (csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter)(path, first.schema) as writer:
        writer.write_table(first)
        for block in blocks:
            writer.write_table(block)
    os.sync()
    return path


def numbers(rows):
    rng = np.random.default_rng(0)
    for _ in range(rows // BLOCK):
        columns = rng.standard_normal((10, BLOCK))
        y = 3 + np.arange(1, 11) @ columns + rng.standard_normal(BLOCK)
        yield pa.table({**{f"x{place}": column for place, column in enumerate(columns)}, "y": y})


def jobs(moving, workers=BLOCK, firms=50_000, years=10):
    """A row for each worker in each year, in which this share of them go to a firm at random."""
    rng = np.random.default_rng(0)
    skill, premium, firm = rng.standard_normal(workers), rng.standard_normal(firms), rng.integers(0, firms, workers)
    for _ in range(years):
        firm = np.where(rng.random(workers) < moving, rng.integers(0, firms, workers), firm)
        columns = rng.standard_normal((3, workers)) + (skill + premium[firm]) / 2
        y = np.array([1, -2, 0.5]) @ columns + skill + premium[firm] + rng.standard_normal(workers)
        table = {"worker": np.arange(workers), "firm": firm, "x0": columns[0], "x1": columns[1], "x2": columns[2]}
        yield pa.table(table | {"y": y}).take(rng.permutation(workers))


def beside_duckdb(arguments, path, rows, target):
    ours, theirs = race(arguments.python, arguments.repeats, write(path, numbers(rows)), "duckdb")
    name, peer = f"{rows:,}×10, {path.suffix[1:]}", "DuckDB, summing cross-products"
    return line(name, ours, peer, theirs, ours.seconds / theirs.seconds, target, speedup=False)


def beside_pyfixest(arguments, path, moving):
    """One long run of each, after a small one in which both sides compile their kernels."""
    race(arguments.python, 1, write(path, jobs(1, 2000, 100)), "pyfixest", **EFFECTS)
    ours, theirs = race(arguments.python, 1, write(path, jobs(moving)), "pyfixest", **EFFECTS)
    name = f"10,000,000×3, 1,000,000 workers and 50,000 firms absorbed, clustered; {moving:.0%} move each year"
    return line(name, ours, "pyfixest", theirs, theirs.seconds / ours.seconds, 1.5, speedup=True)


def tenfold(name, path, tables, memory=MEMORY, **options):
    """The peak memory on a table, and on one that has ten times its rows."""
    few, many = (once(sys.executable, "oocsolve", write(path, each), memory=memory, **options) for each in tables)
    return line(name, many, "a tenth of the rows", few, many.peak / few.peak, SAME_MEMORY, speedup=False)


WORKLOADS = {
    "parquet": lambda arguments, folder: beside_duckdb(arguments, folder / "t.parquet", 20_000_000, 1),
    "csv": lambda arguments, folder: beside_duckdb(arguments, folder / "t.csv", 10_000_000, 1.3),
    "effects": lambda arguments, folder: beside_pyfixest(arguments, folder / "t.parquet", 0.1),
    "mixed": lambda arguments, folder: beside_pyfixest(arguments, folder / "t.parquet", 1),
    "memory": lambda _, folder: tenfold(
        "Memory, 20,000,000×10", folder / "t.parquet", map(numbers, (2 * BLOCK, 20 * BLOCK))
    ),
    "memory-effects": lambda _, folder: tenfold(
        "Memory, 10,000,000×3 in 64 MB, 100,000 workers and 5,000 firms absorbed, clustered",
        folder / "t.parquet",
        (jobs(1, 100_000, 5000, years) for years in (10, 100)),
        memory="64MB",  # The smaller table already fills the share of this budget that pairs of levels may take.
        **EFFECTS,
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}; by default, all")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has DuckDB and pyfixest")
    parser.add_argument("--repeats", type=int, default=5, help="the runs beside DuckDB, of which the median counts")
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments, rows = parser.parse_args(), []
    compile_package()
    for name in arguments.workloads or WORKLOADS:
        with workspace(arguments.folder, 3e9) as folder:
            rows.append(WORKLOADS[name](arguments, folder))
    publish("performance.md", "regression", HEADER, rows, write=arguments.write)
