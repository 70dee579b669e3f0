"""Text tables as people save them: the right values, or a refusal that names the place and the flag."""

import bz2
import gzip
import lzma
import re
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, OocsolveError, StorageError
from oocsolve.storage.opening.sources import open_matrix, open_source
from oocsolve.storage.opening.tables import open_table
from oocsolve.storage.tables import TableOptions
from oocsolve.storage.tables.bulk import BulkParser

CLEAN = "größe,b,y\n1.5,-2,3\n4,5.25,6\n7,8,1234.5\n"
VALUES = [[1.5, -2, 3], [4, 5.25, 6], [7, 8, 1234.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def parse(path, content, memory=64_000_000, **options):
    """The names and values of [A b], and the notes."""
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with open_table(path, TableOptions(**options), OpenOptions(memory=memory)) as table:
        parts = [table.A] if table.b is None else [table.A, table.b]
        values = np.hstack([part.read_rows(0, part.shape[0]) for part in parts])
        return [name for part in parts for name in part.column_names], values.tolist(), " ".join(table.notes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


SAME_TABLE = {
    "clean": (CLEAN, None),
    "no last newline": (CLEAN[:-1], None),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "ctrl-z": (CLEAN + "\x1a", None),
    **{name: (CLEAN.encode(name), None) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": (CLEAN.encode("cp1252"), "Windows-1252"),
    **{module.__name__: (module.compress(CLEAN.encode()), None) for module in (gzip, bz2, lzma)},
    "tabs": (CLEAN.replace(",", "\t"), None),
    "bars": (CLEAN.replace(",", "|"), None),
    "spaces": (CLEAN.replace(",", "  \t"), None),
    "padded cells": (CLEAN.replace(",", " , "), None),
    "decimal commas": (GERMAN, "decimal comma"),
    "decimal commas and spaces": (GERMAN.replace(";", " "), "decimal comma"),
    "quoted decimal commas": (re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","), "decimal comma"),
    "thousands": (CLEAN.replace("1234.5", '"1,234.5"'), "thousands"),
    "german thousands": (GERMAN.replace("1234,5", "1.234,5"), "thousands"),
    "french thousands": (GERMAN.replace("1234,5", "1\u202f234,5"), "thousands"),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";"), None),
    "title": ("Trial 7, March 2024\n\n" + CLEAN, "line 1: 'Trial 7, March 2024'"),
    "padded title": ("Trial,,\nRuns,3,\n,,\n" + CLEAN, "skipped 2 lines"),
    "title as wide as the table": ("one, two, three\n" + CLEAN, "skipped 1 line"),
    "units": (CLEAN.replace("y\n", "y\n(m),[s],-\n"), "line 2"),
    "empty rows": (CLEAN.replace("3\n", "3\n\n,,\n") + "\n\n", "2 empty rows"),
    "comments": ("# made today\n" + CLEAN.replace("3\n", "3\n# 0,0,0\n"), "1 comment"),
    "names in a comment": ("# " + CLEAN, None),
    "trailing delimiters": (CLEAN.replace("\n", ",\n"), None),
    "trailing delimiters in the data": (CLEAN.replace("\n", ",\n").replace("y,", "y"), None),
    "empty first column": ("," + CLEAN.replace("\n", "\n,"), None),
    "quoted": (re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN), None),
    "other spellings": (CLEAN.replace("-2", "−2").replace("5.25", "0.525D+01").replace("7", "+７"), None),
    "pandas index": (pd.DataFrame(VALUES, columns=["größe", "b", "y"]).to_csv(), "row index"),
    "r row names": ('"größe" "b" "y"\n"1" 1.5 -2 3\n"2" 4 5.25 6\n"3" 7 8 1234.5\n', "row index"),
}


