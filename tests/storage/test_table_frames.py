"""The frames of pandas, polars, Arrow, DuckDB and dask are tables, and matrices too."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse.linalg import aslinearoperator
from systems import dense_answer, error, normal
from tiers import slow_except

from oocsolve import InputError, convert, open_matrix, solve
from oocsolve.core.matrix import OpenOptions
from oocsolve.storage.opening.batches import is_table, open_batches
from oocsolve.storage.tables import TableOptions

FRAME = pd.DataFrame(normal(900, 3), columns=["u", "^v.*$", "y"]).assign(label=["a", "b", None] * 300)
X, Y = FRAME.iloc[:, :2], FRAME["y"].to_numpy()


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def polars(frame):
    return pytest.importorskip("polars").from_arrow(arrow(frame))


KINDS = {
    "pandas": lambda frame: frame,
    "arrow": arrow,
    "batch": lambda frame: arrow(frame).combine_chunks().to_batches()[0],
    "stream": lambda frame: arrow(frame).to_reader(100),
    "dataset": lambda frame: pytest.importorskip("pyarrow.dataset").dataset(arrow(frame)),
    "polars": polars,
    "lazy": lambda frame: polars(frame).lazy(),
    "duckdb": lambda frame: pytest.importorskip("duckdb").from_arrow(arrow(frame)),
    "dask": lambda frame: pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3),
}
each_kind = pytest.mark.parametrize("kind", slow_except(list(KINDS), "pandas", "arrow", "batch", "stream"))


def opened(frame):
    return open_batches(frame, TableOptions(), OpenOptions())


def read(table, names):
    return pa.Table.from_batches(table.map(names, lambda batch: batch, memory=200_000, workers=2)).to_pydict()


@each_kind
def test_a_frame_is_streamed_by_column_name(kind):
    frame, names = KINDS[kind](FRAME), ["label", "y", "^v.*$"]
    assert is_table(frame)
    with opened(frame) as table:
        assert table.default_columns == tuple(FRAME)
        assert table.rereadable == (kind != "stream")
        for _ in range(1 + table.rereadable):
            assert read(table, names) == arrow(FRAME[names]).to_pydict()


@each_kind
def test_a_frame_is_solved_and_converted(kind, tmp_path):
    result = solve(KINDS[kind](X), Y)
    assert result.column_names == tuple(X)
    assert error(result.x, dense_answer(X, Y)) < 1e-12
    written = convert(KINDS[kind](FRAME), tmp_path / "t.h5", target="y", columns=list(X))
    assert error(solve(written.A, written.b).x, result.x) < 1e-12
    with pytest.raises(InputError, match=r"'label'.* holds .*regress"):
        solve(KINDS[kind](FRAME), Y)


@pytest.mark.parametrize("kind", slow_except(["array", "chunked", "polars", "dask"], "array", "chunked"))
def test_a_column_is_a_vector(kind):
    frame = KINDS.get(kind, arrow)(FRAME)
    b = frame["y"].combine_chunks() if kind == "array" else frame["y"]
    assert not is_table(b)
    x = solve(X.to_numpy(), b).x
    assert x.shape == (2,)
    assert error(x, dense_answer(X, Y)) < 1e-12


def test_frames_in_a_list_are_stacked():
    with open_matrix([arrow(X[:100]), arrow(X[100:])]) as matrix:
        assert np.array_equal(matrix.read_rows(0, 900), X)


def test_a_gap_in_a_frame_is_located():
    with pytest.raises(InputError, match=r"row 1 .*column 'a' has no value"):
        solve(pa.table({"a": [1.0, None, 2]}), np.ones(3))


def test_objects_of_mixed_types_are_refused_only_if_used():
    frame = pd.DataFrame({"mixed": [1] * 299 + ["x"], "later": pd.array([1] * 299 + [0.5], object), "y": 1.0})
    with opened(frame) as table:
        assert read(table, ["later"])["later"][-2:] == [1, 0.5]
        with pytest.raises(InputError, match="column 'mixed'"):
            read(table, ["mixed"])


def test_what_cannot_be_read_is_named(tmp_path):
    with pytest.raises(InputError, match=r"LinearOperator gives only products.*lsqr"):
        solve(aslinearoperator(X.to_numpy()), Y)
    (tmp_path / "d.svm").write_text("1.5 1:0.5 2:-1\n2.5 1:2 2:3\n-1 1:2 2:4\n")
    with pytest.raises(InputError, match=r"svmlight.*load_svmlight_file"):
        solve(tmp_path / "d.svm", np.ones(3))
