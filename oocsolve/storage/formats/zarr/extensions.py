"""Refusing Zarr v3 metadata with unknown extensions, which may change what the stored bytes mean."""

from __future__ import annotations

from typing import Any

from oocsolve.errors import InputError

_ARRAY_FIELDS = {
    "zarr_format", "node_type", "shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs",
    "attributes", "storage_transformers", "dimension_names",
}  # fmt: skip
_GROUP_FIELDS = {"zarr_format", "node_type", "attributes", "consolidated_metadata"}
# The known options of the extensions that determine where a value lies. A compressor's options matter only to the
# writer, so they are not checked.
_OPTIONS = {
    "regular": {"chunk_shape"},
    "default": {"separator"},
    "v2": {"separator"},
    "bytes": {"endian"},
    "transpose": {"order"},
    "sharding_indexed": {"chunk_shape", "codecs", "index_codecs", "index_location"},
}
_CHOICES = {"endian": ("little", "big", None), "index_location": ("start", "end")}


def named(extension: Any) -> tuple[str, dict[str, Any]]:
    """The name and the options of an extension, which may be written as its name alone."""
    return (extension, {}) if isinstance(extension, str) else (extension["name"], extension.get("configuration") or {})


def check_array(document: dict[str, Any], name: str) -> None:
    """Refuse unknown fields and options. The specification exempts those that say `"must_understand": false`."""
    if document["zarr_format"] != 3:
        raise InputError(f"{name} declares Zarr format {document['zarr_format']!r}. Write it again in format 2 or 3.")
    for field, value in document.items():
        if field not in _ARRAY_FIELDS and value is not None and _must_understand(value) is not False:
            raise _unknown(name, f"the field {field!r}")
    for extension in (document["chunk_grid"], document["chunk_key_encoding"], *document["codecs"]):
        _check_options(extension, name)


def check_group(document: dict[str, Any], name: str) -> None:
    """Refuse a group only for an unknown field that says `"must_understand": true`.

    Other fields can be ignored, because each array has complete metadata of its own.
    """
    for field, value in document.items():
        if field not in _GROUP_FIELDS and _must_understand(value) is True:
            raise _unknown(name, f"the field {field!r}")


def _check_options(extension: Any, name: str) -> None:
    kind, options = named(extension)
    if kind not in _OPTIONS:
        return
    for option, value in options.items():
        unknown = option not in _OPTIONS[kind] and _must_understand(value) is not False
        if unknown or value not in _CHOICES.get(option, (value,)):
            raise _unknown(name, f"the option {option} = {value!r} of {kind!r}")
    for codec in (*options.get("codecs", ()), *options.get("index_codecs", ())):
        _check_options(codec, name)


def _must_understand(value: Any) -> Any:
    return value.get("must_understand") if isinstance(value, dict) else None


def _unknown(name: str, what: str) -> InputError:
    return InputError(
        f"{name} uses a Zarr extension that a reader must understand, and oocsolve does not: {what}. "
        "Write it again without that extension."
    )
