"""The passes of a regression: the first gathers the moments, and any later ones serve effects and errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from oocsolve.errors import InputError, StorageError
from oocsolve.regression.assembly import Factored, Terms, assemble
from oocsolve.regression.budget import Budget
from oocsolve.regression.estimating.estimates import Sample
from oocsolve.regression.estimating.moments import Moments, Reduced
from oocsolve.regression.estimating.root import DATA_ROUNDING, Root
from oocsolve.regression.estimating.sandwich import Clusters
from oocsolve.regression.model import Model
from oocsolve.regression.reading.coding import Coding
from oocsolve.regression.reading.data import Data
from oocsolve.regression.reading.rows import Pass, Rows, complete
from oocsolve.regression.reading.spool import Spool

_T = TypeVar("_T")

# A copy of the rows stays in memory up to this size. Beyond it, the page cache serves as well and costs no budget.
_HELD_COPY = 16_000_000
# Copies of rows, and the scores of clusters, may take this share of the memory for reading.
_BORROWED = 8


def fit(data: Data, budget: Budget) -> Model:
    """The model of all rows of the data."""
    design, estimator, opening = budget.design, budget.estimator, budget.options.opening
    coding, stamp = Coding(design), data.stamp()
    budget.check(coding)

    def read(function: Callable[[Rows], _T], /) -> Iterator[_T]:
        opening.counter.loaded(1.0, groups=0)
        return complete(partial(data.read, design), design, data.name, drop_missing=estimator.drop_missing)(function)

    def read_again(function: Callable[[Rows], _T], /) -> Iterator[_T]:
        changed = StorageError(f"{data.name} changed between two readings. Fit it again once it is complete.")

        def coded(rows: Rows) -> tuple[int, _T]:
            rows = coding.find(rows)
            if any((codes < 0).any() for codes in rows.codes.values()):
                raise changed
            return len(rows), function(rows)

        count = 0
        for length, result in read(coded):
            count += length
            yield result
        if count != moments.rows or data.stamp() != stamp:
            raise changed

    has_sandwich = not estimator.ridge and (estimator.errors == "robust" or design.cluster is not None)
    with copy_of_rows(budget) as copy:
        is_copied = bool(design.absorbed) or (has_sandwich and not data.rereadable)
        moments = gather(read, coding, budget, copy if is_copied else None)
        check_rows(moments, data.name)
        if design.absorbed:
            factored = _absorbed(moments, coding, budget, copy)
        elif is_copied:
            factored = factor(moments, coding, budget, lambda function: map(function, copy))
        else:
            factored = factor(moments, coding, budget, read_again if data.rereadable else None)
        model = assemble(factored, budget.estimator)
    return replace(model, warnings=tuple(dict.fromkeys((*data.warnings(), *model.warnings))))


def copy_of_rows(budget: Budget) -> Spool[Rows]:
    opening = budget.options.opening
    return Spool(min(opening.memory // _BORROWED, _HELD_COPY), opening, holds_data=True)


def gather(read: Pass, coding: Coding, budget: Budget, copy: Spool[Rows] | None = None) -> Moments:
    """The moments of the rows, whose new levels are added to `coding`. The coded rows are appended to `copy`."""
    moments = Moments.empty(budget.design.width)

    def reduce(rows: Rows) -> tuple[Rows, Reduced]:
        # Values that are freed at once leave the worker memory to reuse, which spares the next block its page faults.
        is_needed = copy is not None or budget.design.categories or budget.design.sparse
        return rows if is_needed else replace(rows, values=np.empty((len(rows), 0))), Reduced.of(rows)

    blocks = read(reduce)
    for block, reduced in blocks:
        rows = coding.number(block)
        budget.check(coding, (later for later, _ in blocks))
        # Indicators are not sparse once effects have been removed from them, so their cross-products can wait.
        moments.add(rows if budget.design.absorbed else coding.with_indicators(rows), reduced)
        if copy is not None and len(rows):
            copy.append(rows)
    return moments


def check_rows(moments: Moments, name: str) -> None:
    if moments.rows:
        return
    if not moments.dropped:
        raise InputError(f"{name} has no rows.")
    raise InputError(
        f"Each of the {moments.dropped:,} rows of {name} lacks a value or has a weight of zero, so none is left. "
        "Leave out the emptiest columns with --columns."
    )


def factor(moments: Moments, coding: Coding, budget: Budget, read: Pass | None) -> Factored:
    """Factor a regression without absorbed effects. `read` is a pass over its coded rows, if they can be read again."""
    design, terms = budget.design, Terms.of(budget.design, coding)

    def read_terms(function: Callable[[Rows], _T], /) -> Iterator[_T]:
        def with_terms(rows: Rows) -> _T:
            if design.categories:
                indicators = coding.with_indicators(rows).sparse[:, terms.sparse]
                rows = replace(rows, sparse=indicators if len(terms.sparse) else None)
            return function(rows)

        assert read is not None
        return read(with_terms)

    root = _root(moments, terms, budget)
    return Factored(terms, moments, root, _sample(moments, coding, budget, 0, read and read_terms))


def _root(moments: Moments, terms: Terms, budget: Budget) -> Root:
    """The factor of the terms, with the dense columns about their origin wherever that is the same model."""
    design = budget.design
    root_of = partial(Root.of, moments, len(design.target_names), terms.sparse, intercept=design.intercept)
    # A ridge shrinks the levels, so it depends on the origin. So does the choice among collinear columns.
    if design.categories and not design.intercept and not budget.estimator.ridge:
        root = root_of(n_levels=len(terms.coding.levels[design.categories[0]]))
        if root.kept[: root.constant.stop].all():
            return root
        del root
    return root_of()


def _absorbed(moments: Moments, coding: Coding, budget: Budget, copy: Spool[Rows]) -> Factored:
    """Remove the effects from the copy of the rows, and factor what is left."""
    from oocsolve.regression.absorbing.effects import PROJECTION_ERROR, Absorption, Columns  # They import numba.

    design, opening, terms = budget.design, budget.options.opening, Terms.of(budget.design, coding)
    n_targets, n_dense = len(design.target_names), len(design.dense_names)
    columns = Columns(copy, coding.with_indicators, terms.sparse, moments.origin, n_targets, opening.memory)
    levels = {name: len(coding.levels[name]) for name in design.absorbed}
    absorption = Absorption(columns, levels, opening, budget.options.threads)
    within = Moments.empty(columns.width)
    for rows, reduced in absorption(lambda rows: (rows, Reduced.of(rows))):
        within.add(rows, reduced)
    noise = PROJECTION_ERROR * absorption.sizes[:-n_targets]
    noise[:n_dense] += DATA_ROUNDING * abs(moments.upper[0, 0] * moments.origin[:n_dense])
    root = Root.of(within, n_targets, np.zeros(0, int), intercept=False, noise=noise)
    return Factored(terms, moments, root, _sample(moments, coding, budget, absorption.freedom, absorption), absorption)


def _sample(moments: Moments, coding: Coding, budget: Budget, absorbed: int, read: Pass | None) -> Sample:
    clusters = None
    if (name := budget.design.cluster) is not None:
        room = budget.spare(coding) + budget.options.opening.memory // _BORROWED
        clusters = Clusters(name, len(coding.levels[name]), room)
    return Sample(moments.rows, absorbed, moments.entries, budget.estimator.errors == "robust", clusters, read)
