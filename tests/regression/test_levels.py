"""A column's levels are the same, whichever type or file holds them."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from models import assert_matches, assert_same, peer, shop
from pyarrow import parquet

from oocsolve import InputError, regress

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
