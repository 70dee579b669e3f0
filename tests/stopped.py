"""Runs that were stopped in the states that the first release did not have, and the script that stored them.

To add a case, list it here and run this file. Folders that exist are never written again. All data is whole
numbers, so its fingerprint does not depend on how a machine rounds.
"""

import itertools
import re
import shutil
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import released
import scipy.sparse
from posed import differences, posed_answer
from released import exact, noisy, whole_numbers
from systems import Watched

import oocsolve
from oocsolve import LSQR, BlockCG

FOLDER = released.FOLDER.parent / "later-runs"


def with_gaps(b):
    """About one value in eight is missing."""
    return np.where(b % 8 == 0, np.nan, b)


def two_factors(rows, first, second):
    """Indicator columns of very unequal counts. Each factor's columns sum to one, so the design is rank-deficient."""
    levels = [whole_numbers(rows, name=str(count)).astype(int) ** 4 * count // 129**4 for count in (first, second)]
    return scipy.sparse.csr_array(np.c_[np.eye(first)[levels[0]], np.eye(second)[levels[1]]])


TALL, WIDE = whole_numbers(60, 12), whole_numbers(12, 60)
DEFICIENT = whole_numbers(60, 9) @ whole_numbers(9, 12)
DEFINITE = WIDE @ WIDE.T
RIDGES = {"ridges": [1e2, 1e4, 1e6]}
SHORT_STEPS = {"linalg.pacing.STEP_FLOPS": 1e3, "methods.qr.method._SMALL_FLOPS": 0}


@dataclass(frozen=True)
class Case:
    """A solve that was stopped at the first pause at which its checkpoint held all of these classes."""

    system: tuple
    holds: str
    options: dict = field(default_factory=dict)
    after: int = 0
    """The number of such pauses that were let pass."""
    constants: dict = field(default_factory=dict)
    """Thresholds that are lowered, so that so small a problem takes the steps of a large one."""

    def solve(self, **more):
        (A, b), options = self.system, {"memory": 400_000, "group_rows": 20, "workers": 1} | self.options | more
        function = oocsolve.ridge_path if "ridges" in options else oocsolve.solve
        with ExitStack() as stack:
            for name, value in self.constants.items():
                stack.enter_context(mock.patch(f"oocsolve.{name}", value))
            # Unlike a file's, the fingerprint of a Watched matrix is the same on every machine.
            return function(Watched(A) if options.get("working_copy") else A, b, **options)

    def answers(self):
        """The x for each ridge, by SciPy."""
        names = "penalty", "bounds", "skip_nan"
        posing = {name: self.options[name] for name in names if name in self.options}
        ridges = self.options.get("ridges", [0])
        return [posed_answer(*self.system, **posing, ridge=ridge) for ridge in ridges]


CASES = {
    "cholesky-factoring": Case(noisy(TALL), "GramStripsState", {"method": "cholesky"}, after=4),
    "cholesky-iterating": Case(noisy(DEFICIENT), "CholeskyState Conjugate", {"method": "cholesky"}, after=16),
    "cholesky-symmetric": Case(noisy(DEFINITE), "SymmetricState", {"method": "cholesky", "group_rows": 4}, after=3),
    "block_cg": Case(noisy(TALL), "BlockCGState BlockConjugate Iterate", {"method": BlockCG(3)}, after=6),
    "projected": Case(noisy(TALL), "ProjectedState Spectrum", {"method": "projected", "bounds": (0, None)}, after=3),
    "projected-probing": Case(noisy(TALL), "FaceProbe", {"method": "projected", "bounds": (0, None)}, after=1),
    "qr-bounded": Case(
        noisy(TALL),
        "BoundedQRState BoundedFactor BoundedSearch",
        {"method": "qr", "bounds": (0, None)},
        constants={"linalg.bounded_factor.STEP_FLOPS": 1e2},
    ),
    "qr-condition": Case(noisy(TALL), "Factoring PowerIteration", {"method": "qr"}, after=2, constants=SHORT_STEPS),
    "qr-null-space": Case(noisy(DEFICIENT), "NullFactoring", {"method": "qr"}, constants=SHORT_STEPS),
    "path-reducing": Case(noisy(TALL), "PathTriangles", {"method": "qr", **RIDGES}, constants=SHORT_STEPS),
    "path-diagonalising": Case(
        noisy(TALL), "Diagonalising", {"method": "qr", "penalty": differences(12), **RIDGES}, 1, SHORT_STEPS
    ),
    "path-wide": Case(noisy(WIDE), "Pencil WidePathTotal", {"method": "qr", **RIDGES}),
    "path-iterating": Case(noisy(TALL), "PathRecurrence ShiftedCG", {"method": "lsqr", **RIDGES}, after=9),
    "path-verifying": Case(noisy(TALL), "PathPoint", {"method": "lsqr", **RIDGES}),
    "path-found": Case(noisy(TALL), "RidgePath", {"method": "qr", **RIDGES}),
    "batches": Case((TALL[:, :2], whole_numbers(60, 400)), "Batches Conditioning", {"memory": 200_000}, after=16),
    "series": Case(
        (TALL[:, :2], with_gaps(whole_numbers(60, 400))), "Batches", {"skip_nan": True, "memory": 400_000}, after=1
    ),
    "series-by-gaps": Case(
        (TALL, with_gaps(whole_numbers(60, 3))),
        "Batches LSQRState",
        {"skip_nan": True, "method": LSQR(reorthogonalize=2)},
        after=60,
    ),
    "lsqr-probing": Case(noisy(TALL), "LSQRState Bidiagonal", {"method": LSQR(reorthogonalize=2)}, after=12),
    "lsqr-null-space": Case(
        (two_factors(1500, 40, 24), whole_numbers(1500)),
        "NullSearch",
        {"method": LSQR(reorthogonalize=2), "group_rows": 1500, "memory": 1_000_000},
        after=3,
    ),
    "kaczmarz-probing": Case(exact(TALL), "ActionProbe", {"method": "kaczmarz"}, after=3),
    "rounded": Case(
        exact(whole_numbers(1500, 24)),
        "RefinementState",
        {"method": "lsqr", "working_copy": True, "memory": 200_000, "group_rows": 150},
        after=40,
        constants={"planning.copies._LEAST_ROUNDED_BYTES": 0},
    ),
}


def classes_in(folder):
    """The stored names of the classes in the folder's newest checkpoint."""
    with zipfile.ZipFile(max(folder.glob("*.npz"))) as archive:
        return set(re.findall(r'"class": "(\w+)"', archive.read("header.json").decode()))


def write(case, folder):
    seen = itertools.count()
    while True:
        stopped = case.solve(checkpoint=folder, checkpoint_every=0, time_limit=1e-9, check=False)
        if set(case.holds.split()) <= classes_in(folder) and next(seen) == case.after:
            break
        if stopped.status != "interrupted":
            shutil.rmtree(folder)
            raise AssertionError(f"{folder.name} ended too soon")
    for path in [folder / "oocsolve.lock", *sorted(folder.glob("*.npz"))[:-1]]:
        path.unlink()


if __name__ == "__main__":
    for name, case in CASES.items():
        if not (FOLDER / name).exists():
            write(case, FOLDER / name)
