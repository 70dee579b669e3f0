"""Predictions for new rows, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.counter import IO
from oocsolve.core.saveable import saveable
from oocsolve.core.sizes import format_size
from oocsolve.core.types import Array, PathLike
from oocsolve.errors import BudgetError, InputError, require
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.reading.coding import MOST_COMPARED, Coding
from oocsolve.regression.reading.data import Data
from oocsolve.regression.reading.design import Design, Roles
from oocsolve.regression.reading.opening import open_data
from oocsolve.regression.reading.rows import Rows, Texts
from oocsolve.regression.reading.values import LevelsByValue
from oocsolve.storage.output.tables import TableOutput

# A level's slots in the hash table, and its hash while the table is filled.
_LOOKUP_BYTES = 24


@saveable("Effects")
@dataclass(frozen=True, eq=False)
class Effects:
    """What each level of a category or an absorbed factor adds to the prediction of each target."""

    levels: Texts
    values: Array
    components: Array | None = None
    """The connected component of each level, if this is one of two absorbed factors that have several."""


@saveable("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted model as a function of a row. Dense columns count from an origin, which keeps a timestamp's digits."""

    design: Design
    origin: Array
    at_origin: Array
    dense: Array
    sparse: Array
    effects: dict[str, Effects]
    warnings: tuple[str, ...] = ()
    """The doubts about the fit that bear on its predictions, which may be made long after it."""

    @property
    def inputs(self) -> Design:
        """The design without the columns that only fitting needs."""
        return replace(self.design, targets=(), weights=None, cluster=None)


@dataclass(frozen=True)
class Predicted:
    """The counts of the rows for which predictions were asked."""

    rows: int = 0
    missing_values: int = 0
    """The rows that have no prediction because a value is missing or infinite."""
    new_levels: int = 0
    """The other rows that have none: a level is new, or two absorbed levels were never linked."""
    warnings: tuple[str, ...] = ()
    io: IO = IO()  # noqa: RUF009  (It is frozen.)


@dataclass(frozen=True, eq=False)
class _Block:
    """The predictions of one block of rows, and its counts."""

    values: Array
    missing_values: int
    new_levels: int


def predict(predictor: Predictor, source: Any, options: ReadOptions) -> Array:
    """The predictions of all rows, with a column for each target."""
    with _opened(predictor, source, options) as (data, _):
        blocks = data.read(predictor.inputs, _evaluator(predictor, data, options))
        return np.vstack([np.zeros((0, len(predictor.at_origin))), *(block.values for block in blocks)])


def write_predictions(
    predictor: Predictor, source: Any, path: PathLike, keep: Sequence[str], options: ReadOptions, *, overwrite: bool
) -> Predicted:
    """Write the `keep` columns and the predictions as a table, a block at a time."""
    pa = require("pyarrow", "tables", "Writing predictions")
    from oocsolve.regression.reading.table import TableData
    from oocsolve.storage.tables.arrow import number_array

    design, counts = predictor.inputs, np.zeros(2, int)
    with _opened(predictor, source, options) as (data, _):
        evaluate = _evaluator(predictor, data, options)
        output = TableOutput.parse(path, overwrite=overwrite, inputs=data.paths)
        if isinstance(data, TableData):
            fields = data.kept_fields(design, keep)
            blocks = data.read_with(design, [each.name for each in fields], lambda rows, kept: (evaluate(rows), kept))
        elif keep:
            raise InputError(f"Columns can be kept only from a table, but {data.name} is a matrix.")
        else:
            fields, blocks = [], data.read(design, lambda rows: (evaluate(rows), []))
        schema = pa.schema([*fields, *((f"predicted_{name}", pa.float64()) for name in predictor.design.target_names)])

        def batches() -> Iterator[Any]:
            for block, kept in blocks:
                counts[:] += block.missing_values, block.new_levels
                yield pa.RecordBatch.from_arrays([*kept, *map(number_array, block.values.T)], schema=schema)

        rows = output.write(schema, batches())
        options.opening.counter.loaded(1.0, groups=0)
        return Predicted(rows, int(counts[0]), int(counts[1]), data.warnings(), options.opening.counter.reading())


def _opened(predictor: Predictor, source: Any, options: ReadOptions) -> AbstractContextManager[tuple[Data, Roles]]:
    roles = Roles(columns=predictor.design.predictors, absorb=predictor.design.absorbed)
    return open_data(source, roles, options, keep_empty_rows=True)


def _evaluator(predictor: Predictor, data: Data, options: ReadOptions) -> Callable[[Rows], _Block]:
    """The function that predicts a block of rows, which threads may call side by side."""
    held = sum(
        each.levels.data.nbytes + each.levels.offsets.nbytes + each.values.nbytes + _LOOKUP_BYTES * len(each.levels)
        for each in predictor.effects.values()
    )
    if held > options.room:
        needed = ReadOptions.budget_for(held)
        raise BudgetError(f"The model needs a budget of {format_size(needed, round_up=True)} (--memory).", needed)
    coding = Coding(predictor.inputs, {name: each.levels for name, each in predictor.effects.items()})
    numbered = data.numbered(predictor.inputs)
    by_value = {
        name: LevelsByValue(each.levels, given_numbers=name in numbered)
        for name, each in predictor.effects.items()
        if (name in numbered or name in predictor.design.numbered) and len(each.levels) <= MOST_COMPARED
    }

    def evaluate(rows: Rows) -> _Block:
        with np.errstate(invalid="ignore", over="ignore"):
            values = (rows.values - predictor.origin) @ predictor.dense + predictor.at_origin
            if rows.sparse is not None:
                values += rows.sparse @ predictor.sparse
        # A product with a coefficient of zero may be skipped, so the values themselves are tested too.
        missing = ~(np.isfinite(values).all(axis=1) & np.isfinite(rows.values).all(axis=1))
        unknown, components = np.zeros(len(rows), bool), []
        for name, found in coding.find(rows).codes.items():
            codes = by_value[name].completed(found, rows.keys[name]) if name in by_value else found
            effects = predictor.effects[name]
            missing |= rows.keys[name].places < 0
            unknown |= codes < 0
            values += effects.values[codes]
            if effects.components is not None:
                components.append(effects.components[codes])
        if components:  # Each component has a constant of its own that the data does not determine.
            unknown |= components[0] != components[1]
        values[missing | unknown] = np.nan
        return _Block(values, int(missing.sum()), int((unknown & ~missing).sum()))

    return evaluate