@pytest.mark.parametrize(("content", "note"), SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(path, content, note):
    names, values, notes = parse(path, content, target=" Y ")
    assert (names, values) == (["größe", "b", "y"], VALUES)
    assert note in notes if note else not notes


REFUSED = {
    "blank": ("a,b\n1,2\n3,\n", r"line 3, column 'b' has no value.*--drop-missing"),
    "NA": ("a,b\nNA,2\n3,4\n", r"line 2, column 'a' has no value \('NA'\)"),
    "#N/A is no comment": ("a,b\n1,2\n#N/A,4\n", r"line 3, column 'a' has no value"),
    "lone missing value": ('y\n1.5\n""\n2\n', r"line 3, column 'y' has no value"),
    "text column": ("a,town\n1,Oslo\n2,Rome\n", r"line 2, column 'town' holds text.*--columns.*'a'"),
    "bad first row": ("a,b,c\n1,x,3\n4,5,6\n7,8,9\n", r"line 2, column 'b': 'x' is not a number"),
    "bad first row without header": ("1.5,x,3\n4,5,6\n7,8,9\n", r"line 1 could be.*--header-row 1"),
    "faulty first value": ("$1.5\n4\n5\n", r"line 1 could be"),
    "accountant's negatives are no units": ("a,b\n(1.5),-\n4,5\n6,7\n", r"line 2, column 'a'"),
    "infinity": ("a,b\n1,2\n3,1e999\n", r"line 3.*not a finite"),
    "underscore": ("a,b\n1,2\n3,1_0\n", r"line 3.*not a number"),
    "short row": ("a,b,c\n1,2,3\n4,5\n6,7,8\n", r"line 3 has 2 cells"),
    "long row": ("a,b\n1,2\n3,4,5\n6,7\n", r"line 3 has 3 cells"),
    "short first row": ("1 2\n3 4 5\n6 7 8\n", r"line 1 has 2 cells"),
    "unquoted decimal commas": ("a,b\n1,5,2,5\n3,5,4,5\n", r"line 1 has 2 names"),
    "thousands or decimals": ("a;b\n1,234;2\n5,678;3\n", r"line 2.*1234 with --decimal point and 1.234"),
    "mixed marks": ("a;b\n1,5;2\n2.5;3\n", r"line 3, column 'a'.*--decimal point"),
    "unproven thousands": ("a;b\n1,5;2\n2.500;3\n", r"line 3, column 'a'.*2500 with --decimal comma"),
    "pandas' default names": ("0,1,2\n0.5,1.5,2.5\n", r"line 1 could be.*--header-row 0"),
    "years": ("2019,2020\n5,6\n", r"line 1 could be"),
    "no numbers": ("dear reader\nhello\n", r"no rows of numbers.*HDF5"),
    "empty": ("", r"is empty.*Matrix Market"),
    "junk": (np.random.default_rng(0).bytes(3000), r"not in a known format.*Parquet"),
    "workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), r"Save the sheet as CSV"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_name_the_place_and_the_remedy(path, content, message):
    with pytest.raises(InputError, match=r"table\.csv.*" + message):
        parse(path, content)


@pytest.mark.parametrize("content", ["a,y\n", "a;y", "a\ty\n\n"])
def test_a_header_without_rows_is_named_as_such(path, content):
    with pytest.raises(InputError, match=r"table\.csv has a header but no rows"):
        parse(path, content, target="y")


@pytest.mark.parametrize(
    ("content", "options", "names", "values"),
    [
        ("a;b\n1,234;2\n", {"decimal": "comma"}, "a b", [[1.234, 2]]),
        ("a;b\n1,234;2\n", {"decimal": "."}, "a b", [[1234, 2]]),
        ("a;b\n1.234;2\n", {"decimal": ","}, "a b", [[1234, 2]]),
        ("0,1\n0.5,2\n", {"header_row": 1}, "0 1", [[0.5, 2]]),
        ("0,1\n0.5,2\n", {"header_row": 0}, "1 2", [[0, 1], [0.5, 2]]),
        ("9,9\na,b\nkg,m\n1,2\n", {"header_row": 2}, "a b", [[1, 2]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, "a b", [[1, 2]]),
        ("цена,вес\n1,2\n".encode("cp1251"), {"encoding": "cp1251", "target": "ЦЕНА"}, "вес цена", [[2, 1]]),
        ("0,1,y\n0.5,2,3\n", {}, "0 1 y", [[0.5, 2, 3]]),
        (",0,1\n0,0.5,2\n1,3,4\n", {}, "0 1", [[0.5, 2], [3, 4]]),
        ("y,400.5,401\n1,2,3\n", {"target": "y"}, "400.5 401 y", [[2, 3, 1]]),
        ("1.5,2,3\n4,5,6\n", {"target": "1"}, "2 3 1", [[2, 3, 1.5], [5, 6, 4]]),
        ("y\n1,5\n2,25\n", {}, "y", [[1.5], [2.25]]),
        ("1,5\n2,05\n", {}, "1", [[1.5], [2.05]]),
        ("Results\n100 200\n300 400\n", {}, "1 2", [[100, 200], [300, 400]]),
        ("1,5\n7,25\n", {"delimiter": "tab"}, "1", [[1.5], [7.25]]),
        ("1 ,2\n3 ,4\n", {}, "1 2", [[1, 2], [3, 4]]),
        ("a,b\nTrue,1\nfalse,2\n", {}, "a b", [[1, 1], [0, 2]]),
        ("a,b,c\n1,2,3\n", {"columns": "c, A", "intercept": True}, "intercept c a", [[1, 3, 1]]),
        ('"a,b",c\n1,2\n', {"columns": "a,b"}, "a,b", [[1]]),
        ("a,A\n1,2\n", {"columns": "A"}, "A", [[2]]),
        ("a,a,a.1\n1,2,3\n", {}, "a.2 a.3 a.1", [[1, 2, 3]]),
        ('a,note\n1,"two\n3,lines"\n4,5" disk\n', {"columns": "a"}, "a", [[1], [4]]),
        ("id,a\nx,1\ny,2\nTotal,3\n", {"columns": "a"}, "a", [[1], [2]]),
        ("id,a\nx,1\ny,2\nTotal,7\n", {"columns": "a"}, "a", [[1], [2], [7]]),
    ],
)
def test_options_and_special_shapes(path, content, options, names, values):
    assert parse(path, content, **options)[:2] == (names.split(), values)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a;b\n1.234;2\n", "decimal point"),
        ("1,5\n7,25\n", "read as two columns"),
        ("400,410,450\n3,2,1\n", "line 1 was read as data"),
    ],
)
def test_a_likely_reading_is_reported(path, content, note):
    assert note in parse(path, content)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "prise"}, "Did you mean 'price'"),
        ({"target": "a"}, "2 columns named 'a'.*'a.1', 'a.2'"),
        ({"target": "price", "columns": "price"}, "chosen twice"),
        ({"intercept": True}, "already has a column named 'intercept'"),
        ({"delimiter": "ab"}, "cannot separate"),
        ({"encoding": "base64"}, "not a text encoding"),
        ({"decimal": ";"}, "not a decimal mark"),
        ({"header_row": -1}, "counted from 1"),
    ],
)
def test_bad_options(path, options, message):
    with pytest.raises(InputError, match=message):
        parse(path, "a,a,price,intercept\n1,2,3,4\n", **options)


