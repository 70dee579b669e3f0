"""Time auto beside every named method, on the gallery and on problems that are costly to plan. It takes ten minutes.

Each run reads a file that is in the page cache, in this process, once the kernels are loaded. A named method is
stopped when it has taken as long as the fastest so far.
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from harness import near, publish, workspace

from oocsolve import BudgetError, InputError, gallery, plan, solve
from oocsolve.methods import named_methods

REPEATS = 2


@dataclass(frozen=True)
class Case:
    """A problem, with its budgets in bytes. Without budgets, it gets a quarter and a tenth of the size of A."""

    name: str
    A: object
    b: np.ndarray
    budgets: tuple = ()
    ridge: float = 0.0


def from_gallery(name, *shape, budgets=(), ridge=0.0, **options):
    system = gallery.problem(name, *shape, **options)
    notes = [f"{option} {value:g}" for option, value in (options | {"ridge": ridge}).items() if value]
    return Case(", ".join(["`{}` {}×{}".format(name, *system.shape), *notes]), *system.arrays(), budgets, ridge)


def with_targets(rows, columns, targets, *budgets):
    rng = np.random.default_rng(0)
    name = f"Gaussian {rows}×{columns}, {targets:,} targets"
    return Case(name, rng.standard_normal((rows, columns)), rng.standard_normal((rows, targets)), budgets)


def with_income(budget):
    """Two factors, beside a column that is 10⁷ times as long as theirs."""
    rng, case = np.random.default_rng(0), from_gallery("fixed_effects", 20_000, 4200, noise=1)
    income = rng.lognormal(17, 1, (20_000, 1))
    A = scipy.sparse.hstack([scipy.sparse.csr_array(income), case.A], format="csr")
    return Case(f"{case.name}, with incomes", A, case.b + 2e-8 * income[:, 0], (budget,))


def cases():
    yield from map(from_gallery, gallery.PROBLEMS)
    yield from_gallery("gaussian", 16_000, 8000, noise=0.01)
    yield from_gallery("conditioned", 6000, 3000, noise=0.01, condition=1e5)
    yield from_gallery("features", noise=0.01, ridge=1e-3)
    yield from_gallery("gravity", 800, 2400, noise=0.01, ridge=1e-2, budgets=(5e6, 12e6))
    yield from_gallery("fixed_effects", 60_000, 800, noise=1, budgets=(512e6,))
    yield from_gallery("fixed_effects", 2_000_000, 3000, noise=1, budgets=(512e6,))
    yield with_income(2e6)
    yield with_targets(6000, 3000, 100)
    yield with_targets(6000, 50, 1000, 16e6)
    yield with_targets(120, 2, 50_000, 16e6, 64e6)
    yield with_targets(200, 4, 100_000, 32e6)


def fastest(sources, **options):
    """The fastest of a few runs, or None if the method does not converge in time or cannot take the problem."""
    results = []
    try:
        while len(results) < REPEATS and all(result.converged for result in results):
            results.append(solve(*sources, **options, check=False))
    except (BudgetError, InputError):
        return None
    return min((result for result in results if result.converged), key=lambda result: result.seconds, default=None)


def shares(sources, size):
    """A quarter and a tenth of the size. The least budget that works stands in for those that are refused."""
    for memory in (size // 4, size // 10):
        try:
            plan(*sources, memory=memory)
        except BudgetError as refusal:
            yield refusal.needed
            return
        yield memory


def check_optimal(case, x):
    """The gradient of the objective at x is negligible beside that at zero."""
    near(case.A.T @ case.b, 1e-6)(case.A.T @ (case.A @ x) + case.ridge * x)


def cell(result, method):
    passes = round(result.io.passes)
    return f"{result.seconds:.2f} s, {passes} {'pass' if passes == 1 else 'passes'}, `{method}`"


def rows_of(case, folder):
    is_sparse = scipy.sparse.issparse(case.A)
    sources = folder / ("A.npz" if is_sparse else "A.npy"), folder / "b.npy"
    scipy.sparse.save_npz(sources[0], case.A, compressed=False) if is_sparse else np.save(sources[0], case.A)
    np.save(sources[1], case.b)
    size = sources[0].stat().st_size
    for memory in case.budgets or shares(sources, size):
        options = {"memory": memory, "ridge": case.ridge}
        if (auto := fastest(sources, **options, time_limit=600)) is None:
            sys.exit(f"auto did not converge on {case.name} in {memory} bytes.")
        check_optimal(case, auto.x)
        best, shown = 1.2 * auto.seconds + 0.1, None
        for name in dict.fromkeys([auto.method, *named_methods()]):
            if (named := fastest(sources, **options, method=name, time_limit=best)) and named.seconds < best:
                best, shown = named.seconds, cell(named, name)
        row = [
            case.name,
            f"{memory / 1e6:.3g} MB",
            cell(auto, auto.method),
            shown or f"over {best:.2f} s",
            "met" if auto.seconds <= 2 * best + 1 else "**missed**",
        ]
        print(*row, sep=" | ", file=sys.stderr)
        yield row


def load_kernels():
    for system in (gallery.problem("gaussian", 60, 20), gallery.problem("sparse", 60, 20, per_row=4)):
        for name in named_methods():
            fastest(system.arrays(), method=name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run only the problems whose names contain this")
    parser.add_argument("--folder", help="where to put the files")
    parser.add_argument("--write", action="store_true", help="put the table in docs/performance.md")
    arguments = parser.parse_args()
    load_kernels()
    with workspace(arguments.folder, 2e9) as folder:
        rows = [row for case in cases() if arguments.only in case.name for row in rows_of(case, folder)]
    header = ["Problem", "Budget", "`auto`", "The fastest named method", "At most twice that, plus 1 s"]
    publish("performance.md", "auto", header, rows, write=arguments.write)
