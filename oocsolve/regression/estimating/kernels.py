"""Compiled loops over the levels of rows. The callers make sure that every code is in range."""

from __future__ import annotations

from oocsolve.core.compiled import scalar_kernel
from oocsolve.core.types import Array


@scalar_kernel
def add_by_level(sums: Array, codes: Array, values: Array, weights: Array) -> None:
    """sums[codes[i]] += weights[i]·values[i] for each row i."""
    for row in range(len(codes)):
        level, weight = codes[row], weights[row]
        for column in range(values.shape[1]):
            sums[level, column] += weight * values[row, column]


@scalar_kernel
def subtract_by_level(values: Array, codes: Array, effects: Array) -> None:
    """values[i] -= effects[codes[i]] for each row i."""
    for row in range(len(codes)):
        level = codes[row]
        for column in range(values.shape[1]):
            values[row, column] -= effects[level, column]


@scalar_kernel
def join_levels(parents: Array, first: Array, second: Array, offset: int) -> None:
    """Join the trees of node first[i] and node offset + second[i] for each row i, in a union-find forest.

    No node has a parent with a lower number.
    """
    for row in range(len(first)):
        one, other = _root(parents, first[row]), _root(parents, offset + second[row])
        parents[min(one, other)] = max(one, other)


@scalar_kernel
def point_at_roots(parents: Array) -> None:
    """Make each node's parent the root of its tree."""
    for node in range(len(parents) - 1, -1, -1):
        parents[node] = parents[parents[node]]


@scalar_kernel
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
