"""The levels in an Arrow column, as text that does not depend on the type in which a file stores them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from oocsolve.errors import InputError
from oocsolve.regression.reading.rows import Keys, Texts
from oocsolve.storage.tables.arrow import as_numbers, is_text
from oocsolve.storage.tables.wording import quoted


def keys_of(column: Any, declared: Any, place: str) -> Keys:
    """The levels of a column, whose type in its table's schema is `declared`. An error begins with `place`."""
    try:
        if pa.types.is_dictionary(column.type) and len(column.dictionary) > len(column):
            column = column.dictionary_decode()  # Every batch carries the whole dictionary, which is not worth hashing.
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        texts = _as_text(coded.dictionary, is_number=pa.types.is_floating(declared))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError):
        raise InputError(
            f"{place} holds values of type {quoted(str(declared))}, which cannot be levels. Use text, numbers or dates."
        ) from None
    places = np.fmax(as_numbers(coded.indices, ""), -1).astype(np.int32)  # fmax turns NaN into −1.
    if texts.null_count or pa.types.is_floating(coded.dictionary.type):
        missing = coded.dictionary.is_null(nan_is_null=True)
        places[np.append(as_numbers(missing, "") > 0, True)[places]] = -1
    return Keys(_packed(texts), places)


def _as_text(levels: Any, *, is_number: bool) -> Any:
    """A whole number is written as an integer, since pandas turns integers into floats in any file that has a gap."""
    from pyarrow import compute

    texts = levels.cast(pa.string())
    if pa.types.is_floating(levels.type):
        integers = levels.cast(pa.int64(), safe=False)
        return compute.if_else(
            compute.equal(integers.cast(levels.type, safe=False), levels), integers.cast(pa.string()), texts
        )
    if is_number and is_text(levels.type):
        return compute.replace_substring_regex(texts, r"^(-?\d+)\.0$", r"\1")
    return texts


def _packed(texts: Any) -> Texts:
    if not len(texts):
        return Texts(np.zeros(1, np.int64), np.zeros(0, np.uint8))
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).astype(np.int64)
    return Texts(starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]].copy())
