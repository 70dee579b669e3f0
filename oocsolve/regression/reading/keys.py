"""The levels in an Arrow column, as text that does not depend on the type in which a file stores them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.regression.reading.rows import Keys, Texts
from oocsolve.storage.tables.arrow import as_numbers, is_text, is_time, number_array, text_array, undictionaried
from oocsolve.storage.tables.wording import quoted

# Arrow writes a truth value in lower case, pandas with a capital, and R and spreadsheets in capitals.
_TRUTHS = text_array(["True", "TRUE", "False", "FALSE"]), text_array(["true", "true", "false", "false"])
_NO_TRAILING_ZEROS = (r"(\.\d*?)0+(\D|$)", r"\1\2"), (r"\.(\D|$)", r"\1")
# These replacements leave a decimal as it would be at any scale. Arrow writes a zero of many places as 0E-9.
_DECIMAL_SPELLINGS = (*_NO_TRAILING_ZEROS, (r"^0E.*", "0"))
# These replacements leave a time without a T, trailing zeros or midnight, so that its unit does not show.
_TIME_SPELLINGS = (
    (r"(\d)T(\d)", r"\1 \2"),
    *_NO_TRAILING_ZEROS,
    (r"( \d\d:\d\d)([Z+-]|$)", r"\1:00\2"),
    (r"\+00(:?00)?$", "Z"),
    (r" 00:00:00$", ""),
)
_ZONED_TIME = r"^\d{4}-\d\d-\d\d[T ][\d:.]+(Z|[+-][\d:]+)$"
# Beyond this, neighbouring integers are the same float.
_EXACT_INTEGERS = 2**53
_UUID_DASHES = [8, 12, 16, 20]


def keys_of(column: Any, declared: Any, place: str) -> Keys:
    """The levels of a column, whose type in its table's schema is `declared`. An error begins with `place`."""
    try:
        if getattr(column.type, "extension_name", None) == "arrow.uuid":
            column = _uuids_as_text(column.storage)
        if pa.types.is_dictionary(column.type) and len(column.dictionary) > len(column):
            column = column.dictionary_decode()  # Every batch carries the whole dictionary, which is not worth hashing.
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        texts = _as_text(coded.dictionary, undictionaried(declared))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise InputError(
            f"{place} holds values of type {quoted(str(declared))}, which cannot be levels. Use text, numbers or dates."
        ) from None
    if pa.types.is_floating(coded.dictionary.type):
        _check_exact(as_numbers(coded.dictionary, ""), place)
    places = np.fmax(as_numbers(coded.indices, ""), -1).astype(np.int32)  # fmax turns NaN into −1.
    packed = _packed(texts)
    missing = np.diff(packed.offsets) == 0  # A text file cannot tell empty text from a gap, so no format does.
    if texts.null_count or pa.types.is_floating(coded.dictionary.type):
        missing |= as_numbers(coded.dictionary.is_null(nan_is_null=True), "") > 0
    if missing.any():
        places[np.append(missing, True)[places]] = -1
    return Keys(packed, places)


def _as_text(levels: Any, declared: Any) -> Any:
    """The one spelling of each level.

    A whole number is written as an integer, since pandas turns integers into floats in any file that has a gap.
    """
    from pyarrow import compute

    if pa.types.is_duration(levels.type):
        levels = number_array(as_numbers(levels, "", "seconds"))
    texts = levels.cast(pa.string())
    if pa.types.is_floating(levels.type):
        integers = levels.cast(pa.int64(), safe=False)
        return compute.if_else(
            compute.equal(integers.cast(levels.type, safe=False), levels), integers.cast(pa.string()), texts
        )
    if pa.types.is_timestamp(declared) and declared.tz:  # An instant is one level, in whichever zone it is written.
        zoned = compute.if_else(compute.match_substring_regex(texts, _ZONED_TIME), texts, pa.nulls(1, pa.string())[0])
        texts = compute.coalesce(zoned.cast(pa.timestamp(declared.unit, "UTC")).cast(pa.string()), texts)
    if is_time(declared) or pa.types.is_decimal(declared):
        for pattern, replacement in _TIME_SPELLINGS if is_time(declared) else _DECIMAL_SPELLINGS:
            texts = compute.replace_substring_regex(texts, pattern, replacement)
    elif is_text(levels.type):
        if pa.types.is_floating(declared):
            texts = compute.replace_substring_regex(texts, r"^(-?\d+)\.0$", r"\1")
        if (truths := compute.index_in(texts, _TRUTHS[0])).null_count < len(texts):
            texts = compute.coalesce(_TRUTHS[1].take(truths), texts)
    return texts


def _uuids_as_text(stored: Any) -> Any:
    """UUIDs of 16 bytes each, in their usual spelling."""
    from pyarrow import compute

    digits = stored.buffers()[1].slice(16 * stored.offset, 16 * len(stored)).to_pybytes().hex().encode()
    spelt = np.insert(np.frombuffer(digits, np.uint8).reshape(-1, 32), _UUID_DASHES, ord("-"), axis=1)
    texts = pa.Array.from_buffers(pa.binary(spelt.shape[1]), len(stored), [None, pa.py_buffer(spelt.tobytes())])
    return compute.if_else(stored.is_valid(), texts.cast(pa.binary()).cast(pa.string()), pa.nulls(1, pa.string())[0])


def _check_exact(levels: Array, place: str) -> None:
    """Refuse long keys that have passed through floats, which merges them. A round level such as 1e18 is no key."""
    for level in levels[abs(levels) >= _EXACT_INTEGERS]:
        if float(f"{level:.15g}") != level:
            raise InputError(
                f"{place} has levels such as {level:.0f}, which are read as floats and are too long to be told apart "
                "as floats. Store the column as 64-bit integers or as text, and do not use it as a number too."
            )


def _packed(texts: Any) -> Texts:
    if not len(texts):
        return Texts(np.zeros(1, np.int64), np.zeros(0, np.uint8))
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).astype(np.int64)
    return Texts(starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]].copy())
