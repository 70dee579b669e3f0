"""A column's levels are the same, whichever type or file holds them."""

import uuid
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from models import assert_matches, assert_same, peer, shop
from pyarrow import parquet

from oocsolve import InputError, Model, regress
from oocsolve.storage.tables.schema import conformed

SHOP = shop()
KEYS = SHOP.day % 3
MEANS = SHOP.groupby(KEYS).y.transform("mean")


@pytest.mark.parametrize(
    "values",
    [
        SHOP.region.astype("category"),
        (KEYS / 4).astype("category"),
        pd.cut(KEYS, 3),
        (pd.Timestamp(0) + pd.to_timedelta(40 * KEYS, "D")).dt.to_period("M").astype("category"),
    ],
    ids=["text", "floats", "intervals", "periods"],
)
def test_a_pandas_categorical_is_a_category_without_being_named(values):
    frame = SHOP[["price", "y"]].assign(key=values)
    fitted = peer(frame.astype({"key": str}), "y", ["price", "key"], ["key"])
    model = regress(frame, "y")
    np.testing.assert_allclose(model.coefficients, fitted.params, rtol=1e-9)
    np.testing.assert_allclose(model.predict(frame), fitted.fittedvalues, rtol=1e-9)


def test_periods_are_levels_and_sparse_indicators_are_numbers():
    frame = SHOP.assign(month=(pd.Timestamp(0) + pd.to_timedelta(40 * KEYS, "D")).dt.to_period("M").mask(KEYS == 2))
    model = regress(frame, "y", columns="month", drop_missing=True)
    assert (model.names, model.dropped_rows) == (("intercept", "month[1970-02]"), (KEYS == 2).sum())
    indicators = pd.get_dummies(SHOP[["region", "y"]], sparse=True, drop_first=True)
    np.testing.assert_allclose(regress(indicators, "y").coefficients, peer(SHOP, "y", ["region"], ["region"]).params)


def test_a_category_that_only_a_later_part_marks_is_one(tmp_path):
    frame = SHOP[["size", "y"]]
    frame[:300].to_parquet(tmp_path / "1.parquet")
    frame[300:].astype({"size": "category"}).to_parquet(tmp_path / "2.parquet")
    assert_matches(regress(tmp_path, "y"), peer(frame, "y", ["size"], ["size"]))


def table(keys, kind=None):
    """A table whose column of keys has these three values."""
    return pa.table({"key": pa.array(keys, kind).take(KEYS.to_numpy()), "y": SHOP.y})


UUIDS = [uuid.UUID(int=2**127 + 171 * i) for i in range(3)]
INSTANTS = [0, 10**9, 2 * 10**9]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (table(map(Decimal, [0, 10, 7]), pa.decimal128(38, 9)), table([0, 10, 7])),
        (table(map(Decimal, ["1.5", "0.25", "100"]), pa.decimal128(10, 4)), table([1.5, 0.25, 100])),
        (table(INSTANTS, pa.timestamp("s", "America/New_York")), table(INSTANTS, pa.timestamp("s", "UTC"))),
        (table([1, 60, 1000], pa.duration("s")), table([1000, 60_000, 10**6], pa.duration("ms"))),
        (table([each.bytes for each in UUIDS], pa.uuid()), table(list(map(str, UUIDS)))),
    ],
    ids=["whole decimals", "decimals", "zones", "durations", "uuids"],
)
def test_a_level_is_the_same_on_a_night_that_stores_it_in_another_type(tmp_path, first, second):
    for night in (first[:300], second[300:]):
        model = regress(night, "y", categories="key", state=tmp_path / "m.npz")
    assert (len(model.names), model.warnings) == (3, ())
    np.testing.assert_allclose(model.predict(first[1:]), MEANS[1:])


def test_a_time_with_a_zone_is_the_same_level_in_a_text_file(tmp_path):
    frame = table(INSTANTS, pa.timestamp("s", "America/New_York")).to_pandas()
    frame.to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(regress(frame, "y", categories="key").predict(tmp_path / "t.csv"), MEANS)


def test_levels_that_single_precision_has_split_get_a_warning(tmp_path):
    for kind in (pa.float32(), pa.float64()):
        parquet.write_table(table([0.1, 0.2, 0.3], kind), tmp_path / f"{kind}.parquet")
    assert ["look alike" in warning for warning in regress(tmp_path, "y", categories="key").warnings] == [True]


def test_long_keys_that_floats_would_merge_are_refused(tmp_path):
    keys = [Decimal(2**60 + i) for i in range(3)]
    for digits in (20, 38):
        parquet.write_table(table(keys, pa.decimal128(digits, 0)), tmp_path / f"{digits}.parquet")
    for source in (tmp_path, table(keys).to_pandas()):
        with pytest.raises(InputError, match="too long to be told apart"):
            regress(source, "y", absorb="key")
    for source in (tmp_path / "38.parquet", table([1e17, 1e18, 1e23])):
        np.testing.assert_allclose(regress(source, "y", absorb="key").predict(source), MEANS)


def test_none_is_a_level_among_ranges_in_a_text_file(tmp_path):
    source = table(["0-10", "20+", "None"])
    source.to_pandas().to_csv(tmp_path / "t.csv", index=False)
    options = {"categories": "key", "drop_missing": True}
    assert_same(regress(tmp_path / "t.csv", "y", **options), regress(source, "y", **options))


def written(path, keys):
    table(keys).to_pandas().to_csv(path, index=False)
    return path


