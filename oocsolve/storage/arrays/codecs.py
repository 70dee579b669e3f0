"""The usual chunk codecs, undone without a library's lock and, where they compress, without the GIL.

Each is held to the exact size that the chunk must have. numcodecs accepts a destination that is too long
and leaves its end as it was, which would pass stale memory off as data.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from oocsolve.core.types import Array

_CHECKSUM_BYTES = 4
# zlib copies the input it has not used and returns new bytes, so both go through in short runs.
_INFLATE_RUN = 64 * 1024
# zlib's window and tables, and the first block of Python's output buffer.
_INFLATE_STATE = 60 * 1024
# Unshuffling strides through its destination once for each byte of a value, so that must stay in cache.
_UNSHUFFLE_VALUES = 16 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# A frame that holds no data has one of sixteen magic numbers, which differ in their lowest four bits.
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
    """A codec that appends a checksum of four bytes. It has the name that numcodecs gives it."""

    name: str

    def strip(self, data: Array) -> Array:
        import numcodecs

        if data.size <= _CHECKSUM_BYTES:
            raise ValueError("it is too short to hold a checksum")
        numcodecs.get_codec({"id": self.name}).decode(data)
        return data[:-_CHECKSUM_BYTES]


Codec = Transform | ChecksumCodec


def can_decode(codecs: Sequence[Codec]) -> bool:
    """Whether every intermediate size is known: only checksums may follow a compressor."""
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
    """What `decode` allocates for a chunk of this many bytes. A checksum may copy what it checks."""
    return sum(
        largest_encoding(size)
        if isinstance(codec, ChecksumCodec)
        else codec.workspace(size) + (size + _CHECKSUM_BYTES if place else 0)
        for place, codec in enumerate(codecs)
    )


def largest_encoding(size: int) -> int:
    """Deflate with fixed codes, the worst of the usual compressors, spends nine bits on a byte."""
    return size + size // 8 + 1024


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
    """gzip allows several members end to end, with zeros between them. Other trailing bytes are ignored."""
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
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Either header: zlib's or gzip's.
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
    # The size is unstated or spread over several frames. A sentinel at the end shows whether it was
    # reached: a stream that is too short leaves both of two different ones in place.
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
