"""A zip archive as a store.

zipfile parses only the directory. Members are read at their byte offsets, so that threads can read at once.
"""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.stores.blob import Blob, BlobSlice, Fetched
from oocsolve.storage.stores.checksum import CheckedBlob, RunningCrc, mismatch
from oocsolve.storage.stores.store import Store, check_limit
from oocsolve.storage.stores.stream import BlobStream

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_ENCRYPTED = 1
# A compressed member is inflated this many bytes at a time.
_RUN = 64 * 1024
# The bytes that zlib allocates for its own state.
_INFLATER = 60 * 1024


class ZipStore(Store):
    """The members of a ZIP archive, as a store."""

    def __init__(self, blob: Blob) -> None:
        stream = BlobStream(blob)
        try:
            with zipfile.ZipFile(stream) as archive:
                # If a name occurs twice, the later member is used, as it is by zipfile.
                self.members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
        except zipfile.BadZipFile as error:
            stream.finish()
            raise StorageError(f"{blob.name} is a truncated or corrupt zip archive. Copy it again.") from error
        self.transport = blob.transport
        self.ranged = all(member.compress_type == zipfile.ZIP_STORED for member in self.members.values())
        self._blob = blob
        self._fetch_bytes = blob.transport.piece if blob.transport.remote else _RUN

    def open(self, key: str, counter: IOCounter, limit: int, *, whole: bool) -> Blob | None:
        member = self.members.get(key)
        if member is None:
            return None
        name = f"{key} in {self._blob.name}"
        check_limit(name, member.file_size, limit)
        if member.compress_type == zipfile.ZIP_STORED:
            return CheckedBlob(self.stored_bytes(key, counter), RunningCrc(member.file_size, member.CRC), insist=False)
        data, filled = np.empty(member.file_size, np.uint8), 0
        for run in self.runs(key, counter):
            data[filled : filled + len(run)] = np.frombuffer(run, np.uint8)
            filled += len(run)
        return Fetched(data, name)

    def is_compressed(self, key: str) -> bool:
        return self.members[key].compress_type != zipfile.ZIP_STORED

    def runs(self, key: str, counter: IOCounter) -> Iterator[bytes]:
        """Yield the inflated bytes of a compressed member in short runs, and then check its size and CRC."""
        member, stored = self.members[key], self.stored_bytes(key, counter)
        stream = zlib.decompressobj(-zlib.MAX_WBITS)
        fed = size = crc = 0
        while not stream.eof:
            feed: bytes | memoryview = stream.unconsumed_tail
            if not feed:
                feed = stored.read(fed, min(self._fetch_bytes, stored.size - fed), counter).data
                fed += len(feed)
            try:
                run = stream.decompress(feed, min(_RUN, member.file_size + 1))
            except zlib.error:
                break
            size, crc = size + len(run), zlib.crc32(run, crc)
            if size > member.file_size or not (run or feed):
                break
            yield run
        if not stream.eof or (size, crc) != (member.file_size, member.CRC):
            raise mismatch(stored.name)

    def children(self, prefix: str) -> list[str]:
        start = f"{prefix}/" if prefix else ""
        return sorted({key[len(start) :].partition("/")[0] for key in self.members if key.startswith(start)})

    def stamp(self, prefix: str, samples: Sequence[str]) -> str:
        return self._blob.stamp()

    def overhead(self, size: int) -> int:
        inflating = 0 if self.ranged else _INFLATER + 6 * min(size, self._fetch_bytes)
        return inflating + self.transport.overhead(size)

    def stored_bytes(self, key: str, counter: IOCounter) -> BlobSlice:
        """A member as it lies in the archive: not inflated, and not checked against its CRC."""
        member, name = self.members[key], f"{key} in {self._blob.name}"
        if member.flag_bits & _ENCRYPTED or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is encrypted, or compressed by other means than deflate. Unzip it first.")
        header = self._blob.read(member.header_offset, _LOCAL_HEADER.size, counter)
        magic, name_length, extra_length = _LOCAL_HEADER.unpack(header.tobytes())
        if magic != b"PK\x03\x04":
            raise StorageError(f"{name} is corrupt: it is not where the archive's directory says.")
        if member.compress_type == zipfile.ZIP_STORED and member.compress_size != member.file_size:
            raise StorageError(f"{name} is corrupt: the archive's directory gives it two different sizes.")
        start = member.header_offset + _LOCAL_HEADER.size + name_length + extra_length
        return BlobSlice(self._blob, start, member.compress_size, name)
