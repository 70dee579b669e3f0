"""The metadata of a Zarr array, in either version, reduced to what reading needs."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.base import Array
from oocsolve.storage.formats.zarr.library import library_codec
from oocsolve.storage.grids import codecs
from oocsolve.storage.grids.base import Pair, as_pair
from oocsolve.storage.grids.codecs import Codec

_V3_NUMBERS = {"bool", "float16", "float32", "float64", "complex64", "complex128"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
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
    counts: Pair
    """The chunks in a shard."""
    index_type: np.dtype[Any]
    index_codecs: tuple[Codec, ...]
    index_at_end: bool


@dataclass(frozen=True)
class ArraySpec:
    shape: Pair
    ndim: int
    chunk: Pair
    """The unit of decoding: an inner chunk, where there are shards."""
    dtype: np.dtype[Any]
    fill: Array
    codecs: tuple[Codec, ...]
    by_column: bool
    key_start: str
    separator: str
    metadata_name: str
    sharding: Sharding | None = None

    def key(self, i: int, j: int) -> str:
        """The key of a chunk or shard, below that of the array."""
        return f"{self.key_start}{i}{self.separator}{j}" if self.ndim == 2 else f"{self.key_start}{i}"


def data_type(document: dict[str, Any]) -> np.dtype[Any]:
    """A type that is not a number's is only named, in a refusal, so it need not be exact."""
    name = document.get("data_type", document.get("dtype"))
    if "data_type" not in document and isinstance(name, str):
        return np.dtype(name)
    if isinstance(name, str) and name in _V3_NUMBERS:
        return np.dtype(name)
    return np.dtype("U" if any(word in str(name) for word in ("string", "utf")) else object)


def parse_fill(value: Any, dtype: np.dtype[Any]) -> Array:
    def number(part: Any, size: int) -> Any:
        if isinstance(part, str) and part.startswith("0x"):
            return np.frombuffer(int(part, 16).to_bytes(size, "big"), f">f{size}")[0]
        return float(part) if isinstance(part, str) else part or 0

    if isinstance(value, list):
        return np.array(complex(*(number(part, dtype.itemsize // 2) for part in value)), dtype)
    return np.array(number(value, dtype.itemsize), dtype)


def parse_array(document: dict[str, Any], version: int, name: str) -> ArraySpec:
    pipeline = [document.get(part) for part in ("codecs", "filters", "compressor")]
    if "pickle" in json.dumps(pipeline).lower():
        raise InputError(f"{name} is encoded with pickle, which could run any code. Write it again without.")
    return _parse_v2(document, name) if version == 2 else _parse_v3(document, name)


def _parse_v2(document: dict[str, Any], name: str) -> ArraySpec:
    dtype, chunk = data_type(document), _chunk_pair(document["chunks"], document, name)
    steps = [*(document.get("filters") or ()), *filter(None, [document.get("compressor")])]
    found = _direct([(step["id"], step) for step in steps])
    by_column = found is not None and document.get("order") == "F"
    if found is None:
        alone = {**document, "shape": document["chunks"], "dimension_separator": "."}
        found = (library_codec(alone, dtype, [step["id"] for step in steps], name),)
    return ArraySpec(
        as_pair(tuple(document["shape"]), name),
        len(document["shape"]),
        chunk,
        dtype,
        parse_fill(document.get("fill_value"), dtype),
        found,
        by_column,
        "",
        document.get("dimension_separator") or ".",
        ".zarray",
    )


def _parse_v3(document: dict[str, Any], name: str) -> ArraySpec:
    (grid, grid_options), (encoding, key_options) = (
        _named(document[part]) for part in ("chunk_grid", "chunk_key_encoding")
    )
    if grid != "regular" or encoding not in ("default", "v2") or document.get("storage_transformers"):
        raise InputError(f"{name} uses a Zarr extension for its chunks. Write it again with a regular grid.")
    lengths, listed = grid_options["chunk_shape"], document["codecs"]
    chunk, sharding = _chunk_pair(lengths, document, name), None
    first, options = _named(listed[0])
    if first == "sharding_indexed" and len(listed) == 1:
        inner = _chunk_pair(options["chunk_shape"], document, name)
        if any(outer % length for outer, length in zip(chunk, inner, strict=True)):
            raise InputError(f"{name} has shards of {chunk}, which chunks of {inner} do not divide.")
        index = _v3_pipeline(options["index_codecs"], np.dtype(np.uint64))
        if index is not None and not index[2] and set(index[1]) <= {codecs.CRC32C}:
            counts = (chunk[0] // inner[0], chunk[1] // inner[1])
            sharding = Sharding(counts, index[0], index[1], options.get("index_location", "end") == "end")
            chunk, lengths, listed = inner, options["chunk_shape"], options["codecs"]
    dtype = data_type(document)
    pipeline = _v3_pipeline(listed, dtype)
    if pipeline is None:
        alone = {
            **{part: document[part] for part in ("zarr_format", "node_type", "data_type", "fill_value")},
            "shape": lengths,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": lengths}},
            "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
            "codecs": listed,
        }
        pipeline = dtype, (library_codec(alone, dtype, [_named(step)[0] for step in listed], name),), False
    separator = key_options.get("separator", "/" if encoding == "default" else ".")
    return ArraySpec(
        as_pair(tuple(document["shape"]), name),
        len(document["shape"]),
        chunk,
        pipeline[0],
        parse_fill(document.get("fill_value"), dtype),
        pipeline[1],
        pipeline[2],
        f"c{separator}" if encoding == "default" else "",
        separator,
        "zarr.json",
        sharding,
    )


def _v3_pipeline(listed: list[Any], dtype: np.dtype[Any]) -> tuple[np.dtype[Any], tuple[Codec, ...], bool] | None:
    """The stored type, the codecs of the bytes, and whether they lie by column. None if it is unusual."""
    steps, by_column = [_named(step) for step in listed], False
    while steps and steps[0][0] == "transpose" and steps[0][1]["order"] in ([0], [0, 1], [1, 0]):
        by_column ^= steps.pop(0)[1]["order"] == [1, 0]
    if not steps or steps[0][0] != "bytes" or (found := _direct(steps[1:])) is None:
        return None
    return dtype.newbyteorder(">" if steps[0][1].get("endian") == "big" else "<"), found, by_column


def _direct(steps: list[tuple[str, dict[str, Any]]]) -> tuple[Codec, ...] | None:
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


def _named(extension: Any) -> tuple[str, dict[str, Any]]:
    return (extension, {}) if isinstance(extension, str) else (extension["name"], extension.get("configuration") or {})


def _chunk_pair(lengths: list[Any], document: dict[str, Any], name: str) -> Pair:
    shape = document["shape"]
    if len(lengths) != len(shape) or not all(type(length) is int for length in (*lengths, *shape)):
        raise InputError(f"{name} declares chunks of {lengths} for the shape {shape}. Its metadata is damaged.")
    # zarr itself gives an empty array chunks of length 0.
    chunk = [length or int(not total) for length, total in zip(lengths, shape, strict=True)]
    if min(chunk) < 1:
        raise InputError(f"{name} declares chunks of {lengths}, which hold nothing. Its metadata is damaged.")
    return chunk[0], chunk[1] if len(chunk) == 2 else 1
