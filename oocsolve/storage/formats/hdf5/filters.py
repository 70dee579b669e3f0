"""HDF5's filters: those that are undone here, and those that are left to the library."""

from __future__ import annotations

from typing import Any

from h5py import h5z

from oocsolve.errors import InputError, require
from oocsolve.storage.arrays import codecs
from oocsolve.storage.arrays.codecs import Codec, Transform

_BLOSC, _ZSTD = 32001, 32015
_DIRECT: dict[int, Codec] = {
    h5z.FILTER_DEFLATE: codecs.GZIP,
    h5z.FILTER_FLETCHER32: codecs.FLETCHER32,
    _BLOSC: codecs.BLOSC,
    _ZSTD: codecs.ZSTD,
}
# Blosc's seventh parameter names its compressor. The value 3 is Snappy, which numcodecs is built without.
_BLOSC_SNAPPY = (3,)
_NAMES = {
    1: "gzip", 2: "shuffle", 3: "fletcher32", 4: "szip", 5: "nbit", 6: "scaleoffset", 307: "bzip2",
    32000: "lzf", 32001: "blosc", 32004: "lz4", 32008: "bitshuffle", 32013: "zfp", 32015: "zstd",
    32017: "sz", 32024: "sz3", 32026: "blosc2",
}  # fmt: skip


def direct_codecs(plist: Any) -> tuple[Codec, ...] | None:
    """The dataset's filters as codecs, or None if only the library can undo them."""
    found: list[Codec] = []
    for number, _, values, _ in _pipeline(plist):
        if number == h5z.FILTER_SHUFFLE and values and values[0]:
            found.append(codecs.shuffle(values[0]))
        elif number in _DIRECT and not (number == _BLOSC and values[6:7] == _BLOSC_SNAPPY):
            found.append(_DIRECT[number])
        else:
            return None
    transforms = [codec for codec in found if isinstance(codec, Transform)]
    # Edge chunks that a writer left unfiltered are recognised by their size, which shuffling alone does not change.
    if transforms and not transforms[-1].compresses:
        return None
    return tuple(found) if codecs.can_decode(found) else None


def require_filters(plist: Any, name: str) -> tuple[str, ...]:
    """Check that HDF5 has all of a dataset's filters, loading hdf5plugin if needed, and return their names.

    HDF5's own error for a missing filter mentions only a plugin folder.
    """
    names = []
    for number, *_ in _pipeline(plist):
        names.append(_NAMES.get(number, f"filter {number}"))
        if not h5z.filter_avail(number):
            require("hdf5plugin", "filters", f"{name} is compressed with {names[-1]}, so reading it")
        if not h5z.filter_avail(number):
            raise InputError(
                f"{name} needs HDF5 {names[-1]}, which neither h5py nor hdf5plugin has. "
                "Put its plugin in a folder named by HDF5_PLUGIN_PATH."
            )
    return tuple(names)


def _pipeline(plist: Any) -> list[tuple[int, int, tuple[int, ...], bytes]]:
    return [plist.get_filter(place) for place in range(plist.get_nfilters())]
