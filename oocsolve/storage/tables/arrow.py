"""Copying pyarrow columns into NumPy arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.core.types import Array


def stored_dtype(arrow_type: Any) -> np.dtype[Any] | None:
    """The NumPy type that holds such values, or None if they are not numbers."""
    if pa.types.is_dictionary(arrow_type):
        return stored_dtype(arrow_type.value_type)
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


def copy_column(column: Any, out: Array) -> None:
    """Fill `out` from an array or a chunked array of numbers, with NaN for null."""
    start = 0
    for chunk in getattr(column, "chunks", [column]):
        _copy_chunk(chunk, out[start : start + len(chunk)])
        start += len(chunk)


def _copy_chunk(chunk: Any, out: Array) -> None:
    # The buffers are read directly because `to_numpy` imports pandas, which takes 50 MB and half a second.
    if pa.types.is_dictionary(chunk.type):
        chunk = chunk.dictionary_decode()
    if chunk.null_count == len(chunk):
        out[:] = np.nan
        return
    if pa.types.is_decimal(chunk.type):
        # The direct cast is not correctly rounded.
        chunk = chunk.cast(pa.string()).cast(pa.float64())
    validity, data = chunk.buffers()
    end = chunk.offset + len(chunk)
    if pa.types.is_boolean(chunk.type):
        out[:] = _bits(data, end)[chunk.offset :]
    else:
        out[:] = np.frombuffer(data, stored_dtype(chunk.type), end)[chunk.offset :]
    if chunk.null_count:
        out[_bits(validity, end)[chunk.offset :] == 0] = np.nan


def _bits(buffer: Any, count: int) -> Array:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), count=count, bitorder="little")
