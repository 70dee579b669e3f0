"""A table is streamed as Arrow batches: the right values, in order, of only the columns in use."""

import datetime
import gzip
import io
import sys
import tracemalloc
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv, feather

from oocsolve import regress
from oocsolve.core.matrix import OpenOptions
from oocsolve.errors import InputError, StorageError
from oocsolve.storage.opening.batches import is_table, open_batches
from oocsolve.storage.tables import TableOptions
from oocsolve.storage.tables.arrow import as_numbers
from oocsolve.storage.tables.files import TableFile
from oocsolve.storage.tables.unpacked import open_part

ROWS = 12_000
RNG = np.random.default_rng(0)
TABLE = pa.table(
    {
        "a": pa.array(RNG.normal(size=ROWS), mask=np.arange(ROWS) % 997 == 5),
        "label": RNG.choice(["AA", "b, c", 'say "no"', "two\nlines", "Zürich"], ROWS),
        "count": RNG.integers(-9, 9, ROWS).astype(float),
        "y": RNG.normal(size=ROWS),
    }
)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def batches(source, columns=None, *, memory=400_000, workers=2, as_text=(), open_options=None):
    with open_batches(source, TableOptions(columns=columns), open_options or OpenOptions()) as table:
        names = columns or table.default_columns
        return list(table.map(names, lambda batch: batch, memory=memory, workers=workers, as_text=as_text))


def read(*arguments, **options):
    return pa.Table.from_batches(batches(*arguments, **options)).to_pydict()


def compressed_csv(codec):
    def write(table, path):
        with pa.CompressedOutputStream(path, codec) as stream:
            csv.write_csv(table, stream)

    return write


def arrow_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 5000)