@pytest.mark.parametrize("role", ["categories", "absorb"])
@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["0.50", "1.00", "1e-07"], table([0.5, 1, 1e-7])),
        (["0.10", "0.20", "0.30"], table([0.1, 0.2, 0.3], pa.float32())),
        (["0.0000001", "2.50", "+3"], table(map(Decimal, ["1e-7", "2.5", "3"]), pa.decimal128(12, 8))),
        (["007", "010", "100"], table([7, 10, 100])),
    ],
    ids=["floats", "single precision", "decimals", "padded integers"],
)
def test_a_number_predicts_the_level_that_a_text_file_spells_otherwise(tmp_path, texts, numbers, role):
    text = written(tmp_path / "t.csv", texts)
    for fitted, new in ((text, numbers), (numbers, text)):
        regress(fitted, "y", **{role: "key"}).save(tmp_path / "m.npz")
        np.testing.assert_allclose(Model.load(tmp_path / "m.npz").predict(new), MEANS)


def test_a_level_is_not_guessed_from_its_value(tmp_path):
    def assert_knows(fitted, new, known):
        predicted = regress(fitted, "y", categories="key").predict(new)
        np.testing.assert_allclose(predicted, MEANS.where(KEYS.isin(known)))

    versions = written(tmp_path / "versions.csv", ["1.1", "1.10", "1.2"])
    assert_knows(versions, versions, [0, 1, 2])
    assert_knows(versions, table([1.1, 1.1, 1.2]), [2])
    assert_knows(written(tmp_path / "old.csv", ["1.1", "1.9", "1.2"]), versions, [0, 2])
    keys = [2**60, 2**60 + 1, 5]
    assert_knows(table(keys), written(tmp_path / "keys.csv", [f"0{2**60 + 2}", "x", "5.00"]), [2])


def parts(folder, *tables, **options):
    for number, part in enumerate(tables):
        parquet.write_table(part, folder / f"{number}.parquet", **options)
    return folder


def test_the_times_of_spark_may_lie_in_any_year(tmp_path):
    days = np.array(["1500-01-01", "2020-01-01", "9999-12-31"], "datetime64[D]")
    parts(tmp_path, table(days.astype("datetime64[us]")), use_deprecated_int96_timestamps=True, store_schema=False)
    assert regress(tmp_path, "y", categories="key").names[1:] == ("key[2020-01-01]", "key[9999-12-31]")
    slope = np.polyfit(days.astype(float)[KEYS], SHOP.y, 1)[0]
    np.testing.assert_allclose(regress(tmp_path, "y", time_unit="days").coefficients[1], slope)


def test_parts_may_differ_in_both_zone_and_unit(tmp_path):
    parts(tmp_path, table([0, 1, 2], pa.timestamp("ms", "UTC")), table([0, 10**6, 5], pa.timestamp("ns", "Asia/Tokyo")))
    fractions = [
        name.removeprefix("key[1970-01-01 00:00:00")
        for name in regress(tmp_path, "y", columns="key", categories="key").names[1:]
    ]
    assert fractions == [".001Z]", ".002Z]", "Z]"]


def test_a_time_of_day_is_not_a_date(tmp_path):
    clock, stamps = table([0, 1, 2], pa.time32("s")), table([0, 86_400, 90_000], pa.timestamp("s"))
    with pytest.raises(InputError, match="holds dates or times, but times of day in the rows before"):
        regress(parts(tmp_path, clock, stamps), "y", categories="key")
    with pytest.raises(InputError, match="holds times of day, but the model was fitted to dates"):
        regress(stamps, "y", time_unit="days").predict(clock)


def test_times_that_follow_a_date_among_python_objects_keep_their_hours():
    keys = np.array([date(2020, 1, 1), datetime(2020, 1, 1, 12), None], object)[np.sort(KEYS)]
    frame = pd.DataFrame({"key": pd.Series(keys, dtype=object), "y": SHOP.y})
    assert regress(frame, "y", categories="key", drop_missing=True).names[1:] == ("key[2020-01-01 12:00:00]",)


@pytest.mark.parametrize(
    ("first", "later"),
    [(True, 5), (np.float32(0.5), 0.1), (date(2020, 1, 1), datetime(2020, 1, 1, 12))],
    ids=["truth", "single precision", "date"],
)
def test_later_values_are_not_cut_to_the_type_of_the_first(first, later):
    with pytest.raises(InputError, match="would change"):
        conformed(pa.array([later, None]), pa.array([first]).type, "Here")
    wider = pa.array([first, None]).cast(pa.array([later]).type)
    assert conformed(wider, pa.array([first]).type, "Here").to_pylist() == [first, None]


@pytest.mark.parametrize("gaps", [False, True])
def test_dictionaries_that_pyarrow_cannot_unify_are_read(gaps):
    levels = [[None if gaps and not i else f"{part}-{i}" for i in range(100)] for part in range(3)]
    indices = pa.array(np.arange(200) % 100, pa.int32() if gaps else pa.int8())
    keys = pa.chunked_array([pa.DictionaryArray.from_arrays(indices, each) for each in levels])
    source = pa.table({"key": keys, "y": SHOP.y})
    means = SHOP.y.groupby(pd.Series(keys.to_pylist())).transform("mean")
    np.testing.assert_allclose(regress(source, "y", absorb="key", drop_missing=True).predict(source), means)


@pytest.mark.parametrize("role", ["categories", "absorb"])
def test_the_error_of_a_spreadsheet_among_levels_gets_a_warning(tmp_path, role):
    (warning,) = regress(written(tmp_path / "t.csv", ["1", "#DIV/0!", "2"]), "y", **{role: "key"}).warnings
    assert "'#DIV/0!', which is a spreadsheet's error" in warning
    assert regress(written(tmp_path / "t.csv", ["1", "#2", "2"]), "y", **{role: "key"}).warnings == ()
