"""Turning pyarrow columns into NumPy arrays of numbers, and back.

Buffers are read and built directly, because `to_numpy` and `pyarrow.array` import pandas, which takes 50 MB and half a
second.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.tables.options import NANOSECONDS_IN
from oocsolve.storage.tables.wording import quoted

_TICKS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def as_numbers(column: Any, name: str, time_unit: str | None = None) -> Array:
    """The values of an Arrow array as float64, with NaN where one is missing. The result may be a read-only view.

    A column of fixed-length lists gives a matrix, and any other gives a vector.
    Timestamps and dates count from 1970-01-01 UTC in `time_unit`, which is a value of `TableOptions.time_unit`.
    """
    if isinstance(column, pa.DoubleArray) and len(column) and not column.null_count:
        return _stored_values(column, np.dtype(float))
    check_numbers(column.type, f"The column {quoted(name)}", time_unit)
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_fixed_size_list(column.type):
        size = column.type.list_size
        cells = column.values.slice(column.offset * size, len(column) * size)
        values = as_numbers(cells, name, time_unit).reshape(len(column), size)
        return np.where(_is_valid(column)[:, None], values, np.nan) if column.null_count else values
    out = np.empty(len(column))
    copy_column(column, out, time_unit)
    return out


def check_numbers(arrow_type: Any, place: str, time_unit: str | None, advice: str = "") -> np.dtype[Any]:
    """The NumPy type that holds the numbers of a column. If it has none, the InputError begins with `place`."""
    cell_type = arrow_type.value_type if pa.types.is_fixed_size_list(arrow_type) else arrow_type
    if (dtype := stored_dtype(cell_type)) is not None:
        return dtype
    advice = advice or "Leave it out with --columns."
    if not is_time(cell_type):
        held = "text" if is_text(arrow_type) else f"values of type {quoted(str(arrow_type))}"
        raise InputError(f"{place} holds {held}, not numbers. {advice}")
    if time_unit is None:
        raise InputError(
            f"{place} holds dates or times. To use it as a number, state its unit, as in --time-unit days. {advice}"
        )
    return np.dtype(np.float64)


def type_name(arrow_type: Any) -> str:
    """A short name for a type, with NumPy's names for numbers."""
    if pa.types.is_dictionary(arrow_type):
        return f"categories of {type_name(arrow_type.value_type)}"
    if pa.types.is_fixed_size_list(arrow_type):
        return f"{type_name(arrow_type.value_type)}[{arrow_type.list_size}]"
    if pa.types.is_date(arrow_type):
        return "date"
    if not pa.types.is_decimal(arrow_type) and (dtype := stored_dtype(arrow_type)) is not None:
        return dtype.name
    return "text" if is_text(arrow_type) else str(arrow_type)


def is_text(arrow_type: Any) -> bool:
    kind = undictionaried(arrow_type)
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_time(arrow_type: Any) -> bool:
    kind = undictionaried(arrow_type)
    return bool(pa.types.is_temporal(kind) and not pa.types.is_interval(kind))


def undictionaried(arrow_type: Any) -> Any:
    """The type of the values, whether or not they are coded by a dictionary."""
    return arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type


def stored_dtype(arrow_type: Any) -> np.dtype[Any] | None:
    """The NumPy type that holds such values, or None if they are not numbers."""
    arrow_type = undictionaried(arrow_type)
    if pa.types.is_boolean(arrow_type):
        return np.dtype(bool)
    if pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
        return np.dtype(np.float64)
    for is_kind, kind in (
        (pa.types.is_floating, "f"),
        (pa.types.is_signed_integer, "i"),
        (pa.types.is_unsigned_integer, "u"),
    ):
        if is_kind(arrow_type):
            return np.dtype(f"{kind}{arrow_type.bit_width // 8}")
    return None


def copy_column(column: Any, out: Array, time_unit: str | None = None) -> None:
    """Fill `out` from an array or a chunked array of numbers or times, with NaN for null."""
    start = 0
    for chunk in getattr(column, "chunks", [column]):
        _copy_chunk(chunk, out[start : start + len(chunk)], time_unit)
        start += len(chunk)


def number_array(values: Array) -> Any:
    """An Arrow array of a NumPy vector of floats, with null for NaN. It shares the memory of a contiguous vector."""
    values = np.ascontiguousarray(values)
    validity = None
    if values.size and np.isnan(values.min()):
        validity = pa.py_buffer(np.packbits(~np.isnan(values), bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)])


def text_array(texts: Sequence[str]) -> Any:
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def _copy_chunk(chunk: Any, out: Array, time_unit: str | None) -> None:
    if pa.types.is_dictionary(chunk.type):
        chunk = chunk.dictionary_decode()
    if chunk.null_count == len(chunk):
        out[:] = np.nan
        return
    if pa.types.is_decimal(chunk.type):
        # The direct cast is not correctly rounded.
        chunk = chunk.cast(pa.string()).cast(pa.float64())
    if pa.types.is_boolean(chunk.type):
        out[:] = _bits(chunk.buffers()[1], chunk)
    elif (dtype := stored_dtype(chunk.type)) is not None:
        out[:] = _stored_values(chunk, dtype)
    else:
        assert time_unit is not None
        _copy_times(chunk, out, NANOSECONDS_IN[time_unit])
    if chunk.null_count:
        out[~_is_valid(chunk)] = np.nan


def _copy_times(chunk: Any, out: Array, unit: int) -> None:
    if pa.types.is_date(chunk.type):
        tick = NANOSECONDS_IN["days" if chunk.type == pa.date32() else "milliseconds"]
    else:
        tick = NANOSECONDS_IN[_TICKS[chunk.type.unit]]
    out[:] = _stored_values(chunk, np.dtype(f"i{chunk.type.bit_width // 8}"))
    if tick >= unit:
        out *= tick / unit
    else:
        out /= unit / tick


def _stored_values(chunk: Any, dtype: np.dtype[Any]) -> Array:
    values: Array = np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
    values.flags.writeable = False
    return values


def _is_valid(chunk: Any) -> Array:
    return _bits(chunk.buffers()[0], chunk)


def _bits(buffer: Any, chunk: Any) -> Array:
    skipped, first = divmod(chunk.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[skipped:]
    return np.unpackbits(packed, count=first + len(chunk), bitorder="little")[first:].view(bool)
