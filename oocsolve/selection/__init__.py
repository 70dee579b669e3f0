"""Selection rules, which choose the equation that each step of row or column action projects onto.

A rule works on a group of rows that is in memory, and never touches a file. The notation is that of the paper by
Patel, Jahangoshahi and Maldonado that docs/rules.md cites. A rule φ has a state ζ, and picks a vector w of weights
on the equations, often a single row. Its choice depends on at most the last N steps, and within N steps it leaves
any subspace with a probability of at least π.
"""

from __future__ import annotations

from oocsolve.errors import InputError
from oocsolve.selection.cyclic import Cyclic, RandomCyclic
from oocsolve.selection.greedy import GreedyRandomized, MaxDistance, MaxResidual, SampledGreedy, TopK
from oocsolve.selection.independent import CountSketch, Gaussian, NormWeighted, Uniform
from oocsolve.selection.rule import Custom, Rule, Selector
from oocsolve.selection.structured import OrthogonalBlocks, OrthogonalityGraph

RULES: dict[str, type[Selector]] = {
    rule.name: rule
    for rule in (
        Uniform,
        NormWeighted,
        Gaussian,
        CountSketch,
        Cyclic,
        RandomCyclic,
        MaxResidual,
        MaxDistance,
        GreedyRandomized,
        TopK,
        SampledGreedy,
        OrthogonalBlocks,
        OrthogonalityGraph,
    )
}


def selector_for(rule: str | Selector | Rule) -> Selector:
    """Return the `Selector` for a rule's name, a built-in rule object or a user's own rule."""
    if isinstance(rule, Selector):
        return rule
    if isinstance(rule, str) and rule in RULES:
        return RULES[rule]()
    if isinstance(rule, Rule) and not isinstance(rule, type):
        return Custom(rule)
    raise InputError(
        f"{rule!r} is not a rule. Give one of {', '.join(RULES)}, "
        "or an object with a method select(group, x, state, rng)."
    )
