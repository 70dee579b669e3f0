"""Decoders for the usual chunk codecs. They take no library's lock, and release the GIL while decompressing.

Each decoder checks that the chunk has exactly the expected size. numcodecs accepts a destination that is too long and
leaves its end unwritten, which would pass stale memory off as data.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from oocsolve.core.types import Array

_CHECKSUM_BYTES = 4
# zlib copies its unused input and allocates its output, so both are limited to this many bytes a call.
_INFLATE_RUN = 64 * 1024
# The bytes for zlib's window and tables, and for the first block of Python's output buffer.
_INFLATE_STATE = 60 * 1024
# Unshuffling passes over its destination once for each byte of a value, so it works on this many values at a time,
# which stay in cache.
_UNSHUFFLE_VALUES = 16 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# A skippable zstd frame holds no data. Its sixteen magic numbers are this one followed by any four bits.
_ZSTD_SKIPPABLE = 0x184D2A5
_BLOSC_HEADER = 16


@dataclass(frozen=True)
class Transform:
    """A codec that compresses or reorders bytes. `undo(data, out)` fills all of `out`, or raises."""

    name: str
    undo: Callable[[Array, Array], None]
    workspace: Callable[[int], int] = lambda size: 0
    compresses: bool = True


@dataclass(frozen=True)
class ChecksumCodec:
    """A codec that appends a checksum of four bytes. `name` is its identifier in numcodecs."""

    name: str

    def strip(self, data: Array) -> Array:
        """Verify the checksum, and return the data without it."""
        import numcodecs

        if data.size <= _CHECKSUM_BYTES:
            raise ValueError("it is too short to hold a checksum")
        numcodecs.get_codec({"id": self.name}).decode(data)
        return data[:-_CHECKSUM_BYTES]


Codec = Transform | ChecksumCodec


def can_decode(codecs: Sequence[Codec]) -> bool:
    """Whether `decode` can undo these codecs.

    It must know every intermediate size, so only checksums may follow a compressor.
    """
    transforms = [codec for codec in codecs if isinstance(codec, Transform)]
    return not any(codec.compresses for codec in transforms[:-1])


def decode(codecs: Sequence[Codec], data: Array, out: Array) -> None:
    """Undo codecs, listed in the order in which they were applied. Both arrays are vectors of bytes."""
    for place in reversed(range(len(codecs))):
        codec = codecs[place]
        if isinstance(codec, ChecksumCodec):
            data = codec.strip(data)
            continue
        checksums = sum(isinstance(earlier, ChecksumCodec) for earlier in codecs[:place])
        target = np.empty(out.size + checksums * _CHECKSUM_BYTES, np.uint8) if place else out
        codec.undo(data, target)
        data = target
    if data is not out:
        _check_size(data.size, out)
        out[:] = data


def decode_workspace(codecs: Sequence[Codec], size: int) -> int:
    """The bytes that `decode` allocates for a chunk of `size` bytes. Verifying a checksum may copy the data."""
    return sum(
        largest_encoding(size)
        if isinstance(codec, ChecksumCodec)
        else codec.workspace(size) + (size + _CHECKSUM_BYTES if place else 0)
        for place, codec in enumerate(codecs)
    )


def largest_encoding(size: int) -> int:
    """An upper bound on the compressed size of `size` bytes.

    The worst of the usual compressors is deflate with fixed codes, which may spend nine bits on a byte.
    """
    return size + size // 8 + 1024


@cache
def shuffle(itemsize: int) -> Transform:
    return Transform("shuffle", partial(_unshuffle, itemsize), compresses=False)


def _check_size(size: int, out: Array) -> None:
    if size != out.size:
        raise ValueError(f"it holds {size} bytes instead of {out.size}")


def _unshuffle(itemsize: int, data: Array, out: Array) -> None:
    _check_size(data.size, out)
    count = out.size // itemsize
    planes = data[: count * itemsize].reshape(itemsize, count)
    values = out[: count * itemsize].reshape(count, itemsize)
    for start in range(0, count, _UNSHUFFLE_VALUES):
        run = slice(start, start + _UNSHUFFLE_VALUES)
        for byte in range(itemsize):
            values[run, byte] = planes[byte, run]
    out[count * itemsize :] = data[count * itemsize :]


def _inflate(data: Array, out: Array) -> None:
    """Decompress zlib or gzip data to fill `out`.

    gzip allows several members end to end, with zeros between them. Other trailing bytes are ignored.
    """
    filled, fed = _inflate_member(data, 0, out, 0)
    while fed < data.size:
        run = data[fed : fed + _INFLATE_RUN].tobytes()
        if zeros := len(run) - len(run.lstrip(b"\0")):
            fed += zeros
        elif run.startswith(_GZIP_MAGIC):
            del run
            filled, fed = _inflate_member(data, fed, out, filled)
        else:
            break
    _check_size(filled, out)


def _inflate_member(data: Array, fed: int, out: Array, filled: int) -> tuple[int, int]:
    """Inflate the stream that starts at `data[fed]` to `out[filled:]`, and return where each of them ends."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Adding 32 accepts both zlib's header and gzip's.
    while not stream.eof:
        feed: bytes | memoryview = stream.unconsumed_tail
        if not feed:
            feed = data[fed : fed + _INFLATE_RUN].data
            fed += len(feed)
        run = stream.decompress(feed, min(_INFLATE_RUN, out.size - filled + 1))
        if not run and not feed and not stream.eof:
            raise ValueError("its compressed stream ends early")
        if filled + len(run) > out.size:
            raise ValueError(f"it holds more than {out.size} bytes")
        out[filled : filled + len(run)] = np.frombuffer(run, np.uint8)
        filled += len(run)
    return filled, fed - len(stream.unused_data)


