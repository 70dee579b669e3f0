"""Several matrices, stacked by rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.errors import InputError
from oocsolve.storage.matrices.provenance import Reopener
from oocsolve.storage.stack.dense import DenseStack
from oocsolve.storage.stack.pool import PartOpener, Pool, StackPart
from oocsolve.storage.stack.sparse import SparseStack

__all__ = ["DenseStack", "SparseStack", "open_stack"]


def open_stack(sources: Sequence[Any], open_options: OpenOptions, opener: PartOpener, reopen: Reopener) -> Matrix:
    """Open the sources as one matrix. `opener` opens one part, and `reopen` opens the stack in another process."""
    pool = Pool(open_options, opener, reopen)
    try:
        parts: list[StackPart] = []
        for source in sources:
            parts.append(pool.add(source))
            _check_alike(parts[0], parts[-1])
        return (DenseStack if parts[0].layout.nonzeros is None else SparseStack)(parts, pool)
    except BaseException:
        pool.close()
        raise


def _check_alike(first: StackPart, part: StackPart) -> None:
    if part.shape[1] != first.shape[1]:
        why = f"it has {part.shape[1]} columns, not {first.shape[1]}"
    elif part.trailing_shape and first.trailing_shape and part.trailing_shape != first.trailing_shape:
        why = f"its trailing axes have the shape {part.trailing_shape}, not {first.trailing_shape}"
    elif (part.layout.nonzeros is None) != (first.layout.nonzeros is None):
        why = "one is dense and the other sparse"
    elif part.column_names and first.column_names and part.column_names != first.column_names:
        ours, theirs = next(
            pair for pair in zip(part.column_names, first.column_names, strict=True) if pair[0] != pair[1]
        )
        why = f"it has the column {ours!r} in the place of {theirs!r}"
    else:
        return
    raise InputError(f"{part.name} cannot be stacked under {first.name}: {why}. Leave it out, or convert it.")
