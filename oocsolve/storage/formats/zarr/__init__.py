"""Zarr v2 and v3. Metadata and the usual codecs are read here; the zarr library decodes the rest."""

from oocsolve.storage.formats.zarr.nodes import METADATA_NAMES, find_root, open_store

__all__ = ["METADATA_NAMES", "find_root", "open_store"]
