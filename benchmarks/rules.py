"""Compare step counts with published ones, and test two claims of the paper that docs/rules.md cites.

It takes 4 GB of memory and three minutes.
"""

import argparse

import numpy as np
from harness import near, publish

from oocsolve import Kaczmarz, gallery, iterate, solve

# From the result logs of "Survey of a Class of Iterative Row-Action Methods: The Kaczmarz Method" (MIT licence).
PUBLISHED = {
    4000: {"norm_weighted": 43024, "cyclic": 29757, "greedy_randomized": 7458},
    20000: {"norm_weighted": 26705, "cyclic": 25121, "greedy_randomized": 2814},
}


def choices(A, b, x, rule, seed, squared_error=1e-8):
    """Return the rows that a rule picks until ‖x − x*‖² is below `squared_error`."""
    rows = []
    for step in iterate(A, b, rule=rule, seed=seed):
        rows.append(step.w)
        if (step.x - x) @ (step.x - x) < squared_error:
            break
    return np.array(rows)


def published():
    for rows, counts in PUBLISHED.items():
        for rule, theirs in counts.items():
            ours = []
            for seed in range(3 if rule == "greedy_randomized" else 10):
                rng = np.random.default_rng(seed)
                A, x = rng.standard_normal((rows, 1000)), rng.standard_normal(1000)
                ours.append(len(choices(A, A @ x, x, rule, seed)))
            yield [
                f"{rows}×1000",
                f"`{rule}`",
                f"{np.mean(ours):,.0f}",
                f"{theirs:,}",
                f"{np.mean(ours) / theirs - 1:+.1%}",
            ]


def claims():
    system = gallery.problem("orthogonal_blocks")
    A, b = system.arrays()
    slow, fast = (
        np.mean([len(choices(A, b, system.x, rule, seed)) for seed in range(2000)])
        for rule in ("uniform", "orthogonal_blocks")
    )
    yield [
        "Five orthogonal blocks, 20×20: mean steps",
        f"{slow:.2f}",
        f"{fast:.2f} (`orthogonal_blocks`)",
        f"{slow / fast:.2f}×",
    ]

    system = gallery.problem("five_groups", 20_000, 1000)
    A, b = system.arrays()
    groups = choices(A, b, system.x, "uniform", 0, 1e-16 * system.x @ system.x) // 4000
    loads = 1 + np.count_nonzero(np.diff(groups))
    # The budget holds one group, so each visit to a group is a load, as is each group read in verification.
    result = solve(A, b, method=Kaczmarz(directions=0), group_rows=4000, memory=1.3 * A.nbytes / 5, workers=1)
    near(system.x, 1e-7)(result.x)
    ours = result.io.group_loads
    yield [
        "Five groups, 20,000×1000: loads to 1e-8",
        f"{loads:,}, on {loads / len(groups):.0%} of steps",
        f"{ours} (stays)",
        f"{loads / ours:,.0f}×",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables in docs/rules.md")
    write = parser.parse_args().write
    publish("rules.md", "claims", ["Claim", "Uniform sampling", "Adapted", "Ratio"], list(claims()), write=write)
    publish(
        "rules.md",
        "published",
        ["System", "Rule", "Mean steps", "Published", "Difference"],
        list(published()),
        write=write,
    )
