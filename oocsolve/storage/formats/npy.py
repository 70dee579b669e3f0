"""NumPy's .npy format."""

from __future__ import annotations

import io
import tokenize

from numpy.lib import format as npy_format

from oocsolve.errors import StorageError
from oocsolve.storage.arrays.base import StoredArray, as_pair
from oocsolve.storage.arrays.contiguous import ContiguousArray
from oocsolve.storage.arrays.flat import untiled
from oocsolve.storage.arrays.tiling import Tiling
from oocsolve.storage.formats.tree import Node, Tree
from oocsolve.storage.stores.blob import Blob


def open_root(tree: Tree, blob: Blob, head: bytes) -> Node:
    return NpyNode(tree, "", blob, head, ".npy")


class NpyNode(Node):
    """The array in a .npy file."""

    is_array = True

    def __init__(self, tree: Tree, key: str, blob: Blob, head: bytes, format: str) -> None:
        """`head` is the start of the blob. The header of an array of numbers takes about 128 bytes."""
        self.tree, self.key, self.format = tree, key, format
        stream = io.BytesIO(head)
        try:
            major, _ = npy_format.read_magic(stream)
            read_header = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
            self.shape, self._fortran, self.dtype = read_header(stream)
        except (ValueError, SyntaxError, tokenize.TokenError) as error:
            raise StorageError(
                f"{self.name} has a .npy header that is damaged, or is not that of an array of numbers."
            ) from error
        self.blob, self.offset = blob, stream.tell()

    def stored_array(self) -> StoredArray:
        shape = as_pair(self.shape, self.name)
        tiling = Tiling(self.shape, self.shape, fortran=self._fortran)
        if self._fortran and min(shape) > 1:
            return untiled(ContiguousArray(self.blob, self.offset, shape[::-1], self.dtype).transposed(), tiling)
        return untiled(ContiguousArray(self.blob, self.offset, shape, self.dtype), tiling)

    def stored_bytes(self) -> int | None:
        return self.blob.size - self.offset
