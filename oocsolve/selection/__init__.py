"""The selection rules φ and their state ζ. They never touch a file."""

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
    """The selector for a name, a built-in rule or a user's own."""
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
