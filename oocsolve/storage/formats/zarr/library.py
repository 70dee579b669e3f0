"""Decoding by the zarr library, for unusual codecs.

It is shown one chunk at a time, as an array of its own. Fetching, counting, retrying and noticing what is
missing so stay the same for every codec.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.base import Array
from oocsolve.storage.grids.codecs import Transform

# The library holds the decoded chunk, a copy for each filter, and its own result.
_COPIES = 3
# Its parsed metadata, its event loop's tasks, and the tables of a decompressor such as bzip2's.
_FIXED = 256 * 1024
_FIXED_FOR = {"bz2": 4 << 20, "lzma": 10 << 20}


def library_codec(document: dict[str, Any], dtype: np.dtype[Any], steps: list[str], name: str) -> Transform:
    """`document` describes an array that is exactly one chunk."""
    import zarr
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    version = document["zarr_format"]
    metadata = {"zarr.json" if version == 3 else ".zarray": Buffer.from_bytes(json.dumps(document).encode())}
    key = ".".join("0" * len(document["shape"]))

    def array(chunks: dict[str, Any]) -> Any:
        return zarr.open_array(MemoryStore({**metadata, **chunks}, read_only=True), mode="r", zarr_format=version)

    def undo(data: Array, out: Array) -> None:
        if not data.size:  # The library takes an empty shard for one that is missing.
            raise ValueError("it is empty")
        values = array({key: Buffer.from_array_like(data)})[...]
        out.view(dtype).reshape(values.shape)[...] = values

    steps = [step.removeprefix("numcodecs.") for step in steps if step != "bytes"]
    try:
        array({})
    except Exception as error:  # An unknown codec is a KeyError, a ValueError or a plugin's own.
        raise InputError(
            f"{name} is encoded with {', '.join(steps)}, which zarr cannot decode here ({error}). "
            "Install the package that provides the codec."
        ) from error
    fixed = _FIXED + sum(_FIXED_FOR.get(step, 0) for step in steps)
    return Transform(", ".join(steps), undo, lambda size: fixed + (_COPIES + len(steps)) * size)
