"""The metadata of a Zarr array, in either version, reduced to what reading needs."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.arrays import codecs
from oocsolve.storage.arrays.base import Pair, as_pair, two_axes
from oocsolve.storage.arrays.chunked import InnerChunks
from oocsolve.storage.arrays.codecs import Codec
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.formats.zarr.extensions import check_array, named
from oocsolve.storage.formats.zarr.library import LibraryChunk
from oocsolve.storage.formats.zarr.values import BFLOAT16, as_bit_patterns, data_type, parse_fill, type_name

_DIRECT: dict[str, Codec] = {
    "blosc": codecs.BLOSC,
    "crc32c": codecs.CRC32C,
    "fletcher32": codecs.FLETCHER32,
    "gzip": codecs.GZIP,
    "lz4": codecs.LZ4,
    "zlib": codecs.GZIP,
    "zstd": codecs.ZSTD,
}


@dataclass(frozen=True)
class Sharding:
    """The arrangement of the chunks and of their index within a Zarr shard."""

    counts: Pair
    """The number of chunks in a shard, along each axis of the tiled form."""
    index_type: np.dtype[Any]
    index_codecs: tuple[Codec, ...]
    index_at_end: bool
    index_by_column: bool
    """Whether the shard holds the transpose, so that its index lists the chunks column by column."""


@dataclass(frozen=True)
class ArrayMetadata:
    """The parsed metadata of a Zarr array, in one form for versions 2 and 3."""

    tiling: Tiling
    """Its chunk is the unit of decoding. That is a chunk within a shard, if `sharding` is set."""
    dtype: np.dtype[Any]
    fill: Array
    codecs: tuple[Codec, ...]
    by_column: bool
    key_start: str
    separator: str
    metadata_name: str
    sharding: Sharding | None = None
    inner: InnerChunks | None = None
    """The chunks inside the unit of decoding, if that unit is a whole shard which the zarr library decodes."""
    is_bfloat16: bool = False
    """Whether the values are bfloat16, in which case `dtype` and `fill` describe their bit patterns."""

    @property
    def shape(self) -> Pair:
        return self.tiling.tiled_shape

    @property
    def chunk(self) -> Pair:
        return self.tiling.tiled_chunk

    def key(self, i: int, j: int) -> str:
        """The key of chunk or shard (i, j), relative to the key of the array."""
        return self.key_start + self.separator.join(map(str, self.tiling.key_index(i, j)))


def parse_array(document: dict[str, Any], version: int, name: str) -> ArrayMetadata:
    pipeline = [document.get(part) for part in ("codecs", "filters", "compressor")]
    if "pickle" in json.dumps(pipeline).lower():
        raise InputError(f"{name} is encoded with pickle, which could run any code. Write it again without pickle.")
    as_pair(tuple(document["shape"]), name)
    if type_name(document) == BFLOAT16:
        return replace(parse_array(as_bit_patterns(document), version, name), is_bfloat16=True)
    return _parse_v2(document, name) if version == 2 else _parse_v3(document, name)


def _parse_v2(document: dict[str, Any], name: str) -> ArrayMetadata:
    dtype, chunk = data_type(document), _chunk_shape(document["chunks"], document, name)
    steps = [*(document.get("filters") or ()), *filter(None, [document.get("compressor")])]
    found = _direct([(step["id"], step) for step in steps])
    by_column = found is not None and document.get("order") == "F"
    if found is None:
        one_chunk = {**document, "shape": document["chunks"], "dimension_separator": "."}
        found = (LibraryChunk(one_chunk, [step["id"] for step in steps], name).codec(),)
    return ArrayMetadata(
        Tiling(tuple(document["shape"]), chunk, fortran=by_column),
        dtype,
        parse_fill(document.get("fill_value"), dtype),
        found,
        by_column,
        "",
        document.get("dimension_separator") or ".",
        ".zarray",
    )


def _parse_v3(document: dict[str, Any], name: str) -> ArrayMetadata:
    check_array(document, name)
    (grid, grid_options), (encoding, key_options) = (
        named(document[part]) for part in ("chunk_grid", "chunk_key_encoding")
    )
    if grid != "regular" or encoding not in ("default", "v2") or document.get("storage_transformers"):
        raise InputError(f"{name} uses a Zarr extension for its chunks. Write it again with a regular grid.")
    lengths, sharding, counts = grid_options["chunk_shape"], None, None
    chunk = _chunk_shape(lengths, document, name)
    by_column, listed = _after_transposes(document["codecs"])
    if len(listed) == 1 and (shard := named(listed[0]))[0] == "sharding_indexed":
        options = shard[1]
        inner_lengths = options["chunk_shape"][:: -1 if by_column else 1]
        inner = _chunk_shape(inner_lengths, document, name)
        if any(outer % length for outer, length in zip(chunk, inner, strict=True)):
            raise InputError(f"{name} has shards of {chunk}, which chunks of {inner} do not divide.")
        index = _v3_pipeline(options["index_codecs"], np.dtype(np.uint64))
        if index is not None and set(index[1]) <= {codecs.CRC32C}:
            counts = tuple(outer // length for outer, length in zip(chunk, inner, strict=True))
            sharding = Sharding(two_axes(counts), *index, options.get("index_location", "end") == "end", by_column)
            turned, listed = _after_transposes(options["codecs"])
            chunk, lengths, by_column = inner, inner_lengths, by_column ^ turned
    dtype, inner_chunks = data_type(document), None
    pipeline = _v3_pipeline(listed, dtype)
    if pipeline is None:
        if len(chunk) > 2 and any(named(step)[0] == "sharding_indexed" for step in listed):
            raise InputError(
                f"{name} has {len(chunk)} dimensions, and shards that are compressed, transposed or nested, in which "
                "a missing chunk would go unnoticed. Write it again with plain shards."
            )
        library = _v3_library(document, lengths, listed, by_column, name)
        pipeline, inner_chunks, by_column = (dtype, (library.codec(),)), library.inner_chunks(), False
    separator = key_options.get("separator", "/" if encoding == "default" else ".")
    return ArrayMetadata(
        Tiling(tuple(document["shape"]), chunk, counts, by_column),
        pipeline[0],
        parse_fill(document.get("fill_value"), dtype),
        pipeline[1],
        by_column,
        f"c{separator}" if encoding == "default" else "",
        separator,
        "zarr.json",
        sharding,
        inner_chunks,
    )


def _after_transposes(listed: list[Any]) -> tuple[bool, list[Any]]:
    """Whether the leading codecs transpose a chunk, and the codecs that follow them."""
    transposed = False
    while listed and (step := named(listed[0]))[0] == "transpose" and step[1]["order"] in ([0], [0, 1], [1, 0]):
        transposed, listed = transposed ^ (step[1]["order"] == [1, 0]), listed[1:]
    return transposed, listed


def _v3_pipeline(listed: list[Any], dtype: np.dtype[Any]) -> tuple[np.dtype[Any], tuple[Codec, ...]] | None:
    """The stored type with its byte order, and the codecs applied to the bytes. None if the library is needed."""
    steps = [named(step) for step in listed]
    if not steps or steps[0][0] != "bytes" or (found := _direct(steps[1:])) is None:
        return None
    return dtype.newbyteorder(">" if steps[0][1].get("endian") == "big" else "<"), found


def _v3_library(
    document: dict[str, Any], lengths: list[int], listed: list[Any], transposed: bool, name: str
) -> LibraryChunk:
    """A decoder that uses the zarr library for the codecs in `listed`, which follow any leading transposes.

    Those transposes are undone here, because the library checks a shard's chunks against the untransposed shape.
    """
    lengths = lengths[::-1] if transposed else lengths
    one_chunk = {
        **{part: document[part] for part in ("zarr_format", "node_type", "fill_value")},
        "data_type": type_name(document),
        "shape": lengths,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": lengths}},
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
        "codecs": listed,
    }
    steps = [named(step)[0] for step in listed]
    return LibraryChunk(one_chunk, ["transpose", *steps] if transposed else steps, name, transposed=transposed)


def _direct(steps: list[tuple[str, dict[str, Any]]]) -> tuple[Codec, ...] | None:
    """The codecs for these (name, options) steps, or None if only the zarr library can undo them."""
    found: list[Codec] = []
    for name, options in steps:
        name = name.removeprefix("numcodecs.")
        if name == "shuffle" and options.get("elementsize", 0) > 0:
            found.append(codecs.shuffle(options["elementsize"]))
        elif name in _DIRECT and options.get("location", "end") == "end":
            found.append(_DIRECT[name])
        else:
            return None
    return tuple(found) if codecs.can_decode(found) else None


def _chunk_shape(lengths: list[Any], document: dict[str, Any], name: str) -> tuple[int, ...]:
    shape = document["shape"]
    if len(lengths) != len(shape) or not all(type(length) is int for length in (*lengths, *shape)):
        raise InputError(f"{name} declares chunks of {lengths} for the shape {shape}. Its metadata is damaged.")
    # zarr itself gives an empty array chunks of length 0.
    chunk = [length or int(not total) for length, total in zip(lengths, shape, strict=True)]
    if min(chunk) < 1:
        raise InputError(f"{name} declares chunks of {lengths}, which hold nothing. Its metadata is damaged.")
    return tuple(chunk)
