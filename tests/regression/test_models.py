"""A model predicts, prints, is saved, and grows."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from models import assert_matches, assert_same, peer, shop
from reading import peak_of
from systems import consistent, normal

import oocsolve
from oocsolve import InputError, Model, StorageError, regress

ROOT = Path(__file__).parents[2]
OPTIONS = {"columns": ["price", "region", "advert", "size"], "categories": ["region", "size"], "weights": "w"}


def test_predictions_match_columns_by_name_and_keep_a_row_for_each_row(tmp_path):
    frame = shop()
    model, expected = regress(frame, "y", **OPTIONS), peer(frame, "y", **OPTIONS).fittedvalues.to_numpy().copy()
    new = frame[["size", "advert", "region", "price"]].assign(id=[f"{i:05}" for i in frame.index])
    new.loc[3, "price"], new.loc[4, "size"], new.loc[5, "region"], new.loc[6, "advert"] = np.nan, np.nan, "moon", np.nan
    expected[3:7] = np.nan
    new.rename(columns={"price": "Price"}).to_csv(tmp_path / "new.csv", index=False)
    for source in (new, tmp_path / "new.csv"):
        np.testing.assert_allclose(model.predict(source, memory="100kB"), expected, rtol=1e-12)
        counts = model.write_predictions(source, tmp_path / "p.parquet", keep=["id", "advert"], overwrite=True)
        assert (counts.rows, counts.missing_values, counts.new_levels) == (600, 3, 1)
        written = pd.read_parquet(tmp_path / "p.parquet")
        assert list(written) == ["id", "advert", "predicted_y"]
        assert list(written.id) == list(new.id)
        np.testing.assert_allclose(written.predicted_y, expected, rtol=1e-12)
    assert np.isnan(model.predict(frame.assign(price=np.inf))).all()
    assert model.predict(frame[:0]).shape == (0,)
    with pytest.raises(InputError, match="no column 'advert'"):
        model.predict(new.drop(columns="advert"))
    with pytest.raises(InputError, match="'region', 'size' of a table"):
        model.predict(normal(5, 4))


@pytest.mark.parametrize("columns", [["price", "region"], ["price"], ["region"], ["region", "area"]], ids=str)
@pytest.mark.parametrize("rows", [20, 9000])
def test_a_row_of_gaps_keeps_its_place_and_a_file_needs_no_numbers(tmp_path, columns, rows):
    frame = shop(rows).assign(area=lambda frame: np.where(frame.day > 5, "New York", "Bath"))
    model, expected = regress(frame, "y", columns=columns), peer(frame, "y", columns, ["region", "area"]).fittedvalues
    new = frame[columns].copy()
    new.loc[[0, 7, rows - 1]] = expected[[0, 7, rows - 1]] = np.nan
    (tmp_path / "new.csv").write_text(new.to_csv(index=False).replace('""', ""))
    np.testing.assert_allclose(model.predict(tmp_path / "new.csv"), expected, rtol=1e-12)


def test_a_matrix_is_matched_by_position_and_must_have_the_same_width():
    frame = shop()
    model = regress(frame, ["y", "w"], columns=["price", "advert"])
    A = frame[["price", "advert"]].to_numpy()
    np.testing.assert_allclose(model.predict(A), np.c_[np.ones(600), A] @ model.coefficients, rtol=1e-12)
    with pytest.raises(InputError, match=r"2 predictors, but .* 3 columns"):
        model.predict(normal(5, 3))
    np.testing.assert_allclose(regress(frame, "y", columns=[]).predict(frame[["region"]]), [frame.y.mean()] * 600)


@pytest.mark.slow
def test_predictions_are_written_within_the_budget(tmp_path):
    model, table = regress(shop(), "y", **OPTIONS), pa.Table.from_pandas(shop(300_000))
    model.write_predictions(table[:9], tmp_path / "first.csv")
    assert peak_of(lambda: model.write_predictions(table, tmp_path / "p.csv", keep="day", memory="8MB")) < 2e6
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").predicted_y, model.predict(table), rtol=1e-14)


@pytest.mark.parametrize("options", [{}, {"absorb": ["store", "day"], "cluster": "store"}, {"ridge": "auto"}], ids=str)
def test_a_saved_model_is_the_same_model(tmp_path, options):
    model = regress(shop(), ["y", "w"], **OPTIONS, **options)
    model.save(tmp_path / "m.npz")
    loaded = Model.load(tmp_path / "m.npz")
    assert (loaded.to_dict(), str(loaded)) == (model.to_dict(), str(model))
    np.testing.assert_array_equal(loaded.predict(shop(seed=1)), model.predict(shop(seed=1)))


def test_a_later_format_damage_and_other_files_are_refused(tmp_path):
    regress(shop(), "y", **OPTIONS).save(path := tmp_path / "m.npz")
    with zipfile.ZipFile(path) as saved, zipfile.ZipFile(tmp_path / "later.npz", "w") as later:
        later.writestr("header.json", json.dumps(json.loads(saved.read("header.json")) | {"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        Model.load(tmp_path / "later.npz")
    with pytest.raises(InputError, match="cannot grow"):
        regress(shop(), "y", state=path, **OPTIONS)
    with pytest.raises(InputError, match="fit, not a model"):
        Model.load(ROOT / "tests/fixtures/fit-with-signatures.npz")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(StorageError, match="damaged"):
        Model.load(path)


def test_the_stored_models_of_format_1_predict_and_grow(tmp_path):
    """Both files were made from the first 40 rows of the table beside them, with the options that are used here."""
    folder = ROOT / "tests/fixtures/models1"
    frame = pd.read_csv(folder / "table.csv")
    absorbed, fitted = Model.load(folder / "absorbed.npz"), peer(frame[:40], "y", **OPTIONS, absorb=["day"])
    assert_matches(absorbed, fitted)
    np.testing.assert_allclose(absorbed.predict(frame[:40]), fitted.fittedvalues, rtol=1e-10)
    (tmp_path / "m.npz").write_bytes((folder / "growing.npz").read_bytes())
    grown = regress(folder / "table.csv", None, state=tmp_path / "m.npz")
    assert grown.added_rows == 20
    assert_matches(grown, peer(frame, "y", **OPTIONS))


def test_a_model_grows_night_by_night_even_when_its_reference_level_changes(tmp_path):
    nights = [shop(seed=seed) for seed in range(3)]
    nights[1].loc[:50, "region"], nights[2].loc[:9, "size"], nights[2].loc[20, "size"] = "centre", 5, np.nan
    state, options = tmp_path / "m.npz", OPTIONS | {"drop_missing": True}
    for night, frame in enumerate(nights):
        frame.to_csv(tmp_path / f"night-{night}.csv", index=False)
        model = regress(str(tmp_path / "night-*.csv"), "y", state=state, **options)
        assert (model.added_rows, model.io.passes, model.warnings) == (600 - (night == 2), 1, ())
        assert_same(model, regress(pd.concat(nights[: night + 1]), "y", **options))
    assert model.names[2:5] == ("region[east]", "region[north]", "region[west]")
    assert regress(str(tmp_path / "night-*.csv"), "y", state=state, **options).io.passes == 0
    everything = regress(pd.concat(nights), "y", ridge=3, **options)
    assert_same(regress(None, None, state=state, ridge=3), everything)
    np.testing.assert_allclose(Model.load(state).predict(nights[1]), model.predict(nights[1]))


def test_rows_that_a_model_holds_are_not_counted_again(tmp_path):
    frame, state = shop(900), tmp_path / "m.npz"
    frame.loc[[5, 700], "price"] = np.nan

    def added(source, **options):
        return regress(source, "y", state=state, drop_missing=True, memory="1MB", **OPTIONS, **options).added_rows

    frame[:300].to_csv(log := tmp_path / "log.csv", index=False)
    frame[:300].to_parquet(tmp_path / "copy.parquet")
    assert [added(log), added(log), added(tmp_path / "copy.parquet"), added(frame[:300])] == [299, 0, 0, 0]
    frame[:600].to_csv(log, index=False)
    assert [added(log), added(pa.Table.from_pandas(frame).to_reader(100))] == [300, 299]
    assert_same(Model.load(state), regress(frame, "y", drop_missing=True, **OPTIONS))
    assert added(tmp_path / "copy.parquet", keep_alike=True) == 299
    assert added(frame[:300].assign(region=frame.region[:300].str.upper())) == 299
    shop(seed=1).to_csv(log, index=False)
    assert added(log) == 600
    assert any("old rows have changed" in warning for warning in regress(None, None, state=state).warnings)


def test_a_sparse_matrix_grows(tmp_path):
    A, y = scipy.sparse.random_array((900, 40), density=0.1, format="csr", rng=0), normal(900)
    for rows in (slice(400), slice(400), slice(900)):
        model = regress(A[rows], y[rows], state=tmp_path / "m.npz")
    assert_same(model, regress(A.toarray(), y))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"errors": "robust"}, "needs all rows"),
        ({"cluster": "store"}, "needs all rows"),
        ({"absorb": "store"}, "needs all rows"),
        ({"target": "day"}, "differs in its target"),
        ({"weights": None}, "differs in its weights"),
        ({"categories": "region"}, "differs in its categories"),
        ({"columns": ["price", "day"]}, "differs in its predictors"),
        ({"intercept": False}, "differs in its intercept"),
        ({"target": None}, "are fixed"),
        ({"data": shop(seed=1).assign(price=lambda frame: frame.price.mask(frame.index == 599))}, "Row 600"),
    ],
)
def test_a_refused_night_leaves_the_model_as_it_was(tmp_path, change, message):
    regress(shop(), "y", state=(state := tmp_path / "m.npz"), **OPTIONS)
    before = state.read_bytes()
    with pytest.raises(InputError, match=message):
        regress(**{"data": shop(seed=1), "target": "y", "state": state} | OPTIONS | change)
    assert state.read_bytes() == before


def test_printing_shows_the_table_and_keeps_names_as_text():
    name = "<b>\x1b[31m"
    frame = shop().rename(columns={"price": name})
    model, result = regress(frame, "y", columns=[name, "region"]), oocsolve.solve(frame[[name]], frame.y)
    fitted = peer(frame, "y", [name, "region"], ["region"])
    line = next(line for line in str(model).splitlines() if line.startswith("region[west]"))
    shown = [each["region[west]"] for each in (fitted.params, fitted.bse, fitted.tvalues, fitted.pvalues)]
    np.testing.assert_allclose(np.array(line.split()[1:5], float), shown, rtol=5e-3)
    assert f"{result.x[0]:.6g}" in str(result)
    for each in (model, result):
        assert "<b>\\x1b[31m" in str(each)
        assert "&lt;b&gt;" in each._repr_html_()
        assert "<b>" not in each._repr_html_()
    plan = oocsolve.plan(*consistent(300, 50))
    assert all("300×50" in text and plan.method in text for text in (str(plan), plan._repr_html_()))
    assert "50×9, of which the start" in str(oocsolve.solve(normal(300, 50), normal(300, 9, is_complex=True)))


def test_one_column_cannot_stand_in_for_two_whose_names_differ_in_case():
    frame = shop().rename(columns={"price": "t", "advert": "T"})
    model = regress(frame, "y", columns=["t", "T"])
    np.testing.assert_allclose(model.predict(frame[["T", "t"]]), peer(frame, "y", ["t", "T"]).fittedvalues)
    with pytest.raises(InputError, match=r"needs the columns 't', 'T', but .* has only 't'"):
        model.predict(frame[["t"]])


@pytest.mark.parametrize("other", [20240101, pd.Timedelta(days=3)], ids=["numbers", "durations"])
def test_a_model_of_dates_refuses_a_column_that_holds_something_else(tmp_path, other):
    frame = shop().assign(when=lambda frame: pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.day, "D"))
    model = regress(frame, "y", columns="when", time_unit="days", state=tmp_path / "m.npz")
    frame.to_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(model.predict(tmp_path / "t.csv"), peer(frame, "y", ["day"]).fittedvalues)
    with pytest.raises(InputError, match="was fitted to dates or times"):
        model.predict(frame.assign(when=other))
    with pytest.raises(InputError, match="was fitted to dates or times"):
        regress(frame.assign(when=other), None, state=tmp_path / "m.npz")


def test_a_last_row_of_totals_gets_a_prediction_too(tmp_path):
    (tmp_path / "t.csv").write_text("id,price\na,1\nb,2\nTotal,3\n")
    model = regress(shop(), "y", columns="price")
    np.testing.assert_allclose(model.predict(tmp_path / "t.csv"), np.polyval(model.coefficients[::-1], [1, 2, 3]))


def test_a_night_that_loses_the_ridge_says_so(tmp_path):
    regress(shop(), "y", columns="price", ridge=100, state=tmp_path / "m.npz")
    for seed, count in ((1, 1), (2, 0)):
        model = regress(shop(seed=seed), None, state=tmp_path / "m.npz")
        assert ["had a ridge" in warning for warning in model.warnings] == [True] * count


def test_predictions_repeat_that_a_column_was_collinear(tmp_path):
    regress(shop().assign(year=2024), "y", columns=["price", "year"]).save(tmp_path / "m.npz")
    counts = Model.load(tmp_path / "m.npz").write_predictions(shop().assign(year=2025), tmp_path / "p.csv")
    assert ["left out 'year' as collinear" in warning for warning in counts.warnings] == [True]
