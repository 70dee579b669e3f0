"""The ways of choosing a row that depend on the previous step, and so run inside the compiled kernel."""

import enum


class Picker(enum.IntEnum):
    """Tells `kernels.sweep_adaptively` how to choose each row."""

    RESIDUAL = 0  # MaxResidual
    DISTANCE = 1  # MaxDistance
    THRESHOLD = 2  # GreedyRandomized
    TOP = 3  # TopK
    SAMPLED = 4  # SampledGreedy
    GRAPH = 5  # OrthogonalityGraph
