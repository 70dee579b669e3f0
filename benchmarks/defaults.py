"""Count the passes of row action on gallery problems as its options vary, and of auto. It takes three minutes."""

import argparse

import numpy as np
from harness import near, publish
from scipy.sparse.linalg import lsqr

from oocsolve import Kaczmarz, gallery, solve

LIMIT = 150
SYSTEMS = [
    ("gaussian", 12800, 800),
    ("gaussian", 3200, 1600),
    ("gaussian", 2400, 2000),
    ("gaussian", 1200, 3600),
    ("row_scaled", 3200, 1600),
    ("uniform", 3200, 1600),
    ("boundary_integral", 2000, 2000),
    ("rbf", 2000, 2000),
    ("ct", 3240, 1296),
    ("gaussian", 1600, 1600),
]
VARIANTS = {
    "default": (Kaczmarz(), None),
    "`directions` 0": (Kaczmarz(directions=0), None),
    "`directions` 32": (Kaczmarz(directions=32), None),
    "`fraction` 0.9": (Kaczmarz(0.9), None),
    "`fraction` 0.1": (Kaczmarz(0.1), None),
    "`shuffled`": (Kaczmarz(schedule="shuffled"), None),
    "`greedy`": (Kaczmarz(schedule="greedy"), None),
    "64 groups": (Kaczmarz(), 64),
}


def row(name, n_rows, n_cols):
    system = gallery.problem(name, n_rows, n_cols)
    (A, b), cells = system.arrays(), [f"{name} {n_rows}×{n_cols}"]
    stop, iterations = lsqr(A, b, atol=0, btol=1e-8, conlim=0, iter_lim=3000)[1:3]
    cells.append(2 * iterations + 1 if stop == 1 else ">6000")
    for method, groups in VARIANTS.values():
        height = groups and -(-n_rows // groups)
        options = {"group_rows": height, "workers": 1, "max_passes": LIMIT, "check": False}
        result = solve(A, b, method=method, memory=A.nbytes // 4, **options)
        if result.converged:
            near(system.x, 1e-5)(result.x)
        sweeps = np.mean([entry.state.sweeps for entry in result.history if entry.state])
        cells.append(f"{result.io.passes:.0f} ({sweeps:.1f})" if result.converged else "–")
    result = solve(A, b, memory=A.nbytes // 4)
    near(system.x, 1e-5)(result.x)
    return [*cells, f"{result.io.passes:.0f}, {result.method}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    write, header = parser.parse_args().write, ["System", "SciPy `lsqr`", *VARIANTS, "`auto`"]
    publish("performance.md", "defaults", header, [row(*system) for system in SYSTEMS], write=write)
