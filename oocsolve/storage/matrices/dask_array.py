"""A dask array, computed one block at a time."""

from __future__ import annotations

import hashlib
import math
import sys
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import dask
import dask.array
import numpy as np
from dask.local import get_sync
from dask.optimization import cull

from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import working_dtype
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.arrays.base import Pair, StoredArray, as_pair, assign, overlap, trailing_shape, two_axes
from oocsolve.storage.matrices.dense import StoredMatrix
from oocsolve.storage.matrices.provenance import Provenance, digest
from oocsolve.storage.stores.address import redact

# A graph does not say what its tasks allocate. This allows for a block, two inputs and a temporary.
_BLOCKS_ALIVE = 4
# Dask's own objects for ordering the tasks of a block, and those that it leaves to the garbage collector.
_GRAPH_BYTES = 96 * 1024
_GARBAGE_A_BLOCK = 4 * 1024
_MOST_GARBAGE = 4 << 20
# The ways in which versions of Dask say that a graph refers to a key that it does not hold.
_UNKNOWN_KEY = ("Missing dependency", "Found no accessible jobs")


class DaskMatrix(StoredMatrix):
    """A dask array, presented as a matrix. Its `array` always has two dimensions."""

    def __init__(self, array: Any, name: str = "the dask array") -> None:
        if any(math.isnan(length) for length in array.shape):
            raise InputError(f"The shape of {name} is unknown. Call its compute_chunk_sizes() first.")
        as_pair(array.shape, name)
        working = working_dtype(array.dtype, name)
        self._given = array
        if isinstance(array._meta, np.ma.MaskedArray):  # Masked cells are NaN for all users of `array`.
            array = dask.array.ma.filled(array.astype(working), np.nan)
        provenance = Provenance(name, is_vector=array.ndim == 1, trailing_shape=trailing_shape(array.shape))
        self.array = _flattened(array) if array.ndim > 2 else array[:, None] if array.ndim == 1 else array
        self._blocks = _DaskBlocks(self.array)
        super().__init__(self._blocks, provenance, "dask array")

    def transposed(self) -> DaskMatrix:
        return DaskMatrix(self.array.T, self.name)

    def fingerprint(self) -> str:
        """A hash of the blocks, made where they are.

        Dask's name for an array stays the same when a file behind it changes.
        """
        hashes = [dask.delayed(_hash_block)(block) for block in self.array.to_delayed().flat]
        with _computing():
            return digest(self.shape, dask.compute(*hashes, scheduler=self._blocks.client or "synchronous"))

    def __reduce__(self) -> tuple[Any, ...]:
        return DaskMatrix, (self._given, self.name)


class _DaskBlocks(StoredArray):
    """The blocks of a dask array, each computed when a read touches it."""

    def __init__(self, array: Any) -> None:
        self.shape, self.dtype = (int(array.shape[0]), int(array.shape[1])), array.dtype
        self.chunks = (int(max(1, *array.chunks[0])), int(max(1, *array.chunks[1])))
        self._array = array
        self._edges = [[0, *accumulate(map(int, lengths))] for lengths in array.chunks]
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(array) if distributed else []
        self.client = futures[0].client if futures else None
        """The client of the cluster that holds the blocks, if one does.

        Other blocks are computed in the calling thread, so that the pager decides what runs at once.
        """

    def read(self, out: Array, row: int, column: int, counter: IOCounter) -> None:
        for i, rows, block_rows in self._touched(0, row, out.shape[0]):
            for j, columns, block_columns in self._touched(1, column, out.shape[1]):
                assign(out[rows, columns], self._block(i, j, counter)[block_rows, block_columns])

    def workspace(self, height: int, width: int) -> int:
        assert self.chunks is not None
        touched = min(height, len(self._edges[0]) - 1) * min(width, len(self._edges[1]) - 1)
        graph = _GRAPH_BYTES + min(touched * _GARBAGE_A_BLOCK, _MOST_GARBAGE)
        return graph + _BLOCKS_ALIVE * math.prod(self.chunks) * max(8, self.dtype.itemsize)

    def band(self, axis: int, index: int) -> Pair:
        edges = self._edges[axis]
        block = min(bisect_right(edges, index), len(edges) - 1)
        return edges[block - 1], edges[block]

    def _touched(self, axis: int, start: int, length: int) -> list[tuple[int, slice, slice]]:
        edges = self._edges[axis]
        blocks = range(bisect_right(edges, start) - 1, bisect_right(edges, start + length - 1))
        return [(k, *overlap(start, length, edges[k], edges[k + 1])) for k in blocks if edges[k] < edges[k + 1]]

    def _block(self, i: int, j: int, counter: IOCounter) -> Array:
        with _computing():
            block = _checked(self._compute(i, j), self._array.chunks, self.dtype, (i, j))
        counter.read(block.nbytes)
        return block

    def _compute(self, i: int, j: int) -> Any:
        if self.client is not None:
            return self._array.blocks[i, j].compute(scheduler=self.client)
        graph, keys = self._tasks
        return get_sync(cull(graph, [keys[i][j]])[0], keys[i][j])

    @cached_property
    def _tasks(self) -> tuple[dict[Any, Any], list[list[Any]]]:
        """The optimised task graph and the keys of its blocks.

        They are cached because `compute` would optimise the whole graph again for every block.
        """
        (array,) = dask.optimize(self._array)
        return dict(array.__dask_graph__()), array.__dask_keys__()


