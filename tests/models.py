"""Tables for regressions, and their answers from statsmodels on indicator columns."""

import numpy as np
import pandas as pd


def shop(rows=600, seed=0):
    """Numbers, a text category, an integer category, weights, clusters, and noise of unequal variance."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "price": rng.normal(20, 3, rows),
            "region": rng.choice(["west", "east", "north"], rows),
            "size": rng.choice([10, 9, 100], rows),
            "advert": rng.exponential(size=rows),
            "w": rng.uniform(0.2, 3, rows),
            "store": rng.integers(0, 25, rows),
            "day": rng.integers(0, 12, rows),
        }
    )
    noise = rng.normal(size=rows) * (1 + frame.advert) + np.sin(frame.store) + np.cos(frame.day)
    frame["y"] = 300 - 2 * frame.price + 3 * frame.advert + 4 * (frame.region == "west") + frame["size"] / 50 + noise
    return frame


def design_matrix(frame, columns, categories=(), intercept=True):
    parts, has_constant = {"intercept": 1.0} if intercept else {}, intercept
    for name in columns:
        if name in categories:
            parts |= {f"{name}[{level}]": frame[name] == level for level in sorted(set(frame[name]))[has_constant:]}
            has_constant = True
        else:
            parts[name] = frame[name]
    return pd.DataFrame(parts, index=frame.index).astype(float)


def peer(frame, target, columns, categories=(), absorb=(), weights=None, intercept=True, errors=None, cluster=None):
    import scipy.linalg
    from statsmodels.regression.linear_model import WLS

    X = design_matrix(frame, columns, categories, intercept or bool(absorb))
    if absorb:  # statsmodels corrects clustered errors by the number of columns, so redundant ones must go.
        effects = design_matrix(frame, absorb, absorb)
        upper, order = scipy.linalg.qr(effects, mode="r", pivoting=True)
        X = X.drop(columns="intercept").join(effects.iloc[:, order[abs(upper.diagonal()) > 1e-9]])
    model = WLS(frame[target], X, weights=frame[weights] if weights else 1.0)
    if cluster:
        return model.fit("qr", "cluster", {"groups": pd.factorize(frame[cluster])[0]}, use_t=True)
    return model.fit("qr", "HC1" if errors == "robust" else "nonrobust", use_t=True)


def assert_matches(model, fitted, rtol=1e-9):
    names = list(model.names)
    np.testing.assert_allclose(model.coefficients, fitted.params[names], rtol=rtol)
    np.testing.assert_allclose(model.standard_errors, fitted.bse[names], rtol=rtol)
    np.testing.assert_allclose(model.p_values, fitted.pvalues[names], rtol=1e4 * rtol, atol=1e-300)
    np.testing.assert_allclose(np.transpose(model.intervals(0.9)), fitted.conf_int(0.1).loc[names], rtol=100 * rtol)
    np.testing.assert_allclose(model.r_squared, fitted.rsquared, rtol=rtol)
    assert model.rows == fitted.nobs


def assert_same(model, other, rtol=1e-10):
    assert (model.names, model.rows, model.dropped_rows) == (other.names, other.rows, other.dropped_rows)
    for name in ("coefficients", "standard_errors", "r_squared"):
        np.testing.assert_allclose(getattr(model, name), getattr(other, name), rtol=rtol)