WRITERS = {
    "csv": csv.write_csv,
    "zstd": compressed_csv("zstd"),
    "gzip": compressed_csv("gzip"),
    "parquet": lambda table, path: pq.write_table(table, path, row_group_size=5000),
    "feather": feather.write_feather,
    "stream": arrow_stream,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("memory", [400_000, 100_000_000])
def test_batches_hold_the_rows_in_order_whatever_the_workers(kind, memory):
    WRITERS[kind](TABLE, "t")
    assert is_table("t")
    alone, together = (batches("t", ["y", "label", "a"], memory=memory, workers=workers) for workers in (1, 3))
    assert pa.Table.from_batches(together).equals(TABLE.select(["y", "label", "a"]))
    assert list(map(len, alone)) == list(map(len, together))
    assert len(alone) > 3 or memory > TABLE.nbytes


@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_is_refused(kind):
    WRITERS[kind](TABLE, "t")
    whole = Path("t").read_bytes()
    # Plain text that is cut at the end of a row cannot be told from a shorter table.
    end = whole.index(b',"', len(whole) // 2) if kind == "csv" else len(whole) // 2
    Path("t").write_bytes(whole[:end])
    with pytest.raises((InputError, StorageError), match=r"truncated|Truncated|has 1 cell"):
        read("t")


def test_only_the_columns_in_use_are_fetched_and_nothing_goes_to_scratch():
    pq.write_table(pa.table({f"c{i}": RNG.normal(size=40_000) for i in range(8)}), "t", row_group_size=15_000)
    options, groups = OpenOptions(), map(pq.read_metadata("t").row_group, range(3))
    stored = sum(group.column(i).total_compressed_size for group in groups for i in (1, 6))
    batches("t", ["c6", "c1"], memory=64_000_000, open_options=options)
    assert stored <= options.counter.bytes_read < stored + Path("t").stat().st_size / 16
    assert options.counter.scratch_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet", "feather"])
def test_ten_times_the_rows_take_no_more_memory(kind):
    def peak(rows):
        table = pa.table({name: RNG.normal(size=rows).round(3) for name in "abc"})
        (feather.write_feather if kind == "feather" else WRITERS[kind])(table, "t")
        pools = pa.default_memory_pool(), pa.system_memory_pool()
        before = sum(pool.bytes_allocated() for pool in pools)

        def held(batch):
            return sum(pool.bytes_allocated() for pool in pools) - before + tracemalloc.get_traced_memory()[0]

        with open_batches("t", TableOptions(), OpenOptions()) as source:
            tracemalloc.start()
            try:
                return max(source.map(list("abc"), held, memory=16_000_000, workers=1))
            finally:
                tracemalloc.stop()

    few, many = peak(140_000), peak(1_400_000)
    assert many < min(1.25 * few, 16_000_000)


def test_files_are_joined_by_name_and_given_one_type():
    pq.write_table(pa.table({"a": pa.array([1, 2], pa.int8()), "b": pa.nulls(2)}), "t2.parquet")
    pq.write_table(pa.table({"B": ["u"], "a": [0.5]}), "t10.parquet")
    assert read("t*.parquet") == {"a": [1, 2, 0.5], "b": [None, None, "u"]}
    pq.write_table(pa.table({"a": ["1"], "b": ["v"]}), "t11.parquet")
    with pytest.raises(InputError, match=r"t11.parquet, column 'a' holds text, but numbers"):
        read("t*.parquet")
    pq.write_table(pa.table({"a": [1], "b": ["v"], "new": [2]}), "t11.parquet")
    with pytest.raises(InputError, match=r"has columns that .* lacks: 'new'"):
        read("t*.parquet")
    assert read("t*.parquet", ["a"]) == {"a": [1, 2, 0.5, 1]}


def test_identifiers_keep_every_digit_and_gaps_are_null():
    Path("t").write_text("id,v,kind\n007,1,None\n9007199254740993,NA, x \n,nan,NA\n7,2,\n")
    expected = {
        "id": ["007", "9007199254740993", None, "7"],
        "v": [1, None, None, 2],
        "kind": ["None", "x", None, None],
    }
    assert read("t", as_text=["id"]) == expected


@pytest.mark.parametrize("cell", ["oops", "$1.50", "12%"])
def test_a_word_among_numbers_is_refused_by_its_line(cell):
    lines = [f"{i}.5,{i}" for i in range(30_000)]
    lines[25_000] = f"{cell},1"
    Path("t").write_text("\n".join(["a,y", *lines]))
    with pytest.raises(InputError, match="line 25002, column 'a'"):
        read("t")


def test_prices_do_not_become_labels():
    Path("t").write_text("price,y\n$1.50,1\n$2.25,2\n$3.00,4\n")
    with pytest.raises(InputError, match=r"'\$1.50' is not a number"):
        read("t")


@pytest.mark.parametrize("form", ["0{}/03/2024", "{} Mar 2024", "2024/03/0{}", '"March {}, 2024"'])
def test_a_date_in_a_local_form_is_neither_guessed_nor_a_label(form):
    Path("t").write_text("day,y\n" + "".join(f"{form.format(day)},{day}\n" for day in (1, 2, 3)))
    with pytest.raises(InputError, match=r"line 2, column 'day'.*Write dates as 2024-03-01"):
        read("t")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_is_read_once(pack, monkeypatch):
    csv.write_csv(TABLE, "t")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(Path("t").read_bytes()))))
    assert is_table("-")
    with open_batches("-", TableOptions(), OpenOptions()) as table:
        assert not table.rereadable
        found = table.map(TABLE.column_names, lambda batch: batch, memory=400_000, workers=2)
        assert pa.Table.from_batches(found).equals(TABLE)
        with pytest.raises(InputError, match="only once"):
            next(table.map(["y"], len, memory=400_000, workers=2))


