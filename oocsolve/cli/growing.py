"""Adding the files of a command to a saved fit."""

from contextlib import ExitStack
from dataclasses import dataclass

from oocsolve.cli.outputs import Outputs
from oocsolve.cli.request import Request
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError
from oocsolve.regression.fit import LeastSquares, rows_held
from oocsolve.storage.matrices.labels import add_warnings, labels_of, transpose_with_labels
from oocsolve.storage.opening.folders import partition_keys, partition_warnings
from oocsolve.storage.opening.sources import EmptyTableError, open_source
from oocsolve.storage.opening.table_files import expand_folders


@dataclass
class Added:
    """The counts of files read and of rows dropped while adding to a fit."""

    files_read: int = 0
    dropped_rows: int = 0


def add_files(fit: LeastSquares, request: Request, open_options: OpenOptions) -> Added:
    """Add the command's files to the fit one by one, so that a pattern may also match files that are in it already."""
    parts, added, empty_parts = _parts(request, open_options), Added(), 0
    keys = () if request.table.columns else partition_keys([a for a, _ in parts])
    for a, b in parts:
        table = request.unparsed_table(a, open_options)
        if table and (held := rows_held(fit, table.system_fingerprint, keep_alike=request.keep_alike)):
            Outputs.check(request, table.paths)
            request.note(f"{held:,} rows of {table.name} are in the fit already, and are not counted again.")
            continue
        with ExitStack() as stack:
            try:
                inputs = stack.enter_context(request.sources(a, b, open_options))
                matrix = stack.enter_context(open_source(inputs.A, open_options))
            except EmptyTableError:
                if (empty_parts := empty_parts + 1) == len(parts):
                    raise
                continue
            rhs = stack.enter_context(open_source(inputs.b, open_options))
            Outputs.check(request, matrix.paths + rhs.paths)
            if matrix.column_names is not None:
                add_warnings(matrix, partition_warnings(keys, matrix.column_names + labels_of(matrix).other_columns))
            matrix = transpose_with_labels(matrix) if request.options["transpose"] else matrix
            passes = fit.io.passes
            new = fit.add(matrix, rhs, once=True, keep_alike=request.keep_alike, scratch=request.options["scratch"])
            added.files_read += fit.io.passes > passes
            added.dropped_rows += inputs.dropped_rows
            if known := matrix.shape[0] - new:
                request.note(f"{known:,} rows of {matrix.name} are in the fit already, and are not counted again.")
    return added


def _parts(request: Request, open_options: OpenOptions) -> list[tuple[str, str | None]]:
    """Pair each file of A with its file of b, or with None if b is a column of the table."""
    if request.a is None:
        return []
    matrices = expand_folders(request.a, open_options)
    sides = [None] * len(matrices) if request.b is None else expand_folders(request.b, open_options)
    if len(sides) != len(matrices):
        raise InputError(
            f"With --state, each file of A needs its own b, but there are {len(matrices)} and {len(sides)}."
        )
    return list(zip(matrices, sides, strict=True))