def _unzstd(data: Array, out: Array) -> None:
    from numcodecs import zstd

    while int.from_bytes(data[:4].tobytes(), "little") >> 4 == _ZSTD_SKIPPABLE:
        data = data[8 + int.from_bytes(data[4:8].tobytes(), "little") :]
    header = data[:18].tobytes()
    if len(header) < 6 or header[:4] != _ZSTD_MAGIC:
        raise ValueError("it is not a zstd frame")
    flags = header[4]
    single_segment = flags >> 5 & 1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    length = (single_segment, 2, 4, 8)[flags >> 6]
    declared = int.from_bytes(header[start : start + length], "little") + (256 if length == 2 else 0)
    if length and declared > out.size:
        _check_size(declared, out)
    if length and declared == out.size:
        zstd.decompress(data, out)
        return
    # The size is unstated or spread over several frames, so a sentinel in the last byte shows whether `out` was
    # filled. The data may end in the sentinel by chance, but only a short stream leaves two different ones in place.
    for sentinel in (0xA5, 0x5A):
        out[-1] = sentinel
        zstd.decompress(data, out)
        if out[-1] != sentinel:
            return
    raise ValueError(f"it holds fewer than {out.size} bytes")


def _unblosc(data: Array, out: Array) -> None:
    from numcodecs import blosc

    # Blosc trusts the lengths in its header, and would read past the end of a truncated chunk.
    if data.size < _BLOSC_HEADER or int.from_bytes(data[12:16].tobytes(), "little") > data.size:
        raise ValueError("it is shorter than its header says")
    _check_size(int.from_bytes(data[4:8].tobytes(), "little"), out)
    blosc.decompress(data, out)


def _unlz4(data: Array, out: Array) -> None:
    from numcodecs import lz4

    _check_size(int.from_bytes(data[:4].tobytes(), "little"), out)
    lz4.decompress(data, out)


GZIP = Transform("gzip", _inflate, lambda size: _INFLATE_STATE + 5 * min(size, _INFLATE_RUN))
ZSTD = Transform("zstd", _unzstd)
BLOSC = Transform("blosc", _unblosc)
LZ4 = Transform("lz4", _unlz4)
FLETCHER32 = ChecksumCodec("fletcher32")
CRC32C = ChecksumCodec("crc32c")
