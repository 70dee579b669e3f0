"""Runs that the first release stopped part of the way, and the script that stored them.

To add a case, run this file with commit 33d4fc7 first on PYTHONPATH. Folders that exist are never written again.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import oocsolve
from oocsolve import LSQR, QR, Kaczmarz, rules

FOLDER = Path(__file__).parent / "fixtures" / "format1" / "runs"


def whole_numbers(*shape, name=""):
    """Values from -128 to 127. Unlike a random generator's, they are the same in every version of NumPy."""
    digest = hashlib.shake_128(f"{name}{shape}".encode()).digest(int(np.prod(shape)))
    return np.frombuffer(digest, np.int8).reshape(shape).astype(float)


def exact(A):
    return A, A @ whole_numbers(A.shape[1], name="x")


def noisy(A):
    return A, whole_numbers(len(A), name="b")


TALL, WIDE, VERY_TALL = whole_numbers(400, 60), whole_numbers(20, 1200), whole_numbers(6000, 8)
SQUARE = whole_numbers(120, 120) + 2000 * np.eye(120)
SINGULAR = whole_numbers(120, 110) @ whole_numbers(110, 120)
UNEQUAL = TALL * 2.0 ** (np.arange(60) // 4)


@dataclass(frozen=True)
class Case:
    """A solve that was stopped after so many pauses. With None, the solve ran to its end."""

    system: tuple
    pauses: int | None
    options: dict = field(default_factory=dict)

    def solve(self, A=None, **more):
        options = {"memory": 110_000, "group_rows": 20, "workers": 1} | self.options | more
        return oocsolve.solve(self.system[0] if A is None else A, self.system[1], **options)


CASES = {
    "kaczmarz": Case(exact(TALL), 45, {"method": "kaczmarz"}),
    "kaczmarz-ridge": Case(noisy(WIDE[:, :300]), 25, {"method": "kaczmarz", "ridge": 1e4, "group_rows": 4}),
    "kaczmarz-verifying": Case(exact(TALL), 120, {"method": Kaczmarz(schedule="shuffled", directions=4)}),
    "cycle": Case(exact(TALL[:150]), 12, {"method": "kaczmarz", "group_rows": 150, "memory": 200_000}),
    "hashing": Case(
        exact(TALL[:150]), 6, {"method": Kaczmarz(rule=rules.CountSketch(50)), "group_rows": 150, "memory": 400_000}
    ),
    "coordinate": Case(noisy(TALL), 100, {"method": "coordinate", "group_rows": 6}),
    "coordinate-tight": Case(
        noisy(whole_numbers(600, 120)), 60, {"method": "coordinate", "group_rows": None, "memory": 160_000}
    ),
    "lsqr": Case(noisy(TALL), 250, {"method": LSQR(reorthogonalize=4)}),
    "lsqr-probe-begins": Case(noisy(UNEQUAL), 30, {"method": LSQR(reorthogonalize=4)}),
    "lsqr-probing": Case(noisy(UNEQUAL), 250, {"method": LSQR(reorthogonalize=4)}),
    "qr-gram": Case(noisy(TALL), 12, {"method": "qr"}),
    "qr-refining": Case(noisy(TALL), 30, {"method": QR(stable=True)}),
    "qr-wide": Case(noisy(WIDE), 90, {"method": "qr"}),
    "lu-factoring": Case(noisy(SQUARE), 14, {"method": "lu", "group_rows": 10}),
    "lu-changed-to-lsqr": Case(exact(SINGULAR), 700, {"method": "lu", "group_rows": 10}),
    "auto-kaczmarz": Case(exact(whole_numbers(400, 150)), 120, {"memory": 120_000}),
    "auto-first-rows": Case(exact(VERY_TALL), 1, {"group_rows": 8}),
    "auto-first-rows-verifying": Case(exact(VERY_TALL), 40, {"group_rows": 100}),
    "auto-changed-to-qr": Case(noisy(VERY_TALL), 80, {"group_rows": 100}),
    "auto-changed-to-lsqr": Case(noisy(whole_numbers(400, 150)), 600, {"memory": 120_000}),
    "finished-qr": Case(noisy(TALL), None, {"method": "qr"}),
    "finished-auto": Case(noisy(VERY_TALL), None, {"group_rows": 100}),
    "finished-lsqr": Case(noisy(TALL), None, {"method": "lsqr"}),
}


def write(case, folder):
    if case.pauses is None:
        case.solve(checkpoint=folder)
    for _ in range(case.pauses or 0):
        stopped = case.solve(checkpoint=folder, checkpoint_every=0, time_limit=1e-9, check=False)
        assert stopped.status == "interrupted", f"{folder.name} ended too soon"
    for path in [folder / "oocsolve.lock", *sorted(folder.glob("*.npz"))[:-1]]:
        path.unlink()


if __name__ == "__main__":
    for name, case in CASES.items():
        if not (FOLDER / name).exists():
            write(case, FOLDER / name)
