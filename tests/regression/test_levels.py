"""A column's levels are the same, whichever type or file holds them."""

import numpy as np
import pandas as pd
import pytest
from models import assert_matches, peer, shop

from oocsolve import regress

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
