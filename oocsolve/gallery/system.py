"""A test problem: its true x, its rows block by block, and methods that build it in memory or in a file."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.gallery.matrices import Recipe, Rows, Stream
from oocsolve.storage.output import Attributes, DenseWriter, Destination, check_room

T = TypeVar("T")

# Four threads generate rows about as fast as a disk can write them, and each holds only a few blocks.
_MOST_THREADS = 4


@dataclass(frozen=True)
class Problem:
    """A test system A x = b with a known solution. `gallery.problem` builds one."""

    name: str
    recipe: Recipe
    _rows: Rows = field(repr=False, compare=False)
    noise: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.recipe.rows, self.recipe.columns

    @property
    def sparse(self) -> bool:
        return self.recipe.per_row is not None

    @property
    def nbytes(self) -> int:
        """The size of A, uncompressed."""
        n_rows, n_cols = self.shape
        per_row = self.recipe.per_row
        return 8 * n_rows * n_cols if per_row is None else 12 * n_rows * per_row + 8 * (n_rows + 1)

    @cached_property
    def x(self) -> Array:
        """The solution of smallest norm, before noise is added to b.

        Where A may have a null space this is Aᵀy for a random y, which takes one sweep through the rows.
        """
        n_rows, n_cols = self.shape
        if n_rows >= n_cols and self._rows.independent_columns:
            return self.recipe.random(Stream.SOLUTION).standard_normal(n_cols)

        def combination(start: int, block: Any) -> Array:
            return _product(block.T, self.recipe.random(Stream.SOLUTION, start).standard_normal(block.shape[0]))

        x = np.zeros(n_cols)
        for part in self._each_block(combination):
            x += part
        x /= np.sqrt(np.mean(x**2))
        return x

    def blocks(self) -> Generator[tuple[int, Any, Array], None, None]:
        """Yield (start, rows of A, rows of b) in order, a few megabytes at a time. The rows are CSR if `sparse`."""
        x = self.x

        def with_b(start: int, block: Any) -> tuple[int, Any, Array]:
            b = _product(block, x)
            if self.noise:
                error = self.recipe.random(Stream.NOISE, start).standard_normal(len(b))
                b += error * (self.noise * np.sqrt(np.sum(b**2) / np.sum(error**2)))
            return start, block, b

        return self._each_block(with_b)

    def arrays(self) -> tuple[Any, Array]:
        """A and b in memory."""
        if self.sparse:
            from scipy.sparse import vstack

            _, blocks, parts = zip(*self.blocks(), strict=True)
            return vstack(blocks, format="csr"), np.concatenate(parts)
        matrix, b = np.empty(self.shape), np.empty(self.shape[0])
        for start, block, part in self.blocks():
            matrix[start : start + len(part)], b[start : start + len(part)] = block, part
        return matrix, b

    def write(
        self,
        address: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        chunks: Sequence[int] | None = None,
        compression: str | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        """Write `A`, `b` and `x` to one HDF5 file or Zarr group, all or none.

        `chunks` is for a dense A. `progress` is called with the fraction done.
        """
        destination = Destination.parse(address, default_key="A", overwrite=overwrite)
        if destination.suffix == ".npy" or not destination.bare:
            raise InputError(
                f"A problem is three arrays, A, b and x, so {destination} cannot hold it. "
                "Name a file that ends in .h5 or .zarr, with no key."
            )
        if self.sparse and chunks is not None:
            raise InputError(f"{self.name} is stored as CSR, which has no chunks of rows and columns to choose.")
        n_rows, n_cols = self.shape
        check_room(destination.path, self.nbytes + 8 * (n_rows + n_cols))
        recipe = self.recipe
        attrs: Attributes = {
            "problem": self.name,
            "seed": recipe.seed,
            "noise": self.noise,
            "condition": recipe.condition,
            "per_row": recipe.per_row,
        }
        with destination.writing() as out:
            matrix = (
                out.sparse(self.shape, float, "A", attrs, compression)
                if self.sparse
                else out.dense(self.shape, float, "A", attrs, chunks, compression)
            )
            b = out.dense((n_rows,), float, "b", compression=compression)
            out.dense((n_cols,), float, "x", compression=compression).write(0, self.x)
            with closing(self.blocks()) as blocks:
                for start, block, part in blocks:
                    if isinstance(matrix, DenseWriter):
                        matrix.write(start, block)
                    else:
                        matrix.append(block)
                    b.write(start, part)
                    if progress:
                        progress((start + len(part)) / n_rows)

    def _each_block(self, use: Callable[[int, Any], T]) -> Generator[T, None, None]:
        """Yield `use(start, block)` for each block of rows, in order. Threads generate the blocks ahead of time."""
        recipe, threads = self.recipe, min(os.cpu_count() or 1, _MOST_THREADS)

        def task(start: int) -> T:
            rows = np.arange(start, min(start + recipe.block_rows, recipe.rows))
            return use(start, self._rows.make(rows, recipe.random(Stream.ROWS, start)))

        ahead: deque[Future[T]] = deque()
        with ThreadPoolExecutor(threads, thread_name_prefix="oocsolve-gallery") as pool:
            for start in range(0, recipe.rows, recipe.block_rows):
                ahead.append(pool.submit(task, start))
                if len(ahead) > threads:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()


def _product(block: Any, vector: Array) -> Array:
    """Return block @ vector without the BLAS, whose threads would compete with ours and make the rounding vary."""
    product: Array = np.einsum("ij,j", block, vector) if isinstance(block, np.ndarray) else block @ vector
    return product
