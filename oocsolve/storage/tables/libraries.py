"""Recognising data frames, without importing the libraries that they come from."""

from __future__ import annotations

# For the top module of each library: its name, and the classes that are tables or columns.
_FRAMES = {
    "pandas": ("pandas", {"DataFrame", "Series"}),
    "polars": ("polars", {"DataFrame", "LazyFrame", "Series"}),
    "pyarrow": ("Arrow", {"Table", "RecordBatch", "RecordBatchReader", "Dataset", "Array", "ChunkedArray"}),
    "duckdb": ("DuckDB", {"DuckDBPyRelation"}),
    "_duckdb": ("DuckDB", {"DuckDBPyRelation"}),
    "dask": ("dask", {"DataFrame", "Series"}),
    "dask_expr": ("dask", {"DataFrame", "Series"}),
}


def library_of(source: object) -> str | None:
    """The name of the library whose frame, column or Arrow stream this is. None for any other object."""
    for kind in type(source).__mro__:
        name, classes = _FRAMES.get(kind.__module__.partition(".")[0], ("", set()))
        if kind.__name__ in classes:
            return name
    return type(source).__module__.partition(".")[0] if hasattr(type(source), "__arrow_c_stream__") else None


def is_column(source: object) -> bool:
    """Whether a frame is a single column: a series, or an Arrow array."""
    return any(kind.__name__ in ("Series", "Array", "ChunkedArray") for kind in type(source).__mro__)
