"""Robust and clustered standard errors: the sandwich (XᵀWX)⁻¹·Σ ssᵀ·(XᵀWX)⁻¹.

A score s is w·r·x for one row, or the sum of those over a cluster. The dense part of x is first multiplied by the
inverse of its triangle, which makes those columns orthonormal, so that the sum does not square their condition.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.linalg.pacing import pieces
from oocsolve.regression.estimating.arithmetic import add_sparse_gram, column_norms, scaled_rows
from oocsolve.regression.estimating.refinement import Solution, residuals_of
from oocsolve.regression.estimating.root import Root
from oocsolve.regression.estimating.sparse_sums import BYTES_AN_ENTRY, SparseSums
from oocsolve.regression.reading.rows import Pass, Rows

_PANEL = 128


@dataclass(frozen=True)
class Clusters:
    """The clusters of a regression."""

    column: str
    count: int
    room: int
    """The bytes that their scores may take. If the scores need more, each pass serves a share of the clusters."""


@dataclass(frozen=True, eq=False)
class _Scores:
    """The factors of the scores of a block's rows."""

    dense: Array
    sparse: Any
    residuals: Array
    """w·r for each target, relative to the norm of that target's residuals."""
    clusters: Array | None


def score_bytes(clusters: int, n_dense: int, n_sparse: int, entries: int, n_targets: int) -> int:
    """The most bytes that the scores of all clusters take, if the sparse columns have this many nonzeros."""
    return n_targets * (8 * clusters * n_dense + BYTES_AN_ENTRY * min(clusters * n_sparse, entries))


def sandwich_errors(
    root: Root, inverse: Array, solution: Solution, read: Pass, clusters: Clusters | None, entries: int
) -> Array:
    """The standard error of each coefficient for each target, before any small-sample correction."""
    size, n_targets = solution.x.shape
    scales = np.where(solution.residual_norms > 0, solution.residual_norms, 1)
    whitening = np.ascontiguousarray(inverse[: root.n_dense, : root.n_dense])

    def scores_of(rows: Rows) -> _Scores:
        dense, residuals = residuals_of(root, solution.x, rows)
        residuals /= scales
        if rows.weights is not None:
            residuals *= rows.weights[:, np.newaxis]
        codes = None if clusters is None else rows.codes[clusters.column]
        return _Scores(dense @ whitening, rows.sparse, residuals, codes)

    meats = np.zeros((n_targets, size, size))
    if clusters is None:
        for scores in read(scores_of):
            for meat, residuals in zip(meats, scores.residuals.T, strict=True):
                sparse = None if scores.sparse is None else scaled_rows(scores.sparse, residuals)
                _add_scores(meat, scores.dense * residuals[:, np.newaxis], sparse)
    else:
        needed = score_bytes(clusters.count, root.n_dense, size - root.n_dense, entries, n_targets)
        shares = max(1, math.ceil(needed / clusters.room))
        for share in range(shares):
            chosen = range(share, clusters.count, shares)
            _add_clusters(meats, root.n_dense, chosen, read(partial(_of_clusters, chosen, scores_of)))
    return np.asarray(np.column_stack([_errors(root, inverse, meat) for meat in meats]) * scales)


def _of_clusters(chosen: range, scores_of: Any, rows: Rows) -> _Scores:
    """The scores of the rows in the chosen clusters, which are numbered anew from 0."""
    scores: _Scores = scores_of(rows)
    assert scores.clusters is not None
    if chosen.step == 1:
        return scores
    mask = scores.clusters % chosen.step == chosen.start
    sparse = None if scores.sparse is None else scores.sparse[mask]
    return _Scores(scores.dense[mask], sparse, scores.residuals[mask], scores.clusters[mask] // chosen.step)


def _add_clusters(meats: Array, n_dense: int, chosen: range, blocks: Iterator[_Scores]) -> None:
    from oocsolve.regression.estimating.kernels import add_by_level

    n_sparse = meats.shape[1] - n_dense
    dense_sums = np.zeros((len(meats), len(chosen), n_dense))
    sparse_sums = [SparseSums((len(chosen), n_sparse)) for _ in meats]
    for scores in blocks:
        assert scores.clusters is not None
        for target, residuals in enumerate(scores.residuals.T):
            add_by_level(dense_sums[target], scores.clusters, scores.dense, residuals)
            if n_sparse:
                rows = np.repeat(scores.clusters, np.diff(scores.sparse.indptr))
                sparse_sums[target].add(rows, scores.sparse.indices, scaled_rows(scores.sparse, residuals).data)
    for meat, dense, sparse in zip(meats, dense_sums, sparse_sums, strict=True):
        _add_scores(meat, dense, sparse.total() if n_sparse else None)


def _add_scores(meat: Array, dense: Array, sparse: Any) -> None:
    n_dense = dense.shape[1]
    meat[:n_dense, :n_dense] += dense.T @ dense
    if sparse is not None:
        meat[n_dense:, :n_dense] += sparse.T @ dense
        meat[:n_dense, n_dense:] = meat[n_dense:, :n_dense].T
        add_sparse_gram(sparse, meat[n_dense:, n_dense:].T)


def _errors(root: Root, inverse: Array, meat: Array) -> Array:
    """The roots of the diagonal of B·meat·Bᵀ, where B = VVᵀ·diag(R_denseᵀ, I) undoes the whitening."""
    errors, n_dense = np.empty(len(meat)), root.n_dense
    for rows in pieces(slice(0, len(meat)), _PANEL):
        bread = root.about_zero(inverse, rows)
        norms = column_norms(bread.T)
        bread /= np.where(norms > 0, norms, 1)[:, np.newaxis]
        bread[:, n_dense:] = bread[:, n_dense:] @ inverse[n_dense:, n_dense:].T
        bread[:, :n_dense] -= bread[:, n_dense:] @ root.upper[:n_dense, n_dense:].T
        errors[rows] = norms * np.sqrt(np.maximum(np.einsum("ij,ij->i", bread @ meat, bread), 0))
    return errors
