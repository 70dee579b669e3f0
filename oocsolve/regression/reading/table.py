"""A table as the data of a regression."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.paging.threads import blas_threads
from oocsolve.regression.options import ReadOptions
from oocsolve.regression.reading.data import Data, Stamp
from oocsolve.regression.reading.design import Design, Roles
from oocsolve.regression.reading.keys import keys_of
from oocsolve.regression.reading.rows import Rows
from oocsolve.storage.opening.batches import BatchSource
from oocsolve.storage.tables.arrow import as_numbers, check_numbers, is_text
from oocsolve.storage.tables.schema import kind_name
from oocsolve.storage.tables.wording import listed, quoted

_T = TypeVar("_T")


class TableData(Data):
    """The batches of a table. Readings that are left unfinished are ended by `stack`."""

    def __init__(self, source: BatchSource, options: ReadOptions, stack: ExitStack) -> None:
        self._source, self._options, self._stack = source, options, stack
        self.name, self.paths, self.rereadable = source.name, source.paths, source.rereadable
        self._warnings: tuple[str, ...] = ()

    def design(self, roles: Roles) -> Design:
        find = self._source.find
        targets, categories, absorbed = find(roles.targets), find(roles.categories), find(roles.absorb)
        weights = None if roles.weights is None else self._one(roles.weights, "weights")
        cluster = None if roles.cluster is None else self._one(roles.cluster, "cluster")
        named = predictors = find(roles.columns or ())
        if roles.columns is None:
            others = {*targets, *absorbed, weights, cluster, *roles.left_out}.difference(categories)
            predictors = tuple(name for name in self._source.default_columns if name not in others)
        predictors += tuple(name for name in dict.fromkeys(categories) if name not in predictors)
        # Text that nobody named may be a key, or numbers with a flaw, so it is refused when the design is checked.
        labels = {*categories, *self._source.categorical, *(name for name in named if is_text(self._type(name)))}
        lists = (name for name in (*predictors, *targets) if pa.types.is_fixed_size_list(self._type(name)))
        design = Design(
            targets=targets,
            predictors=predictors,
            categories=tuple(name for name in predictors if name in labels),
            absorbed=absorbed,
            weights=weights,
            cluster=cluster,
            intercept=roles.intercept and not absorbed,
            lists=tuple((name, self._type(name).list_size) for name in lists),
            time_unit=roles.time_unit,
        )
        design.check(self.name)
        times = tuple((name, self._measure(name)) for name in design.numbers if self._measure(name) != "numbers")
        if design.time_unit and not times:
            self._warnings = (
                f"--time-unit had no effect, because no column of {self.name} that is used as a number holds dates or "
                "times. A date that a spreadsheet has written as a number of days is used as that number.",
            )
        return replace(design, times=times, numbered=self.numbered(design))

    def read(self, design: Design, function: Callable[[Rows], _T]) -> Iterator[_T]:
        return self.read_with(design, (), lambda rows, _: function(rows))

    def read_with(self, design: Design, kept: Sequence[str], function: Callable[[Rows, list[Any]], _T]) -> Iterator[_T]:
        """Like `read`, but the function also gets the Arrow arrays of the `kept` columns."""
        own = self._checked_names(design)
        numbers = [own[name] for name in design.numbers]
        # A batch needs a column, even if only its length matters.
        texts = [*(own[name] for name in design.labels), *kept] or ([] if numbers else self._source.schema.names[:1])

        def on_batch(batch: Any) -> _T:
            def numbers_in(name: str) -> Array:
                return as_numbers(batch[own[name]], name, design.time_unit)

            # Stacking the transposes copies whole columns, and leaves the block in Fortran order.
            columns = [numbers_in(name).T for name in (*design.dense, *design.targets)]
            values = np.empty((design.width, batch.num_rows))
            if columns:
                np.concatenate([np.atleast_2d(column) for column in columns], out=values)
            weights = None if design.weights is None else numbers_in(design.weights)
            keys = {name: keys_of(batch[own[name]], self._type(own[name]), self._place(name)) for name in design.labels}
            return function(Rows(values.T, weights, keys=keys), [batch[name] for name in kept])

        batches = self._source.map(
            list(dict.fromkeys((*numbers, *texts))),
            on_batch,
            memory=self._options.opening.memory,
            workers=self._options.threads,
            as_text=[name for name in texts if name not in numbers],
        )
        return self._stack.enter_context(closing(_on_one_core_each(batches)))

    def kept_fields(self, design: Design, names: Sequence[str]) -> list[Any]:
        """The Arrow fields of the columns that `read_with` would keep. Keys in a text file stay as they are written."""
        texts = self._source.parsed.difference(self._source.find(design.numbers))
        return [pa.field(name, pa.string() if name in texts else self._type(name)) for name in self._source.find(names)]

    def stamp(self) -> Stamp | None:
        if (fingerprint := self._source.fingerprint()) is None:
            return None
        return Stamp(os.path.abspath(self.paths[0]) if self.paths else self.name, fingerprint)

    def warnings(self) -> tuple[str, ...]:
        return (*self._source.notes, *self._warnings)

    def numbered(self, design: Design) -> tuple[str, ...]:
        own = {name: self._one(name, quoted(name)) for name in design.labels}
        stored = (name for name in own if own[name] not in self._source.parsed)
        return tuple(name for name in stored if kind_name(self._type(own[name])) == "numbers")

    def files(self) -> Sequence[Data]:
        return [TableData(file, self._options, self._stack) for file in self._source.files()]

    def _checked_names(self, design: Design) -> dict[str, str]:
        """This table's own name for each column of a design, which may have been made from another table."""
        if design.sparse or design.by_position:
            raise InputError(f"The model was fitted to a matrix, but {self.name} is a table. Give a matrix.")
        own = {name: self._one(name, quoted(name)) for name in (*design.numbers, *design.labels)}
        for found in (found for found, count in Counter(own.values()).items() if count > 1):
            twins = [name for name in own if own[name] == found]
            raise InputError(f"The model needs the columns {listed(twins)}, but {self.name} has only {quoted(found)}.")
        lengths, times, predictors = dict(design.lists), dict(design.times), set(design.dense)
        for name in design.numbers:
            kind, is_predictor = self._type(own[name]), name in predictors
            advice = "Name it in --categories to fit each level, or choose the predictors with --columns."
            check_numbers(kind, self._place(name), design.time_unit, advice if is_predictor else "Name another column.")
            if (length := getattr(kind, "list_size", None)) != lengths.get(name):
                held, due = (f"lists of {n:,}" if n else "single numbers" for n in (length, lengths.get(name)))
                raise InputError(f"{self._place(name)} holds {held}, but the model needs {due}.")
            if (held := self._measure(own[name])) != (due := times.get(name, "numbers")):
                raise InputError(f"{self._place(name)} holds {held}, but the model was fitted to {due}. Convert it.")
        return own

    def _measure(self, name: str) -> str:
        """What a column, or each entry of its lists, holds: numbers, dates or times, or durations."""
        return kind_name(getattr(self._type(name), "value_type", self._type(name)))

    def _one(self, name: str, option: str) -> str:
        if len(found := self._source.find([name])) > 1:
            raise InputError(f"{option} must name one column, not {len(found)}.")
        return found[0]

    def _type(self, name: str) -> Any:
        return self._source.schema.field(name).type

    def _place(self, name: str) -> str:
        return f"{self.name}, column {quoted(name)}"


def _on_one_core_each(results: Generator[_T]) -> Generator[_T]:
    """The workers that make these results use every core, so their products must not start further threads."""
    with blas_threads(1):
        yield from results