def test_control_characters_in_names_are_escaped(path):
    with pytest.raises(InputError) as error:
        parse(path, "a,\x1b[2J\u202eb\n1,2\n", target="y")
    assert str(error.value).isprintable()


def long_table(rows=9000):
    """Long enough for several blocks, and for the compiled parsers."""
    values = np.random.default_rng(1).standard_normal((rows, 3))
    return values, ["a,label,b,y", *(f"{a!r},row {i},{b!r},{y!r}" for i, (a, b, y) in enumerate(values.tolist()))]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,x,oops,3", "column 'b': 'oops'"),
        ("1,x,,3", "column 'b' has no value"),
        ("1,x,inf,3", "not a finite"),
        ('1,x,"2,5",3', "--decimal comma"),
        ("1,x,2", "3 cells"),
        ('1,"x,2,3', "not closed"),
    ],
)
def test_a_fault_late_in_a_file_is_found_on_its_line(path, line, message):
    _, lines = long_table()
    lines[100:100] = ["", '1,"two\nlines",2,3']
    lines[7000:7000] = [line, '1,"quoted",2,3']
    with pytest.raises(InputError, match=f"line 7002.*{message}"):
        parse(path, "\n".join(lines), memory=8_000_000, columns="a,b", target="y")


@pytest.mark.parametrize("pyarrow", [True, False])
def test_dropped_rows_are_counted_and_the_rest_exact(path, monkeypatch, pyarrow):
    if not pyarrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    values, lines = long_table()
    lines[10], lines[5000], lines[8000] = "1,x,,3", "1,x,2,NaN", ",,,"
    _, read, notes = parse(path, "\n".join(lines), 8_000_000, columns="a,b", target="y", drop_missing=True)
    assert read == np.delete(values, [9, 4999, 7999], axis=0).tolist()
    assert "dropped 2 of 8,999 rows for no value in 'b', 'y'" in notes
    assert "1 empty row" in notes