def with_checked_blocks(array: Any) -> Any:
    """The two-dimensional array, with each block made a NumPy array and compared with what the array declares.

    Dask itself makes no such check, and slices a block of another shape as if it had the declared one.
    """
    check = partial(_checked, chunks=array.chunks, dtype=array.dtype)
    return array.map_blocks(check, meta=np.empty((0, 0), array.dtype))


def _checked(computed: Any, chunks: Any, dtype: np.dtype[Any], block_id: Pair) -> Array:
    """`block_id` has the name under which `map_blocks` passes the position of a block."""
    block, (i, j) = _plain(computed), block_id
    declared = (chunks[0][i], chunks[1][j])
    if block.shape != declared or block.dtype.kind not in ("biufc" if dtype.kind == "c" else "biuf"):
        raise StorageError(
            f"block ({i}, {j}) is {block.dtype} of shape {block.shape}, but the array declares "
            f"{dtype} of shape {declared}. Correct the dtype or chunks that it was built with."
        )
    return block


def _flattened(array: Any) -> Any:
    """The array with its trailing axes merged.

    Blocks are only ever joined, so each is computed once in a pass. Dask's own `reshape` may also split them.
    """
    later = tuple(range(2, array.ndim))
    joined, step = array.rechunk(dict.fromkeys(later, -1)), math.prod(array.shape[2:])
    chunks = (joined.chunks[0], tuple(length * step for length in joined.chunks[1]))
    return joined.map_blocks(_flatten_block, drop_axis=later, chunks=chunks, meta=np.empty((0, 0), array.dtype))


def _flatten_block(block: Any) -> Array:
    return _plain(block).reshape(two_axes(block.shape))


@contextmanager
def _computing() -> Iterator[None]:
    try:
        yield
    except (OocsolveError, MemoryError):
        raise
    except Exception as error:  # The graph runs the caller's own code.
        # `futures_of` overlooks a future that is an argument of a task, so such a graph is found only by its failure.
        uses_futures = isinstance(error, ValueError) and str(error).startswith(_UNKNOWN_KEY)
        advice = " If the array is built on futures of a cluster, call its persist() first." if uses_futures else ""
        raise StorageError(redact(f"Computing a block raised {type(error).__name__}: {error}{advice}")) from error


def _plain(block: Any) -> Array:
    if np.ma.is_masked(block):
        return np.where(np.ma.getmaskarray(block), np.nan, np.ma.getdata(block))
    return np.asarray(block.todense() if hasattr(block, "todense") else block)


def _hash_block(block: Any) -> str:
    values = np.ascontiguousarray(_plain(block))
    return hashlib.sha256(values.reshape(-1).view(np.uint8).data).hexdigest() + values.dtype.str
