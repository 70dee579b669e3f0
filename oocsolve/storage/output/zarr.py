"""Output to Zarr: version 3, or version 2 inside an existing group of that version.

The library makes the metadata, but chunks are written here. Its own writes carry on in other threads after an
error or Ctrl-C, and would bring back a temporary folder that had just been removed.
"""

from __future__ import annotations

import itertools
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.output.atomic import remove, replace_atomically, sync, temporary_beside
from oocsolve.storage.output.attributes import Attributes, Plain
from oocsolve.storage.output.draft import SPARSE_MEMBERS, ArraySpec, Draft, Sink, parents
from oocsolve.storage.output.permissions import pass_on, warn_of_losses

# Higher levels take several times as long, and save a few percent on floating-point data.
_LEVEL = 1
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


class ZarrDraft(Draft):
    """A draft of arrays for a Zarr store."""

    format = "Zarr"
    compressions = ("zstd", "gzip", "none")
    always_chunked = True

    def __init__(self, target: Path, key: str, *, bare: bool, overwrite: bool) -> None:
        super().__init__(target, key, bare=bare, overwrite=overwrite)
        self._folder = temporary_beside(target)
        self._new = self._folder / "new"
        self._version: Literal[2, 3] = 2 if os.path.exists(target / ".zgroup") else 3
        self._specs: dict[str, ArraySpec] = {}

    def check(self, key: str) -> None:
        if any(part in (*_METADATA, ".zmetadata") for part in key.split("/")):
            raise InputError(f"Zarr keeps the name {key} for its own use. Name another key.")
        kind = _kind(self.target)
        if kind == "other":
            raise InputError(
                f"{self.target} exists, but is not a Zarr store, so it is never replaced. "
                "Remove it, or name another output."
            )
        if kind == "array":
            if not self.bare:
                raise self._not_a_group("", key)
            self._check_replaceable("", one_array=True)
        elif kind == "group":
            for parent in parents(key):
                if _kind(self.target / parent) not in ("group", "absent") or (self.target / parent).is_symlink():
                    raise self._not_a_group(parent, key)
            if (kind := _kind(self.target / key)) != "absent":
                self._check_replaceable(key, one_array=kind == "array")

    def array(self, spec: ArraySpec) -> Sink:
        assert spec.chunks is not None
        chunks, folder, codec = spec.chunks, self._new / spec.key, _codec(spec.compression)
        self._specs[spec.key] = spec
        self._make_folder(folder)

        def put(corner: tuple[int, ...], block: Array) -> None:
            if spec.growing:
                self._specs[spec.key] = replace(spec, shape=(corner[0] + len(block),))
            for offset in itertools.product(*map(range, [0] * block.ndim, block.shape, chunks)):
                part = block[tuple(slice(at, at + size) for at, size in zip(offset, chunks, strict=True))]
                if part.shape != chunks:
                    part = np.pad(part, [(0, size - has) for size, has in zip(chunks, part.shape, strict=True)])
                raw = np.ascontiguousarray(part).reshape(-1).view("u1")
                index = [str((at + by) // size) for at, by, size in zip(corner, offset, chunks, strict=True)]
                # Chunk names use dots, because the default slashes would make a folder for every row of chunks.
                name = ".".join(["c", *index] if self._version == 3 else index)
                (folder / name).write_bytes(codec.encode(raw) if codec else raw.data)

        return put

    def group(self, key: str, attrs: dict[str, Plain]) -> None:
        self._make_folder(self._new / key)
        self._describe_group(self._new / key, attrs)

    def holds(self, key: str, values: Array, attrs: Attributes) -> bool | None:
        import zarr

        if _kind(self.target) != "group" or _kind(self.target / key) == "absent":
            return None
        try:
            array = zarr.open_array(self.target / key, mode="r")
            described = all(array.attrs.get(name) == value for name, value in attrs.items())
            return described and array.shape == values.shape and np.array_equal(np.asarray(array), values)
        except (ValueError, KeyError, RuntimeError, FileNotFoundError):  # It is not an array that can be read.
            return False

    def commit(self, keys: list[str], *, lone: bool) -> None:
        for key in keys:
            self.check(key)
        joining = _kind(self.target) == "group"
        for spec in self._specs.values():
            self._describe_array(spec, name_dimensions=joining)
        for group in {"", *itertools.chain(*map(parents, keys))}:
            self._describe_group(self._new / group, {})
        for folder, _, names in os.walk(self._new):
            for name in (*names, ""):
                sync(Path(folder, name))
        if joining:
            self._join(keys)
        else:
            self._move([(self._new / keys[0] if lone and self.bare else self._new, self.target)], {})

    def discard(self) -> None:
        remove(self._folder)

    def _make_folder(self, folder: Path) -> None:
        """Make a folder inside the draft's private folder, which is never published and keeps other users out."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        folder.mkdir(parents=True)

    def _join(self, keys: list[str]) -> None:
        """Move each array into the existing group, together with any parent groups that are missing there."""
        tops = {next((group for group in parents(key) if _kind(self.target / group) == "absent"), key) for key in keys}
        listings: dict[Path, Any] = {}
        for top in sorted(tops):
            for group in ("", *parents(top)):
                self._relist(group, top, listings)
        self._move([(self._new / top, self.target / top) for top in sorted(tops)], listings)

    def _relist(self, group: str, top: str, listings: dict[Path, Any]) -> None:
        """Bring a group's consolidated metadata up to date, since readers trust it over the folders."""
        path = self.target / group / ("zarr.json" if self._version == 3 else ".zmetadata")
        document = listings.get(path) or _read_json(path)
        holder = document.get("consolidated_metadata") if self._version == 3 else document
        if not holder or "metadata" not in holder:
            return
        entries, prefix = holder["metadata"], Path(top).relative_to(group).as_posix()
        for stale in [name for name in entries if f"{name}/".startswith(f"{prefix}/")]:
            del entries[stale]
        for name in _METADATA:
            for file in (self._new / top).rglob(name):
                node = file.parent if self._version == 3 else file
                entries[node.relative_to(self._new / group).as_posix()] = _read_json(file)
        listings[path] = document

    def _move(self, moves: list[tuple[Path, Path]], listings: dict[Path, Any]) -> None:
        """Move each (source, place) and write the consolidated metadata in `listings`.

        A folder cannot be renamed over another, so old folders are first moved aside, and are moved back on failure.
        """
        renames = []
        losses = {place: pass_on(place, source) for source, place in moves}
        for number, (source, place) in enumerate(moves):
            if os.path.lexists(place):
                renames.append((place, self._folder / f"old-{number}"))
            renames.append((source, place))
        begun = []
        try:
            for source, place in renames:
                begun.append((source, place))
                source.rename(place)
            for path, document in listings.items():
                with replace_atomically(path) as temporary:
                    temporary.write_text(json.dumps(document, indent=2))
        except BaseException:
            for source, place in reversed(begun):
                if not os.path.lexists(source):
                    place.rename(source)
            raise
        for place, lost in losses.items():
            sync(place.parent)
            warn_of_losses(place, lost)

    def _describe_array(self, spec: ArraySpec, *, name_dimensions: bool) -> None:
        import zarr
        from zarr.codecs import BytesCodec, GzipCodec, ZstdCodec

        attrs = _strict_json(spec.attrs)
        # xarray refuses a whole group if one array in it lacks the names of its dimensions.
        axes = ("row", "column") if len(spec.shape) <= 2 else ("row", *(f"axis_{n}" for n in range(1, len(spec.shape))))
        names = list(spec.dimensions or (f"{Path(spec.key).name}_{axis}" for axis in axes[: len(spec.shape)]))
        options: dict[str, Any]
        if self._version == 3:
            codecs = {"zstd": ZstdCodec(level=_LEVEL, checksum=True), "gzip": GzipCodec(level=_LEVEL)}
            options = {
                "compressors": codecs.get(spec.compression),
                "serializer": BytesCodec(endian="little"),
                "chunk_key_encoding": {"name": "default", "separator": "."},
                "dimension_names": names if name_dimensions or spec.dimensions else None,
            }
        else:
            # xarray would take a fill value of zero to mean that every zero is missing.
            options = {"compressors": _codec(spec.compression), "fill_value": None, "order": "C"}
            attrs["_ARRAY_DIMENSIONS"] = names
        files: dict[str, Any] = {}
        zarr.create_array(
            files,
            shape=spec.shape,
            dtype=spec.dtype,
            chunks=spec.chunks or "auto",
            filters=None,
            attributes=attrs,
            zarr_format=self._version,
            **options,
        )
        _write_files(self._new / spec.key, files)

    def _describe_group(self, folder: Path, attrs: dict[str, Plain]) -> None:
        import zarr

        files: dict[str, Any] = {}
        zarr.create_group(files, attributes=_strict_json(attrs), zarr_format=self._version)
        _write_files(folder, files)


def _kind(path: Path) -> Literal["absent", "array", "group", "other"]:
    """The kind of Zarr node at a path. A sparse matrix counts as an array, and an empty folder as absent."""
    if not path.is_dir():
        return "other" if os.path.lexists(path) else "absent"
    node = _read_json(path / "zarr.json").get("node_type")
    if node == "array" or "shape" in _read_json(path / ".zarray"):
        return "array"
    members = {child.name for child in path.iterdir()}
    if node == "group" or ".zgroup" in members:
        return "array" if members - {*_METADATA, ".zmetadata"} == SPARSE_MEMBERS else "group"
    return "other" if members else "absent"


def _codec(compression: str) -> Any:
    import numcodecs

    if compression == "zstd":
        # Without the checksum, a flipped bit changes a value in silence.
        return numcodecs.Zstd(level=_LEVEL, checksum=True)
    return numcodecs.GZip(level=_LEVEL) if compression == "gzip" else None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def _strict_json(attrs: dict[str, Plain]) -> dict[str, Any]:
    """The attributes with NaN and infinity, which JSON lacks, replaced by text that `float` reads back."""
    return {
        name: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in attrs.items()
    }


def _write_files(folder: Path, files: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content.to_bytes())
