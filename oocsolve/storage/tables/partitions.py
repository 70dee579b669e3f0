"""Partition keys: the columns that a table keeps in the names of its folders, as in sales/year=2024/."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

from oocsolve.errors import InputError, require
from oocsolve.storage.tables.columns import fold
from oocsolve.storage.tables.parallel import Limits
from oocsolve.storage.tables.part import Job, TablePart

PARTITION = re.compile(r"([^=]+)=(.*)")
# What Hive, Spark, pyarrow and polars, and then DuckDB, write for a missing key.
_MISSING = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
# The Arrow types that a key may have, in the order in which they are tried. Longer integers may not fit in 64 bits.
_NUMBER_TYPES = {
    "int64": re.compile(r"-?\d{1,18}", re.ASCII),
    "double": re.compile(r"-?(\d{1,18}(\.\d*)?|\.\d+)([eE][+-]?\d+)?|NaN|nan", re.ASCII),
    "bool": re.compile("true|false", re.IGNORECASE),
}
_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6}(?P<ns>\d{3})?)?(?P<zone>Z|[+-]\d\d(:?\d\d)?)?)?", re.A)
# This ends the name of a type of times with a zone, for which Arrow has no name of its own.
_IN_UTC = " in UTC"


@dataclass(frozen=True)
class Key:
    """A partition key of a table."""

    name: str
    type: str
    """The name of an Arrow type that holds the key's value in every file."""
    by_default: bool
    """Whether the key is in use when no columns are named."""

    @property
    def is_number(self) -> bool:
        return self.type in _NUMBER_TYPES


def key_values(place: str) -> dict[str, str | None]:
    """The keys and values in the names of the folders above a file. A missing value is None."""
    matches = filter(None, map(PARTITION.fullmatch, PurePath(place).parent.parts))
    return {unquote(match[1]): None if match[2] in _MISSING else unquote(match[2]) for match in matches}


def keys_of(places: Sequence[str], by_default: Collection[str] = ()) -> tuple[Key, ...]:
    """The keys of the table that these files make."""
    found: dict[str, set[str]] = {}
    for place in places:
        for name, value in key_values(place).items():
            found.setdefault(name, set()).update(() if value is None else [value])
    return tuple(Key(name, _type_of(values), name in by_default) for name, values in found.items())


def with_keys(part: TablePart, place: str, keys: Sequence[Key]) -> TablePart:
    """The part, with a column for each key that the file does not hold itself."""
    values, stored = key_values(place), set(map(fold, part.heading.names))
    added = {key: values[key.name] for key in keys if key.name in values and fold(key.name) not in stored}
    if lacking := [
        key.name for key in keys if key.by_default and key.name not in values and fold(key.name) not in stored
    ]:
        part.close()
        raise InputError(
            f"{part.heading.file} lies in no folder named {lacking[0]}=VALUE, as the table's other files do. "
            "Move it into one, or give a pattern that matches the files, which leaves the keys out."
        )
    return _KeyedPart(part, added) if added else part


class _KeyedPart(TablePart):
    """A file, with its partition keys as columns after its own."""

    def __init__(self, part: TablePart, values: Mapping[Key, str | None]) -> None:
        super().__init__(part.options, part.open_options)
        self._part, self._values, self.notes, self.rows = part, values, part.notes, part.rows
        self._keys = dict(enumerate(values, len(part.heading.names)))
        self.heading = replace(
            part.heading,
            written=(*part.heading.written, *(key.name for key in values)),
            text=part.heading.text.union(i for i, key in self._keys.items() if not key.is_number),
            on_request=frozenset(i for i, key in self._keys.items() if not key.by_default),
        )

    @cached_property
    def types(self) -> Sequence[Any]:
        pa = require("pyarrow", "tables", f"Reading the partition keys of {self.heading.file}")
        types = list(self._part.types)
        for key in self._values:
            kind = pa.type_for_alias(key.type.removesuffix(_IN_UTC))
            types.append(pa.timestamp(kind.unit, "UTC") if key.type.endswith(_IN_UTC) else kind)
        return types

    def is_parsed(self, position: int) -> bool:
        return position in self._keys or self._part.is_parsed(position)

    def stored_dtypes(self, positions: Sequence[int]) -> list[Any]:
        own = iter(self._part.stored_dtypes([i for i in positions if i not in self._keys]))
        of_keys = iter(super().stored_dtypes([i for i in positions if i in self._keys]))
        return [next(of_keys if i in self._keys else own) for i in positions]

    def jobs(self, wanted: Mapping[int, Any], limits: Limits) -> Iterator[Job]:
        import pyarrow as pa

        constants = {i: self._constant(i, kind) for i, kind in wanted.items() if i in self._keys}
        # Without a column of the file's own, the first is read to count the rows.
        own = {i: kind for i, kind in wanted.items() if i not in constants}
        own = own or {0: pa.string() if self._part.is_parsed(0) else self._part.types[0]}

        def run(job: Job) -> list[Any]:
            columns = dict(zip(own, job(), strict=True))
            rows = len(next(iter(columns.values())))
            return [pa.repeat(constants[i], rows) if i in constants else columns[i] for i in wanted]

        # The keys take their share of each batch.
        share = replace(limits, memory=limits.memory * len(own) // (len(own) + len(constants)))
        return (partial(run, job) for job in self._part.jobs(own, share))

    def finish(self) -> None:
        self._part.finish()

    def close(self) -> None:
        self._part.close()

    def _constant(self, position: int, wanted: Any) -> Any:
        import pyarrow as pa

        from oocsolve.storage.tables.arrow import is_text, text_array
        from oocsolve.storage.tables.schema import conformed

        if (value := self._values[self._keys[position]]) is None:
            return pa.nulls(1, wanted)[0]
        column = text_array([value]) if is_text(wanted) else text_array([value]).cast(self.types[position])
        return conformed(column, wanted, self.heading.place(position))[0]


def _type_of(values: Collection[str]) -> str:
    for name, pattern in _NUMBER_TYPES.items():
        if all(map(pattern.fullmatch, values)):
            return name
    times = list(filter(None, map(_as_time, values)))
    if len(times) < len(values) or len({not time["zone"] for time in times}) > 1:
        return "string"
    if not any(" " in value for value in values):
        return "date32"
    return f"timestamp[{'ns' if any(time['ns'] for time in times) else 'us'}]{_IN_UTC if times[0]['zone'] else ''}"


def _as_time(value: str) -> re.Match[str] | None:
    try:
        datetime.datetime.fromisoformat(value)
    except ValueError:
        return None
    return _TIME.fullmatch(value)
