"""Decoding chunks with the zarr library, for unusual codecs.

The library is given one chunk at a time, as an array of its own. Fetching, counting, retrying and detecting missing
chunks therefore work the same way for every codec.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays.base import Pair, covering, two_axes
from oocsolve.storage.arrays.chunked import InnerChunks
from oocsolve.storage.arrays.codecs import Transform
from oocsolve.storage.formats.zarr.extensions import named
from oocsolve.storage.formats.zarr.values import data_type, parse_fill

# The library holds the decoded chunk, a copy for each filter, and its own result.
_COPIES = 3
# The bytes for the library's parsed metadata, its event loop's tasks, and a decompressor's tables.
_FIXED = 256 * 1024
_FIXED_FOR = {"bz2": 4 << 20, "lzma": 10 << 20}


class LibraryChunk:
    """A decoder that uses the zarr library for a chunk whose codecs cannot be undone directly."""

    def __init__(self, document: dict[str, Any], steps: list[str], name: str, *, transposed: bool = False) -> None:
        """`document` describes an array that is exactly one chunk, or with `transposed` the transpose of one."""
        self._document, self._transposed, self._dtype = document, transposed, data_type(document)
        self._steps = [step.removeprefix("numcodecs.") for step in steps if step != "bytes"]
        try:
            _one_chunk_array(document, None)
        except Exception as error:  # An unknown codec raises KeyError, ValueError or a plugin's own exception.
            absent = isinstance(error, KeyError | ImportError) or "UnknownCodec" in type(error).__name__
            advice = "Install the package that provides the codec" if absent else "Write it again with other codecs"
            raise InputError(
                f"{name} is encoded with {', '.join(self._steps)}, which zarr cannot decode here ({error}). {advice}."
            ) from error

    def codec(self) -> Transform:
        fixed = _FIXED + sum(_FIXED_FOR.get(step, 0) for step in self._steps)
        return Transform(", ".join(self._steps), self._undo, lambda size: fixed + (_COPIES + len(self._steps)) * size)

    def inner_chunks(self) -> InnerChunks | None:
        """The innermost chunks if this chunk is a shard, or None. The library silently fills in missing ones."""
        lengths, listed, turned, plain = None, self._document.get("codecs", ()), self._transposed, True
        while listed:
            (kind, options), listed = named(listed[0]), listed[1:]
            if kind == "sharding_indexed":
                lengths, listed = options["chunk_shape"][:: -1 if turned else 1], options["codecs"]
            elif kind == "transpose":
                turned ^= list(options["order"]) == [1, 0]
            elif any(named(later)[0] == "sharding_indexed" for later in listed):
                plain = False
        if lengths is None:
            return None
        shape = two_axes(lengths)
        return InnerChunks(shape, lambda *read: self._absent(shape, plain, *read))

    def _undo(self, data: Array, out: Array) -> None:
        if not data.size:  # The library takes an empty shard for one that is missing.
            raise ValueError("it is empty")
        values = self._decode(self._document, data)
        out.view(self._dtype).reshape(values.shape)[...] = values

    def _decode(self, document: dict[str, Any], data: Array) -> Array:
        values: Array = _one_chunk_array(document, data)[...]
        return values.T if self._transposed else values

    def _absent(self, shape: Pair, plain: bool, data: Array, values: Array, rows: slice, columns: slice) -> list[Pair]:
        """The inner chunks in these rows and columns that are not stored.

        An inner chunk is absent if its values change when the shard is decoded with another fill value. `plain` says
        that no filter is applied outside a shard, so that only a chunk that equals the fill value can be absent.
        """
        fill = parse_fill(self._document["fill_value"], self._dtype)
        down, across = shape
        blocks = {
            (i, j): np.s_[i * down : (i + 1) * down, j * across : (j + 1) * across]
            for i in covering(rows.start, rows.stop - rows.start, down)
            for j in covering(columns.start, columns.stop - columns.start, across)
            if not plain or _same(values[i * down, j * across], fill)
        }
        suspects = [place for place, block in blocks.items() if not plain or _same(values[block], fill)]
        if not suspects:
            return []
        other: Any = int(fill == 0)
        other = {"b": bool(other), "c": [other, 0]}.get(self._dtype.kind, other)
        again = self._decode({**self._document, "fill_value": other}, data).reshape(values.shape)
        return [place for place in suspects if not _same(values[blocks[place]], again[blocks[place]])]


def _same(first: Array, second: Array) -> bool:
    return bool(np.all((first == second) | (np.isnan(first) & np.isnan(second))))


def _one_chunk_array(document: dict[str, Any], data: Array | None) -> Any:
    import zarr
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    version = document["zarr_format"]
    contents: dict[str, Any] = {
        "zarr.json" if version == 3 else ".zarray": Buffer.from_bytes(json.dumps(document).encode())
    }
    if data is not None:
        contents[".".join("0" * len(document["shape"]))] = Buffer.from_array_like(data)
    return zarr.open_array(MemoryStore(contents, read_only=True), mode="r", zarr_format=version)
