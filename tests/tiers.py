"""Dividing the cases of one test between the quick tier and the full suite."""

import pytest


def slow_except(values, *quick):
    """The values of one parameter, each marked slow unless it is among `quick`."""
    assert all(value in values for value in quick)
    return [value if value in quick else pytest.param(value, marks=pytest.mark.slow) for value in values]
