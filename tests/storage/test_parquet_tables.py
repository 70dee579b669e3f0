"""Parquet files, and frames in other formats, as tables."""

import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.sources import open_matrix
from oocsolve.storage.opening.tables import open_table
from oocsolve.storage.tables import TableOptions


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.parquet"


def whole(matrix):
    return matrix.read_rows(0, matrix.shape[0])


@pytest.mark.parametrize("row_group_size", [700, 50_000])
def test_row_groups_smaller_and_larger_than_memory(path, row_group_size):
    values = np.random.default_rng(0).standard_normal((50_000, 4)).astype("f4")
    values[[3, 40_000], 1] = np.nan
    pd.DataFrame(values, columns=list("abyc")).to_parquet(path, row_group_size=row_group_size)
    access = OpenOptions(memory=300_000)
    kept = np.delete(values, [3, 40_000], axis=0)
    with open_table(path, TableOptions(target="y", columns="c,b", drop_missing=True), access) as table:
        assert (table.dropped, table.A.layout.stored_dtype) == (2, np.float32)
        assert np.array_equal(whole(table.A), kept[:, [3, 1]])
        assert np.array_equal(whole(table.b), kept[:, [2]])
    assert access.counter.bytes_read > path.stat().st_size / 2
    with pytest.raises(InputError, match=r"row 3 .*column 'b' has no value.*--drop-missing"):
        open_table(path, TableOptions(target="y"), access)


def test_every_numeric_type_beside_nested_columns(path):
    columns = {
        "point": pa.array([{"x": 8, "y": 9}] * 2),
        "point.x": pa.array([-3, 4], pa.int8()),
        "flag": pa.array([True, False]),
        "big": pa.array([2**63, 1], pa.uint64()),
        "half": pa.array(np.array([0.5, 2], "f2")),
        "money": pa.array([Decimal("0.07"), Decimal("1234.56")]),
        "coded": pa.array([7.5, 7.5]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), path)
    with open_table(path, TableOptions(columns=list(columns)[1:]), OpenOptions()) as table:
        assert whole(table.A).tolist() == [[-3, 1, 2**63, 0.5, 0.07, 7.5], [4, 0, 1, 2, 1234.56, 7.5]]
    with pytest.raises(InputError, match=r"column 'point' holds values of type.*--columns"):
        open_matrix(path)


def test_a_pandas_index_is_left_out(path):
    pd.DataFrame({"a": [1.0, 2, 3]}, index=[10, 30, 31]).to_parquet(path)
    with open_matrix(path) as matrix:
        assert whole(matrix).tolist() == [[1], [2], [3]]
        assert "row index" in matrix.warnings()[0]


def test_damage_and_absence(path, monkeypatch):
    pq.write_table(pa.table({"a": pa.array([], pa.float64())}), path)
    with pytest.raises(InputError, match="has no rows"):
        open_matrix(path)
    pq.write_table(pa.table({"a": np.arange(1000.0)}), path, write_page_checksum=True)
    intact = path.read_bytes()
    for damaged in (intact[:-20], intact[:500] + b"\xff\xff" + intact[502:]):
        path.write_bytes(damaged)
        with pytest.raises(StorageError, match="truncated or damaged"):
            open_matrix(path)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"oocsolve\[tables\]"):
        open_matrix(path)


def test_a_frame_in_hdf5_or_in_memory_is_a_table(tmp_path):
    frame = pd.DataFrame({"a": [1.5, np.nan, 3], "y": [4, 5, 6], "z": [7.0, 8, 9]})
    frame.to_hdf(tmp_path / "frame.h5", key="frame")
    for source in (tmp_path / "frame.h5", frame):
        options = TableOptions(target=("z", "y"), intercept=True, drop_missing=True)
        with open_table(source, options, OpenOptions()) as table:
            assert (table.A.column_names, table.b.column_names) == (("intercept", "a"), ("z", "y"))
            assert whole(table.A).tolist() == [[1, 1.5], [1, 3]]
            assert whole(table.b).tolist() == [[7, 4], [9, 6]]
            assert not table.b.is_vector


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 3), pa.list_(pa.float32()), pa.large_list(pa.int64())], ids=str
)
def test_a_column_of_lists_is_that_many_columns(path, kind):
    pq.write_table(pa.table({"v": pa.array([None, [1, 2, 3], [4, 5, 6]], kind), "y": [7, 8, 9]}), path)
    with open_table(path, TableOptions(target="y", drop_missing=True), OpenOptions()) as table:
        assert (table.A.column_names, table.dropped) == (("v[0]", "v[1]", "v[2]"), 1)
        assert (whole(table.A).tolist(), whole(table.b).tolist()) == ([[1, 2, 3], [4, 5, 6]], [[8], [9]])


def test_lists_of_different_lengths_are_refused(path):
    pq.write_table(pa.table({"v": [[1.0, 2], [3.0], [4.0, 5, 6]]}), path)
    with pytest.raises(InputError, match="lists of different lengths"):
        open_matrix(path)