def test_times_in_text_are_instants():
    Path("t").write_text("day,at,y\n1970-01-03,1970-01-01T02:00:00+01:00,1\n,1970-01-01T00:30:00Z,2\n")
    (batch,) = batches("t")
    np.testing.assert_array_equal(as_numbers(batch["day"], "day", "days"), [2, np.nan])
    np.testing.assert_array_equal(as_numbers(batch["at"], "at", "hours"), [1, 0.5])
    Path("t").write_text("day,y\n2024-01-03,1\n2024-01-04,2\n2024-02-30,2\n")
    with pytest.raises(InputError, match="line 4, column 'day'"):
        read("t")


@pytest.mark.parametrize(
    ("column", "unit", "expected"),
    [
        (pa.array([9, None, -3], pa.int8()), None, [np.nan, -3]),
        (pa.array([False, True, None]), None, [1, np.nan]),
        (pa.array([Decimal(0), Decimal("0.07"), None]), None, [0.07, np.nan]),
        (pa.array([9.0, 2.5, None]).dictionary_encode(), None, [2.5, np.nan]),
        (pa.array([[9, 9], None, [1, None]], pa.list_(pa.int32(), 2)), None, [[np.nan, np.nan], [1, np.nan]]),
        (pa.array([9, -7, None], pa.date32()), "weeks", [-1, np.nan]),
        (pa.array([9, 90_000, 0], pa.timestamp("ms", "Asia/Tokyo")), "minutes", [1.5, 0]),
        (pa.array([9, 2, 3], pa.duration("s")), "milliseconds", [2000, 3000]),
        (pa.array(pd.to_datetime(["1999-01-01", "1974-01-01", None])), "years", [4, np.nan]),
    ],
)
def test_a_slice_of_a_column_as_numbers(column, unit, expected):
    np.testing.assert_array_equal(as_numbers(column[1:], "c", unit), expected)


def test_a_time_needs_a_unit_and_text_is_no_number():
    with pytest.raises(InputError, match="--time-unit days"):
        as_numbers(pa.array([1], pa.date32()), "c")
    with pytest.raises(InputError, match="holds text"):
        as_numbers(pa.array(["1"]), "c")
    with pytest.raises(InputError, match="not a unit of time"):
        TableOptions(time_unit="months")


def test_long_text_that_the_footer_does_not_show_is_read_in_small_batches():
    labels = pa.array(["a", "z", "m" * 1000]).take(np.minimum(np.arange(30_000) % 50, 2))
    pq.write_table(pa.table({"label": labels}), "t.parquet")
    read = batches("t.parquet", memory=40_000_000)
    assert max(batch.nbytes for batch in read) <= 1_100_000
    assert pa.Table.from_batches(read)["label"].combine_chunks().equals(labels)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("some words\n" * 600 + "x,y\n1,2\n", "lines 1 to 500. If the table begins further down, give --header-row"),
        ("x,t\n" + "1,a\n" * 600 + '2,"' + "3,b\n" * 200_000 + '"\n', "line 602 .* more than 131,072 characters"),
    ],
    ids=["preamble", "quoted cell"],
)
def test_text_beyond_a_limit_is_refused_with_that_limit(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        batches("t.csv")


def test_a_parquet_file_that_is_replaced_after_its_footer_was_read_is_refused():
    for name in ("t", "other"):
        pq.write_table(pa.table({"a": [1.0, 2.0]}), name)
    with closing(open_part(TableFile("t", Path("t")), TableOptions(), OpenOptions())) as part:
        Path("other").replace("t")
        with pytest.raises(StorageError, match="was replaced"):
            list(part.blocks([0], keep_missing=False))


def test_dates_beside_zoned_times_are_refused_by_name_and_only_if_they_are_used():
    days = [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 2, 5, tzinfo=datetime.UTC), datetime.date(2020, 1, 5)]
    frame = pd.DataFrame({"day": pd.Series(days, dtype=object), "x": [1.0, 2, 4], "y": [3.0, 5, 9]})
    assert regress(frame, "y", columns=["x"]).coefficients == pytest.approx([1, 2])
    with pytest.raises(InputError, match="column 'day'"):
        regress(frame, "y", columns=["day"], time_unit="days")
