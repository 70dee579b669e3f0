"""Absorbed effects give the regression on indicator columns."""

import numpy as np
import pandas as pd
import pytest
from models import assert_matches, design_matrix, peer, shop

from oocsolve import regress
from oocsolve.regression.absorbing import equations


def panel(workers=120, firms=20, moving=0.15, seed=0):
    """Workers who seldom change their firm, and never leave their one of three markets. Some are seen only once."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.integers(1, 9, workers))
    spell = np.cumsum((np.diff(worker, prepend=-1) > 0) | (rng.random(len(worker)) < moving))
    firm = 3 * rng.integers(0, firms, spell.max() + 1)[spell] + worker % 3
    frame = shop(len(worker), seed).assign(worker=worker, firm=firm)
    frame["price"] += np.sin(firm) + worker / workers
    return frame.assign(y=frame.y + 50 * np.cos(worker) + firm).sample(frac=1, random_state=0)


@pytest.mark.parametrize("errors", [{}, {"errors": "robust"}, {"cluster": "firm"}, {"cluster": "store"}], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "worker"], ["day", "worker", "firm"]], ids="+".join)
def test_estimates_match_the_regression_on_indicators(absorb, weights, errors):
    frame, columns = panel(), ["price", "region", "advert"]
    options = {"categories": ["region"], "absorb": absorb, "weights": weights, **errors}
    model, fitted = regress(frame, "y", columns=columns, **options), peer(frame, "y", columns, **options)
    assert model.names == ("price", "region[north]", "region[west]", "advert")
    assert_matches(model, fitted)
    np.testing.assert_allclose(model.predict(frame), fitted.fittedvalues, rtol=1e-10)
    assert ["more than two" in warning for warning in model.warnings] == [True] * (len(absorb) > 2)


@pytest.mark.slow
def test_a_small_budget_works_from_scratch():
    frame = pd.concat([panel(moving=0.9)] * 20, ignore_index=True).assign(y=lambda f: f.y + np.sin(f.index))
    options = {"absorb": ["worker", "firm", "day"], "cluster": "store"}
    model = regress(frame, "y", columns=["price"], memory="1MB", **options)
    assert model.io.scratch_bytes > 0
    assert model.io.passes > 3
    assert_matches(model, peer(frame, "y", ["price"], **options))


def test_nested_factors_and_columns_that_the_effects_explain():
    frame = panel().assign(market=lambda f: f.worker % 3, age=lambda f: 1e6 + 0.1 * f.day - 0.7 * f.worker)
    assert_matches(
        regress(frame, "y", columns="price", absorb=["market", "worker"]),
        peer(frame, "y", ["price"], absorb=["worker"]),
    )
    model = regress(frame, "y", columns=["age", "price"], absorb=["day", "worker"])
    fitted = peer(frame, "y", ["price"], absorb=["day", "worker"])
    assert "absorbed effects or the other columns: 'age'." in model.warnings[0]
    np.testing.assert_allclose(model.standard_errors, [np.nan, fitted.bse["price"]], rtol=1e-9)


def chain(links):
    worker = np.repeat(np.arange(links), 3)
    return shop(3 * links).assign(worker=worker, firm=worker + np.tile([0, 1, 1], links))


def test_a_chain_of_firms_converges_or_says_that_it_did_not(monkeypatch):
    frame, options = chain(150), {"absorb": ["worker", "firm"]}
    assert_matches(regress(frame, "y", columns="price", **options), peer(frame, "y", ["price"], **options))
    monkeypatch.setattr(equations, "_MOST_STEPS", 5)
    model = regress(frame, "y", columns="price", **options)
    assert "did not converge" in model.warnings[0]
    assert np.isnan(model.standard_errors).all()


def test_levels_that_were_never_linked_have_no_prediction():
    frame = panel()
    model = regress(frame, "y", columns="price", absorb=["worker", "firm"])
    new = frame.assign(firm=np.roll(frame.firm, 1))
    both = design_matrix(pd.concat([frame, new], ignore_index=True), ["price", "worker", "firm"], ["worker", "firm"])
    X, Z = np.split(both.to_numpy(), 2)
    inverse = np.linalg.pinv(X, 1e-10)
    is_estimable = abs(Z @ inverse @ X - Z).max(axis=1) < 1e-8
    assert 0.1 < is_estimable.mean() < 0.9
    np.testing.assert_allclose(model.predict(new), np.where(is_estimable, Z @ inverse @ frame.y, np.nan), rtol=1e-9)


def test_a_ridge_spares_the_effects_of_each_target_and_effects_need_no_predictor():
    frame = panel()
    within = frame[["price", "y", "advert"]] - frame.groupby("firm")[["price", "y", "advert"]].transform("mean")
    model = regress(frame, ["y", "advert"], columns="price", absorb="firm", ridge=900)
    expected = within.price @ within[["y", "advert"]] / (within.price @ within.price + 900)
    np.testing.assert_allclose(model.coefficients, [expected], rtol=1e-10)
    means = regress(frame, "y", columns=[], absorb="firm", cluster="firm")
    np.testing.assert_allclose(means.predict(frame), frame.y - within.y, rtol=1e-12)
    assert "firm (" in str(means)
