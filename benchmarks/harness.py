"""What the benchmarks share: room on disk, runs in fresh processes from a cold cache, and the tables in docs/."""

import argparse
import compileall
import json
import mmap
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from oocsolve.bench.measuring.cache import evict

HERE = Path(__file__).resolve().parent
HEADER = ["Workload", "oocsolve", "Peer", "Ratio", "Target", ""]


@contextmanager
def workspace(folder, needed):
    """Yield a temporary folder with `needed` bytes free, and delete the folder afterwards."""
    free = shutil.disk_usage(folder or tempfile.gettempdir()).free
    if free < 1.1 * needed:
        sys.exit(f"This needs {needed / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB is free. Name another --folder.")
    with tempfile.TemporaryDirectory(prefix="oocsolve-benchmark-", dir=folder) as path:
        yield Path(path)


@contextmanager
def leaving_free(nbytes):
    """Hold all of the available memory but `nbytes`, which the runs and the page cache must then share."""
    if psutil.swap_memory().total:
        sys.exit("Memory cannot be held while there is swap space. Turn swapping off.")
    held = max(psutil.virtual_memory().available - int(nbytes), mmap.PAGESIZE)
    with mmap.mmap(-1, held, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE):
        yield


@dataclass(frozen=True)
class Measured:
    """The time, peak memory, reported figures and answer of one run of a contender."""

    seconds: float
    """The time of the whole process, including start-up and imports."""
    peak: float
    figures: dict
    x: np.ndarray | None


@cache
def compile_package():
    """An installed package has its bytecode, as the peers do. A clone may lack it, and would compile in every run."""
    compileall.compile_dir(HERE.parent / "oocsolve", quiet=1)


def once(contender, path, **options):
    """Run a function of contenders.py on a file, in a new process from a cold cache."""
    if obstacle := evict([path]):
        sys.exit(f"The cache cannot be made cold: {obstacle}.")
    compile_package()
    answer = path.with_name("answer.npy")
    began = time.perf_counter()
    command = [sys.executable, HERE / "contenders.py", contender, path, answer, json.dumps(options)]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    seconds = time.perf_counter() - began
    x = np.load(answer) if answer.exists() else None
    answer.unlink(missing_ok=True)
    print(f"  {contender} {path.name} {options or ''}: {seconds:.2f} s {figures}", file=sys.stderr)
    return Measured(seconds, figures.pop("peak"), figures, x)


def race(entries, repeats, check):
    """Return the median run of each (contender, path, options). Entries take turns, so load affects all alike."""
    runs = [[] for _ in entries]
    for _ in range(repeats):
        for (contender, path, options), own in zip(entries, runs, strict=True):
            own.append(once(contender, path, **options))
            if own[-1].x is not None:
                check(own[-1].x)
    return [sorted(own, key=_timed_part)[len(own) // 2] for own in runs]


def _timed_part(run):
    """The time by which runs are ranked: the contender's own timing if it reports one, else that of its process."""
    return 1 / run.figures["rate"] if "rate" in run.figures else run.figures.get("seconds", run.seconds)


def near(answer, tolerance):
    """Return a function that exits unless x is within this relative error of the answer."""

    def check(x):
        error = np.linalg.norm(x - answer) / np.linalg.norm(answer)
        if not error <= tolerance:
            sys.exit(f"A wrong answer: its relative error is {error:.1e}.")

    return check


def line(workload, ours, peer, theirs, ratio, target, *, speedup):
    """One table row. `ratio` is the peer's figure over oocsolve's for a speed-up, and the inverse for a limit."""
    cells = [workload, ours, f"{peer}: {theirs}", f"{ratio:.3g}×"]
    if target is None:
        return [*cells, "", ""]
    met = ratio >= target if speedup else ratio <= target
    return [*cells, f"{'≥' if speedup else '≤'} {target:g}×", "met" if met else "**missed**"]


def timed(workload, ours, peer, theirs, target, *, speedup):
    ratio = theirs / ours.seconds if speedup else ours.seconds / theirs
    shown = f"{ours.seconds:.1f} s, {ours.figures['passes']:.1f} passes"
    return line(workload, shown, peer, f"{theirs:.1f} s", ratio, target, speedup=speedup)


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    memory = psutil.virtual_memory().total / 1e9
    return f"{psutil.cpu_count()} cores of {name[1] if name else platform.machine()}, {memory:.0f} GB of RAM"


def publish(page, name, header, rows, *, write):
    """Print a table, and with `write` put it between the markers of that name in a page of docs/."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    text = "\n".join(lines)
    print(text)
    if write:
        path = HERE.parent / "docs" / page
        before, rest = path.read_text().split(f"<!-- {name} -->")
        after = rest.partition("<!-- end -->")[2]
        path.write_text(f"{before}<!-- {name} -->\n{text}\n\nMeasured on {hardware()}.\n<!-- end -->{after}")


def main(description, name, workloads, disk):
    """The command of a script whose workloads each yield rows of one table. A workload takes (folder, repeats)."""
    named = {workload.__name__: workload for workload in workloads}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(named)}; by default, all")
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments, rows = parser.parse_args(), []
    for workload in arguments.workloads or named:
        with workspace(arguments.folder, disk) as folder:
            for row in named[workload](folder, arguments.repeats):
                print(*row, sep=" | ", file=sys.stderr)
                rows.append(row)
    publish("performance.md", name, HEADER, rows, write=arguments.write)
