"""Adding rows to a saved model. Sources are recognised as a `LeastSquares` fit recognises them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.regression.assembly import assemble
from oocsolve.regression.budget import Budget
from oocsolve.regression.counting.catalogue import Catalogue
from oocsolve.regression.counting.recognition import Arrival, Recognition
from oocsolve.regression.counting.sources import source_warnings
from oocsolve.regression.estimating.moments import Moments
from oocsolve.regression.fitting import check_rows, copy_of_rows, factor, gather
from oocsolve.regression.ledger import Ledger
from oocsolve.regression.model import Model
from oocsolve.regression.reading.coding import Coding
from oocsolve.regression.reading.data import Data
from oocsolve.regression.reading.design import Design
from oocsolve.regression.reading.rows import Pass, Rows, complete
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.wording import listed

_T = TypeVar("_T")

# A missing value is hashed as this number, since NaN has many bit patterns. Saved models depend on it.
_GAP = -np.finfo(float).max


def grow(ledger: Ledger | None, data: Data | None, budget: Budget, *, keep_alike: bool) -> Model:
    """The model of the rows in the ledger, which is used up, and of those in the data that the ledger lacks."""
    design = budget.design
    ledger = ledger or Ledger(Moments.empty(design.width))
    budget.check(Coding.resumed(design, ledger.categories))
    before, files = ledger.moments.rows, data.files() if data else ()
    catalogue = Catalogue(ledger.counted)
    passes = [_add(ledger, catalogue, file, budget, keep_alike) for file in files]
    # The passes are over all the files that were read, taken together.
    budget.options.opening.counter.loaded(sum(passes) / max(sum(map(bool, passes)), 1), groups=0)
    check_rows(ledger.moments, data.name if data else "the model")
    model = assemble(factor(ledger.moments, Coding.resumed(design, ledger.categories), budget, None), budget.estimator)
    warnings = (*(data.warnings() if data else ()), *source_warnings(ledger.counted), *model.warnings)
    return replace(model, added_rows=model.rows - before, warnings=tuple(dict.fromkeys(warnings)), _ledger=ledger)


def check_same(saved: Design, asked: Design, path: Path) -> None:
    """Refuse to add rows under another design. The order of the predictors and the spelling of names may differ."""

    def aspects(design: Design) -> dict[str, list[str]]:
        numbers = design.expanded(design.predictors)
        return {
            "target": list(design.target_names),
            "predictors": sorted(numbers, key=fold),
            "categories": sorted(design.categories, key=fold),
            "weights": [design.weights] if design.weights else [],
            "intercept": ["intercept"] * design.intercept,
            "time unit": [design.time_unit] if design.time_unit else [],
        }

    for (aspect, old), new in zip(aspects(saved).items(), aspects(asked).values(), strict=True):
        if list(map(fold, old)) != list(map(fold, new)):
            raise InputError(
                f"The model in {path} differs in its {aspect}: it has {listed(old) or 'none'}, and these rows would "
                f"have {listed(new) or 'none'}. Give the same columns and options, or start another model (--state)."
            )


def _add(ledger: Ledger, catalogue: Catalogue, data: Data, budget: Budget, keep_alike: bool) -> int:
    """Add the new rows of one file to the ledger. Returns the number of times that the file was read."""
    design, stamp = budget.design, data.stamp()
    n_values = design.width + bool(design.weights) + len(design.labels)
    location, fingerprint = (stamp.location, stamp.fingerprint) if stamp else (None, os.urandom(16).hex())
    arrival = Arrival(data.name, location, fingerprint, len(design.sparse), n_values, bool(stamp))
    recognition = Recognition(arrival, catalogue, keep_alike=keep_alike)
    if recognition.is_unchanged:
        return 0

    def gathered(read: Pass) -> tuple[Moments, Coding]:
        coding = Coding.resumed(design, ledger.categories)
        usable = complete(read, design, data.name, drop_missing=budget.estimator.drop_missing)
        return gather(usable, coding, budget), coding

    def watched(function: Callable[[Rows], _T], /) -> Iterator[_T]:
        for rows, values, result in data.read(design, lambda rows: (rows, _hashed_values(rows), function(rows))):
            sparse = np.zeros((len(rows), 0)) if rows.sparse is None else rows.sparse.copy()
            recognition.read(sparse, values, budget.options.opening.memory // 8)
            if ledger.counted and not data.rereadable:
                copy.append(rows)
            yield result

    with copy_of_rows(budget) as copy:
        (fresh, coding), passes = gathered(watched), 1
        if not (total := fresh.rows + fresh.dropped):
            return passes
        # Which rows are new is known only now that the pass is over.
        if (new := recognition.new_rows()) and new != [range(total)]:
            del fresh
            blocks = data.read(design, lambda rows: rows) if data.rereadable else copy
            (fresh, coding), passes = gathered(partial(_within, new, blocks)), 1 + data.rereadable
    if new:
        ledger.moments.merge(fresh)
        ledger.categories = coding.categories()
    catalogue.record(recognition.record())
    return passes


def _hashed_values(rows: Rows) -> Array:
    """The numbers by which rows are recognised: the dense values, the weight, and a hash of each level."""
    columns = [rows.values, *([] if rows.weights is None else [rows.weights])]
    for keys in rows.keys.values():
        from oocsolve.regression.reading.levels import hashes_of  # It imports numba, which other models do without.

        columns.append(np.append(hashes_of(keys.texts), _GAP)[keys.places])
    values = np.ascontiguousarray(np.column_stack(columns))
    values[np.isnan(values)] = _GAP
    return values


def _within(wanted: list[range], blocks: Iterable[Rows], function: Callable[[Rows], _T], /) -> Iterator[_T]:
    """The pass over these ranges of rows."""
    start = 0
    for block in blocks:
        for rows in wanted:
            if (low := max(rows.start - start, 0)) < (high := min(rows.stop - start, len(block))):
                yield function(block.take(slice(low, high)))
        start += len(block)