CELLS = ["1", "-2.5", "1,5", "1e3", " 7 ", '"8"', '" 9"', ".5", "5.", "+1", "0x10", "1_0", "1e", "--1", "inf", "nan"]
CELLS += ["", " ", "NA", '""', "true", "1 2", '"', 'a"b', '"a,b"', '"a\nb"', "#", "\xa01", "1d2", "1f", "nan(1)"]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    cells=st.lists(st.sampled_from(CELLS), min_size=2, max_size=4),
    delimiter=st.sampled_from(",; "),
    columns=st.sampled_from([None, "a,b"]),
    arrow=st.booleans(),
)
def test_compiled_parsers_agree_with_the_careful_one(tmp_path_factory, cells, delimiter, columns, arrow):
    path = tmp_path_factory.getbasetemp() / "agree.csv"
    content = ("a,b,c\n" + "1.5,2,3\n" * 5).replace(",", delimiter) + delimiter.join(cells) + "\n"

    def outcome():
        try:
            return parse(path, content, columns=columns, drop_missing=True, delimiter=delimiter)
        except InputError as error:
            return str(error)

    with pytest.MonkeyPatch.context() as patch:
        if arrow:
            patch.setattr("oocsolve.storage.tables.bulk._ARROW_FROM_CHARACTERS", 0)
            patch.setattr("oocsolve.storage.tables.bulk._ARROW_FROM_ROWS", 0)
        fast = outcome()
        patch.setattr(BulkParser, "parse", lambda self, block: None)
        assert fast == outcome()


PIECES = [*'\n\n\n,,;\t "#%|.-019ey\r\0é', "1.5", "2,5", "NA", "sep=", "(1+2j)", "a,y\n", "1,2\n", "# ", "Total"]


@pytest.mark.slow
@settings(max_examples=500)
@given(
    content=st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40),
    options=st.fixed_dictionaries(
        {},
        optional={
            "target": st.sampled_from(["y", "1"]),
            "drop_missing": st.just(True),
            "header_row": st.integers(0, 3),
            "delimiter": st.sampled_from(",; "),
            "decimal": st.sampled_from(".,"),
        },
    ),
)
def test_any_content_gives_finite_values_or_our_error(tmp_path_factory, content, options):
    try:
        names, values, _ = parse(tmp_path_factory.getbasetemp() / "any.csv", content, **options)
    except OocsolveError:
        return
    assert np.isfinite(values).all()
    assert len(set(names)) == len(values[0])


