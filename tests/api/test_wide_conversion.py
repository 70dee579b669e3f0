"""Converting a few columns of a table does not depend on how many others it has."""

import pandas as pd
import pytest
from systems import dense_answer, error, normal

from oocsolve import convert, solve


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_few_columns_of_a_very_wide_table_convert():
    pd.DataFrame(normal(3, 6000)).add_prefix("c").to_csv("wide.csv", index=False)
    converted = convert("wide.csv", "wide.h5", target="c1", columns="c0")
    assert error(solve(converted.A, converted.b).x, dense_answer(normal(3, 6000)[:, :1], normal(3, 6000)[:, 1])) < 1e-12
