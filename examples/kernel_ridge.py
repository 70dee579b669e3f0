"""Kernel ridge regression with a kernel matrix on disk. One stored matrix serves every amount of smoothing.

Run `python examples/kernel_ridge.py [FOLDER]`. It needs matplotlib, and writes its data and picture there.
"""

import sys
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
from matplotlib.figure import Figure

import oocsolve


def kernel(left, right):
    return np.exp(-(((left[:, np.newaxis] - right) / 0.3) ** 2))


def main(folder, small=False):
    """Returns the relative difference from SciPy's answer in memory."""
    size, random = (600 if small else 4_000), np.random.default_rng(0)
    points = random.uniform(0, 6, size)
    values = np.sin(points**2 / 2) + 0.3 * random.normal(size=size)
    with h5py.File(folder / "kernel.h5", "w") as file:
        stored = file.create_dataset("K", (size, size), float)
        for top in range(0, size, 200):
            stored[top : top + 200] = kernel(points[top : top + 200], points)
        memory = stored.nbytes // 4

    figure, grid = Figure(figsize=(6, 3), layout="constrained"), np.linspace(0, 6, 400)
    axes = figure.subplots(subplot_kw={"xlabel": "point", "ylabel": "value"})
    axes.plot(points, values, ".", color="0.8", markersize=2)
    for shift in (300, 0.1):
        result = oocsolve.solve(f"{folder}/kernel.h5::K", values, shift=shift, memory=memory)
        print(f"shift {shift}: {result.status} by {result.method} in {result.io.passes:.1f} passes")
        axes.plot(grid, kernel(grid, points) @ result.x, label=f"shift = {shift}")
    axes.legend()
    figure.savefig(folder / "kernel_ridge.png")

    expected = scipy.linalg.solve(kernel(points, points) + shift * np.eye(size), values, assume_a="pos")
    return np.linalg.norm(result.x - expected) / np.linalg.norm(expected)


if __name__ == "__main__":
    print(f"The difference from SciPy is {main(Path(sys.argv[1] if len(sys.argv) > 1 else '.')):.0e}.")
