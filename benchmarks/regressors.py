"""The contenders of regression.py. Each runs in a process of its own, which imports only what that contender needs.

Each returns the coefficients, and then the standard errors if it has any.
"""

import json
import sys
from itertools import combinations_with_replacement

from contenders import peak


def oocsolve(path, **options):
    from oocsolve import regress

    model = regress(path, "y", **options)
    return model.coefficients, model.standard_errors


def duckdb(path):
    import duckdb
    import numpy as np

    names = ["1", *(f"x{place}" for place in range(10)), "y"]
    sums = ", ".join(f"sum({first} * {second})" for first, second in combinations_with_replacement(names, 2))
    gram = np.zeros((len(names), len(names)))
    gram[np.triu_indices(len(names))] = duckdb.sql(f"SELECT {sums} FROM '{path}'").fetchall()[0]
    gram += np.triu(gram, 1).T
    return [np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])]


def pyfixest(path):
    import pandas
    import pyfixest

    # Its correction for small samples is set to count every effect, as oocsolve's does.
    options = {"vcov": {"CRV1": "firm"}, "ssc": pyfixest.ssc(k_fixef="full"), "lean": True, "copy_data": False}
    fit = pyfixest.feols("y ~ x0 + x1 + x2 | worker + firm", pandas.read_parquet(path), **options)
    return fit.coef(), fit.se()


if __name__ == "__main__":
    name, path, options = sys.argv[1:]
    estimates = [list(map(float, row)) for row in globals()[name](path, **json.loads(options))]
    print(json.dumps({"estimates": estimates, "peak": peak()}))
