"""The built-in selection rules, as option objects, and the protocol for writing a rule of your own."""

from oocsolve.selection import RULES
from oocsolve.selection.cyclic import Cyclic, RandomCyclic
from oocsolve.selection.greedy import GreedyRandomized, MaxDistance, MaxResidual, SampledGreedy, TopK
from oocsolve.selection.independent import CountSketch, Gaussian, NormWeighted, Uniform
from oocsolve.selection.rule import ResidentGroup, Rule
from oocsolve.selection.structured import OrthogonalBlocks, OrthogonalityGraph

__all__ = [
    "RULES",
    "CountSketch",
    "Cyclic",
    "Gaussian",
    "GreedyRandomized",
    "MaxDistance",
    "MaxResidual",
    "NormWeighted",
    "OrthogonalBlocks",
    "OrthogonalityGraph",
    "RandomCyclic",
    "ResidentGroup",
    "Rule",
    "SampledGreedy",
    "TopK",
    "Uniform",
]
