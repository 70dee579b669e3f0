"""Recover a smooth, non-negative density from blurred and noisy measurements.

Run `python examples/smooth_inversion.py [FOLDER]`. It needs matplotlib, and writes its data and picture there.
"""

import sys
from pathlib import Path

import h5py
import numpy as np
import scipy.optimize
import scipy.sparse
from matplotlib.figure import Figure

import oocsolve

RIDGE = 30.0


def main(folder, small=False):
    """Returns the relative difference from SciPy's answer in memory."""
    n_rows, n_cols = (2_000 if small else 20_000), 300
    depth, random = np.linspace(0, 1, n_cols), np.random.default_rng(0)
    density = np.exp(-(((depth - 0.3) / 0.04) ** 2)) + 0.6 * np.exp(-(((depth - 0.65) / 0.08) ** 2))
    blur = np.exp(-(((random.random((n_rows, 1)) - depth) / 0.07) ** 2))
    measured = blur @ density + random.normal(size=n_rows)
    with h5py.File(folder / "survey.h5", "w") as file:
        file["blur"], file["measured"] = blur, measured

    # The penalty weighs the differences between neighbours, so it favours a smooth x.
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n_cols - 1, n_cols))
    A, b = f"{folder}/survey.h5::blur", f"{folder}/survey.h5::measured"
    free = oocsolve.solve(A, b, penalty=differences, ridge=RIDGE, memory="4MB")
    bounded = oocsolve.solve(A, b, penalty=differences, ridge=RIDGE, bounds=(0, None), memory="4MB")
    print(f"{bounded.status} by {bounded.method} in {bounded.io.passes:.1f} passes")

    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "depth", "ylabel": "density"})
    axes.fill_between(depth, density, color="0.85", label="true")
    axes.plot(depth, free.x, label="smooth")
    axes.plot(depth, bounded.x, label="smooth and non-negative")
    axes.legend()
    figure.savefig(folder / "smooth_inversion.png")

    stacked = np.vstack([blur, np.sqrt(RIDGE) * differences.toarray()])
    expected = scipy.optimize.nnls(stacked, np.pad(measured, (0, n_cols - 1)))[0]
    return np.linalg.norm(bounded.x - expected) / np.linalg.norm(expected)


if __name__ == "__main__":
    print(f"The difference from SciPy is {main(Path(sys.argv[1] if len(sys.argv) > 1 else '.')):.0e}.")
