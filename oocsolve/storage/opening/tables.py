"""Opening a table from whatever names it: a file, several, or a matrix with named columns."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from oocsolve.core.matrix import Matrix, OpenOptions
from oocsolve.storage.formats import open_root
from oocsolve.storage.formats.tree import Tree, reading_metadata
from oocsolve.storage.matrices.labels import Labels, joined_table, labels_of
from oocsolve.storage.opening.folders import partition_keys, partition_warnings
from oocsolve.storage.opening.sources import expand, open_source
from oocsolve.storage.stores.address import Address, parse_address
from oocsolve.storage.tables.files import digest
from oocsolve.storage.tables.frame import FramePart
from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.table import Table, TableSource, unpack
from oocsolve.storage.tables.unpacked import open_part


def open_table(source: object, options: TableOptions, open_options: OpenOptions) -> Table:
    """Parse a table once, and write its A and b to scratch files.

    `source` is a text or Parquet file, a list, glob or folder of them with the same columns in any order, or
    anything else that `open_source` opens as a dense matrix. Columns without names are named 1, 2, 3.
    """
    singles = expand(source, open_options)
    paths = tuple(path for single in singles if (path := _table_file(single, open_options)) is not None)
    if len(paths) == len(singles):
        name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} (and {len(paths) - 1:,} more)"
        parts = [partial(open_part, path, options, open_options) for path in paths]
        absolute_paths = tuple(path.absolute() for path in paths)
        labels = Labels(table=joined_table([digest([path]) for path in paths]))
        warn_of_partitions = partial(partition_warnings, partition_keys(singles))
        files = TableSource(name, parts, absolute_paths, digest(paths, options), labels, warn_of_partitions)
        return unpack(files, options, open_options)
    with ExitStack() as opened:
        matrix = open_source(source, open_options)
        if not any(isinstance(single, Matrix) for single in singles):
            opened.enter_context(matrix)
        fingerprint = digest((), matrix.fingerprint(), options)
        known = labels_of(matrix)
        labels = Labels(table=known.table, other_columns=known.other_columns, warnings=known.warnings)
        frame = TableSource(matrix.name, [partial(FramePart, matrix, open_options)], matrix.paths, fingerprint, labels)
        return unpack(frame, options, open_options)


def _table_file(source: object, open_options: OpenOptions) -> Path | None:
    """The path, if the source is a whole local file in none of the formats that hold arrays."""
    address = parse_address(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(address, Address) or address.remote or address.key is not None:
        return None
    tree = Tree(address, open_options)
    with tree.resources, reading_metadata(str(address)):
        return Path(address.location) if open_root(tree) is None else None
