"""Giving each column one Arrow type, however the files of its table store it."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from oocsolve.errors import InputError
from oocsolve.storage.tables.arrow import is_text, is_time, stored_dtype, undictionaried
from oocsolve.storage.tables.wording import quoted

# The bytes that are assumed for a value of no fixed size, where nothing tells its size.
TEXT_BYTES = 64
_COARSE_TO_FINE = ("s", "ms", "us", "ns")


def is_open_list(arrow_type: Any) -> bool:
    """Whether the type is a list of numbers that does not declare its length, as pandas and Spark write vectors."""
    is_list = pa.types.is_list(arrow_type) or pa.types.is_large_list(arrow_type)
    return bool(is_list and stored_dtype(arrow_type.value_type) is not None)


def plain_type(arrow_type: Any, first_rows: Any = None) -> Any:
    """The type as which a stored type is read. A list gets the length of the first list in `first_rows`."""
    if pa.types.is_dictionary(arrow_type):
        return pa.dictionary(pa.int32(), plain_type(arrow_type.value_type))
    if is_text(arrow_type):
        return pa.string()
    if pa.types.is_fixed_size_list(arrow_type):
        return pa.list_(arrow_type.value_type, arrow_type.list_size)
    if is_open_list(arrow_type) and first_rows is not None:
        length = next((len(row) for row in first_rows if row.is_valid), 0)
        return pa.list_(arrow_type.value_type, length) if length else arrow_type
    return arrow_type


def common_type(first: Any, later: Any) -> Any:
    """A type that holds the values of both types. If there is none it is `first`, and `conformed` refuses the other."""
    if first == later or pa.types.is_null(later):
        return first
    if pa.types.is_null(first):
        return later
    first, later = undictionaried(first), undictionaried(later)
    if first == later or kind_name(first) != kind_name(later):
        return first
    if pa.types.is_fixed_size_list(first):
        return pa.list_(common_type(first.value_type, later.value_type), first.list_size)
    if kind_name(first) == "numbers":
        return pa.int64() if pa.types.is_integer(first) and pa.types.is_integer(later) else pa.float64()
    if pa.types.is_timestamp(first) and pa.types.is_timestamp(later):  # pyarrow does not unify different zones.
        return pa.timestamp(max(first.unit, later.unit, key=_COARSE_TO_FINE.index), first.tz)
    try:
        schemas = [pa.schema([("", first)]), pa.schema([("", later)])]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return later if pa.types.is_date(first) and pa.types.is_timestamp(later) else first


def conformed(column: Any, wanted: Any, place: str) -> Any:
    """The column as the wanted type. An InputError that begins with `place` if that loses values."""
    if column.type == wanted:
        return column
    if column.null_count == len(column):
        return pa.nulls(len(column), wanted)
    if kind_name(column.type) != kind_name(wanted):
        raise InputError(
            f"{place} holds {kind_name(column.type)}, but {kind_name(wanted)} in the rows before. "
            "Give the column one type throughout, or leave it out with --columns."
        )
    try:
        return _cast(column, wanted)
    except pa.ArrowException as error:
        if pa.types.is_fixed_size_list(wanted):
            raise InputError(
                f"{place} holds lists of different lengths: the first has {wanted.list_size:,} values. "
                "Pad them to one length, or leave the column out with --columns."
            ) from None
        raise InputError(
            f"{place} cannot be read as {wanted}, which the table's other rows need: {quoted(str(error))}. "
            "Give the column one type throughout."
        ) from None


def value_bytes(arrow_type: Any) -> int:
    """The memory of one value, as it is stored or as float64, whichever is more."""
    if pa.types.is_fixed_size_list(arrow_type):
        return int(arrow_type.list_size) * value_bytes(arrow_type.value_type)
    if pa.types.is_decimal(arrow_type):
        return TEXT_BYTES  # Decimals become floats by way of text.
    return 8 if stored_dtype(arrow_type) is not None or is_time(arrow_type) else TEXT_BYTES


def _cast(column: Any, wanted: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        values = column.dictionary.cast(plain_type(column.dictionary.type))
        if pa.types.is_dictionary(wanted) and not values.null_count:
            return pa.DictionaryArray.from_arrays(column.indices.cast(pa.int32()), _cast(values, wanted.value_type))
        column = values.take(column.indices)
    if pa.types.is_dictionary(wanted):
        return _cast(column, wanted.value_type).dictionary_encode()
    if pa.types.is_decimal(column.type) and pa.types.is_floating(wanted):
        column = column.cast(pa.string())  # The direct cast is not correctly rounded.
    cast = column.cast(wanted)
    if _may_lose_silently(column.type, wanted) and not _is_same(cast.cast(column.type), column):
        raise pa.ArrowInvalid(f"values of type {column.type} would change")
    return cast


def _may_lose_silently(stored: Any, wanted: Any) -> bool:
    """Whether pyarrow's "safe" cast does not check its values. It makes 5 true, and drops digits or a time of day."""
    if pa.types.is_floating(stored) and pa.types.is_floating(wanted):
        return bool(wanted.bit_width < stored.bit_width)
    return bool(pa.types.is_boolean(wanted) or pa.types.is_date(wanted))


def _is_same(first: Any, second: Any) -> bool:
    from pyarrow import compute

    changed = compute.and_not(compute.not_equal(first, second), second.is_null(nan_is_null=True))
    return not changed.true_count


def kind_name(arrow_type: Any) -> str:
    """What a type holds, in words. Only types of one kind are converted to each other."""
    if stored_dtype(arrow_type) is not None:
        return "numbers"
    if is_text(arrow_type):
        return "text"
    if pa.types.is_time(undictionaried(arrow_type)):
        return "times of day"
    if is_time(arrow_type):
        return "durations" if pa.types.is_duration(undictionaried(arrow_type)) else "dates or times"
    if pa.types.is_fixed_size_list(arrow_type) or is_open_list(arrow_type):
        return "lists"
    return f"values of type {quoted(str(arrow_type))}"