@pytest.mark.parametrize("shape", [(5,), (5, 3), (1, 4), (3000, 4)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("keywords", [{}, {"delimiter": ","}, {"header": "made by a test today", "footer": "end"}])
def test_savetxt_round_trips_without_pyarrow(path, monkeypatch, shape, dtype, keywords):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    values = np.random.default_rng(2).standard_normal(shape) * (1 - 2j if dtype is complex else 1)
    np.savetxt(path, values, **keywords)
    with open_matrix(path) as matrix:
        assert (matrix.is_vector, matrix.column_names) == (len(shape) == 1, None)
        assert np.array_equal(matrix.read_rows(0, shape[0]), values.reshape(shape[0], -1))


def test_a_key_names_one_column(path):
    path.write_text("town;y\nOslo;1,5\nRome;2\n")
    with open_matrix(f"{path}::Y") as matrix:
        assert matrix.is_vector
        assert matrix.read_rows(0, 2).tolist() == [[1.5], [2]]
        assert "decimal comma" in matrix.warnings()[0]


def test_files_are_joined_by_name_in_natural_order(tmp_path):
    (tmp_path / "part2.csv").write_text("a,y\n1,2\n")
    (tmp_path / "part10.csv").write_text("Y;a\n4,5;3\n")
    with open_table(str(tmp_path / "part*.csv"), TableOptions(target="y"), OpenOptions()) as table:
        assert table.A.read_rows(0, 2).tolist() == [[1], [3]]
        assert table.b.read_rows(0, 2).tolist() == [[2], [4.5]]
    (tmp_path / "part11.csv").write_text("a,y,z\n1,2,3\n")
    with pytest.raises(InputError, match=r"part11\.csv has columns that .* lacks: 'z'"):
        open_table(str(tmp_path / "part*.csv"), TableOptions(target="y"), OpenOptions())


def test_the_file_is_read_once_and_identified_with_its_options(path):
    path.write_text("\n".join(long_table()[1]))

    def fingerprints(**options):
        access = OpenOptions()
        with open_table(path, TableOptions(target="y", **options), access) as table:
            assert 0 <= access.counter.bytes_read - path.stat().st_size < 100
            assert table.A.paths == (path,)
            return table.A.fingerprint(), table.b.fingerprint()

    first = fingerprints(columns="a")
    assert first == fingerprints(columns="a")
    path.write_text("a,b,y\n1,2,3\n")
    assert len({*first, *fingerprints(columns="a"), *fingerprints(columns="b")}) == 6


def test_a_truncated_gzip_is_a_storage_error(path):
    packed = gzip.compress("\n".join(long_table()[1]).encode())
    with pytest.raises(StorageError, match="truncated"):
        parse(path, packed[:-2000], columns="a")


@pytest.mark.parametrize("start", ["", "a,b\n1,2\n", 'a,b\n1,"', "%%MatrixMarket matrix array real general\n2 2\n"])
def test_an_endless_line_is_refused_after_a_bounded_read(path, start):
    path.write_bytes(gzip.compress(start.encode()) + gzip.compress(b"1," * 5_000_000, 1) * 100)
    access = OpenOptions()
    with pytest.raises(InputError, match="is longer than 2,000,000 characters"):
        open_source(path, access)
    assert access.counter.bytes_read < path.stat().st_size / 20


@pytest.mark.parametrize("name", ["california_housing", "winequality-red", "winequality-white"])
def test_public_tables_match_pandas(public_data, name):
    path = public_data / "tables" / f"{name}.csv"
    frame = pd.read_csv(path, sep=";" if "wine" in name else ",", engine="python")
    numeric = frame.select_dtypes("number")
    *columns, target = numeric.columns
    options = TableOptions((target,), tuple(columns), intercept=True, drop_missing=True)
    expected = numeric.dropna().to_numpy()
    with open_table(path, options, OpenOptions()) as table:
        assert table.dropped == len(frame) - len(expected)
        assert np.array_equal(table.A.read_rows(0, len(frame)), np.insert(expected[:, :-1], 0, 1, axis=1))
        assert np.array_equal(table.b.read_rows(0, len(frame)), expected[:, -1:])
