"""The levels in an Arrow column, as text that does not depend on the type in which a file stores them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.errors import InputError
from oocsolve.regression.reading.rows import Keys, Texts
from oocsolve.storage.tables.arrow import as_numbers, is_text, is_time, text_array, undictionaried
from oocsolve.storage.tables.wording import quoted

# Arrow writes a truth value in lower case, pandas with a capital, and R and spreadsheets in capitals.
_TRUTHS = text_array(["True", "TRUE", "False", "FALSE"]), text_array(["true", "true", "false", "false"])
# These replacements leave a time without a T, trailing zeros or midnight, so that its unit does not show.
_TIME_SPELLINGS = (
    (r"(\d)T(\d)", r"\1 \2"),
    (r"(\.\d*?)0+(\D|$)", r"\1\2"),
    (r"\.(\D|$)", r"\1"),
    (r"( \d\d:\d\d)([Z+-]|$)", r"\1:00\2"),
    (r"\+00(:?00)?$", "Z"),
    (r" 00:00:00$", ""),
)


def keys_of(column: Any, declared: Any, place: str) -> Keys:
    """The levels of a column, whose type in its table's schema is `declared`. An error begins with `place`."""
    try:
        if pa.types.is_dictionary(column.type) and len(column.dictionary) > len(column):
            column = column.dictionary_decode()  # Every batch carries the whole dictionary, which is not worth hashing.
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        texts = _as_text(coded.dictionary, undictionaried(declared))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise InputError(
            f"{place} holds values of type {quoted(str(declared))}, which cannot be levels. Use text, numbers or dates."
        ) from None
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

    texts = levels.cast(pa.string())
    if pa.types.is_floating(levels.type):
        integers = levels.cast(pa.int64(), safe=False)
        return compute.if_else(
            compute.equal(integers.cast(levels.type, safe=False), levels), integers.cast(pa.string()), texts
        )
    if is_time(declared):
        for pattern, replacement in _TIME_SPELLINGS:
            texts = compute.replace_substring_regex(texts, pattern, replacement)
    elif is_text(levels.type):
        if pa.types.is_floating(declared):
            texts = compute.replace_substring_regex(texts, r"^(-?\d+)\.0$", r"\1")
        if (truths := compute.index_in(texts, _TRUTHS[0])).null_count < len(texts):
            texts = compute.coalesce(_TRUTHS[1].take(truths), texts)
    return texts


def _packed(texts: Any) -> Texts:
    if not len(texts):
        return Texts(np.zeros(1, np.int64), np.zeros(0, np.uint8))
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).astype(np.int64)
    return Texts(starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]].copy())
