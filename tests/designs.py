"""Sparse designs of categorical factors, which are rank-deficient."""

import numpy as np
import scipy.sparse


def dummies(levels, count):
    rows = len(levels)
    return scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), levels)), shape=(rows, count))


def one_hot(rows, *counts, skew=0.0, seed=0):
    """A factor for each count of levels. Level i is drawn in proportion to i^-skew, and every level occurs."""
    rng, factors = np.random.default_rng(seed), []
    for count in counts:
        shares = np.arange(1.0, count + 1) ** -skew
        levels = np.r_[np.arange(count), rng.choice(count, rows - count, p=shares / shares.sum())]
        factors.append(dummies(rng.permutation(levels), count))
    return beside(*factors)


def beside(*parts):
    """The parts side by side. A vector is one column."""
    columns = [part if scipy.sparse.issparse(part) else np.reshape(part, (len(part), -1)) for part in parts]
    return scipy.sparse.hstack([scipy.sparse.csr_array(part) for part in columns], format="csr")
