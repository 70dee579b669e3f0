"""The cost of weights, of many ridges and of bounds. It takes 4 GB of disk and five minutes."""

import h5py
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from harness import line, main, near, race, timed
from peers import least_squares

import oocsolve
from oocsolve import gallery

MOST_PASSES = 2.2
# The sparse A takes 4.6 MB, and its factor would take 79 MB.
TOMOGRAPHY_BUDGET = "4MB"


def noisy(folder, repeats):
    system, path = gallery.problem("conditioned", 1_000_000, 500, noise=0.01, condition=1e3), folder / "s.h5"
    system.write(path)
    weights = np.random.default_rng(0).uniform(0, 2, system.shape[0])
    with h5py.File(path, "a") as file:
        file["w"] = weights
    entries = [("oocsolve", path, options) for options in ({}, {"weights": f"{path}::w"})]
    plain, weighted, ridges = race([*entries, ("oocsolve_ridges", path, {})], repeats, check=lambda x: None)
    near(least_squares(path), 1e-7)(plain.x)
    near(least_squares(path, weights=weights), 1e-7)(weighted.x)
    near(least_squares(path, ridges.figures["best_ridge"]), 1e-7)(ridges.x)

    few, many = plain.figures["passes"], weighted.figures["passes"]
    yield timed("noisy 1,000,000×500 with weights", weighted, "without", plain.seconds, 1.15, speedup=False)
    yield line(
        "the same, in whole passes", f"{many:.2f}", "without", f"{few:.2f}", round(many) / round(few), 1, speedup=False
    )
    passes = ridges.figures["passes"]
    shown = f"{ridges.seconds:.1f} s, {passes:.1f} passes"
    yield line(
        f"{ridges.figures['ridges']} ridges on that A, in passes",
        shown,
        "one read",
        1,
        passes,
        MOST_PASSES,
        speedup=False,
    )


def tomography(folder, repeats):
    """A sweep of A is one pass, whether or not its rows stayed in memory, and so is an evaluation of L-BFGS-B."""
    A = scipy.sparse.csr_array(gallery.problem("ct", 7840, 3136).arrays()[0])
    east, north = np.meshgrid(*2 * [np.linspace(-1, 1, 56)])
    phantom = (np.cos(4 * east) * np.cos(3 * north) + east / 2).ravel()
    b = A @ (phantom - np.median(phantom)).clip(0)
    b += np.random.default_rng(0).normal(scale=0.01 * np.sqrt(np.mean(b**2)), size=len(b))
    scipy.sparse.save_npz(folder / "A.npz", A, compressed=False)

    root = scipy.linalg.cholesky((A.T @ A).toarray() + np.eye(A.shape[1]))
    answer, errors = scipy.optimize.nnls(root, scipy.linalg.solve_triangular(root, A.T @ b, trans="T"))[0], []

    def error(x):
        return np.linalg.norm(x - answer) / np.linalg.norm(answer)

    def objective(x):
        errors.append(error(x))
        residual = A @ x - b
        return (residual @ residual + x @ x) / 2, A.T @ residual + x

    limits = {"ftol": 0, "gtol": 0, "maxfun": 2000}
    bounds, start = scipy.optimize.Bounds(0), np.zeros(A.shape[1])
    scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    options = {"ridge": 1, "bounds": (0, None), "memory": TOMOGRAPHY_BUDGET}
    plan, result = (call(folder / "A.npz", b, **options) for call in (oocsolve.plan, oocsolve.solve))
    near(answer, 1e-5)(result.x)
    ours, reached = result.io.passes / (1 - plan.resident_groups / plan.groups), max(error(result.x), min(errors))
    theirs = 1 + np.argmax(np.array(errors) <= reached)
    name = f"non-negative `ct` 7840×3136 in {TOMOGRAPHY_BUDGET}, in passes to an error of {error(result.x):.0e}"
    yield line(name, f"{ours:.0f}", f"SciPy's L-BFGS-B, to {reached:.0e}", theirs, theirs / ours, 1, speedup=True)


if __name__ == "__main__":
    main(__doc__, "posing", (noisy, tomography), disk=4.1e9)
