"""Draw docs/convergence.png: the residual against passes, for row action and for SciPy's LSQR."""

import numpy as np
from harness import HERE, near
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

from oocsolve import Kaczmarz, gallery, solve

if __name__ == "__main__":
    system = gallery.problem("gaussian", 3200, 1600)
    A, b = system.arrays()
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="passes over A", ylabel="relative residual", yscale="log", ylim=(2e-9, 2))
    for label, method in {"oocsolve": Kaczmarz(), "the same, directions=0": Kaczmarz(directions=0)}.items():
        result = solve(A, b, method=method, memory=A.nbytes // 4, workers=1)
        near(system.x, 1e-6)(result.x)
        axes.plot(*np.transpose([(entry.passes, entry.relative_residual) for entry in result.history]), label=label)
    counts = np.arange(1, 52, 2)
    residuals = [lsqr(A, b, atol=0, btol=0, iter_lim=count)[3] / np.linalg.norm(b) for count in counts]
    axes.plot(2 * counts + 1, residuals, label="SciPy lsqr", color="grey")
    axes.set_title("Gaussian 3200×1600, in a quarter of its size")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE.parent / "docs" / "convergence.png", dpi=110)
