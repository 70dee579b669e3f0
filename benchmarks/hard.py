"""oocsolve beside SciPy on two large hard systems, each from a cold cache. It takes 8 GB of disk and half an hour."""

import argparse
import sys

import numpy as np
from harness import HEADER, line, near, once, publish, timed, workspace
from peers import least_squares

from oocsolve import gallery

RIDGE = 1e-3
PEER_SECONDS = 900


def kernel(path):
    gallery.problem("kernel", 20_000, noise=0.01).write(path)
    ours, lu, cg = (once(contender, path) for contender in ("oocsolve", "scipy_solve", "scipy_cg"))
    near(lu.x, 1e-6)(ours.x)
    near(lu.x, 1e-4)(cg.x)
    few, many = ours.figures["passes"], cg.figures["passes"]
    yield timed("`kernel` 20,000²", ours, "`scipy.linalg.solve` by LU, in memory", lu.seconds, 2, speedup=True)
    yield line("the same, in passes", f"{few:.1f}", "SciPy `cg`", many, many / few, 30, speedup=True)


def features(path):
    gallery.problem("features", 60_000, 12_000, noise=0.01).write(path)
    ours = once("oocsolve", path, ridge=RIDGE)
    theirs = once("scipy_lsqr", path, ridge=RIDGE, seconds=PEER_SECONDS)
    answer = least_squares(path, RIDGE)
    our_error, their_error = (np.linalg.norm(run.x - answer) / np.linalg.norm(answer) for run in (ours, theirs))
    near(answer, 1e-4)(ours.x)
    if their_error <= our_error:
        sys.exit(f"SciPy reached oocsolve's error within {PEER_SECONDS} s, so that time is no bound. Lower it.")
    peer = f"SciPy `lsqr`, streaming, stopped after {theirs.figures['passes']} passes at an error of {their_error:.0e}"
    name = f"`features` 60,000×12,000, ridge {RIDGE:g}, to an error of {our_error:.0e}"
    yield timed(name, ours, peer, theirs.seconds, 5, speedup=True)


WORKLOADS = {workload.__name__: workload for workload in (kernel, features)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}; by default, all")
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments, rows = parser.parse_args(), []
    for name in arguments.workloads or WORKLOADS:
        with workspace(arguments.folder, 8e9) as folder:
            rows += WORKLOADS[name](folder / "s.h5")
    publish("performance.md", "hard", HEADER, rows, write=arguments.write)
