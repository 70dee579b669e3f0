"""Formats without random access, parsed once into scratch: tables, plain numbers and Matrix Market."""

from oocsolve.storage.tables.options import TableOptions
from oocsolve.storage.tables.table import Table
from oocsolve.storage.tables.unpacked import has_column, open_unpacked

__all__ = ["Table", "TableOptions", "has_column", "open_unpacked"]
