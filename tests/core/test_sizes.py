"""Sizes in bytes are parsed from text and formatted as text."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from oocsolve import InputError
from oocsolve.core.sizes import format_size, parse_duration, parse_size


@given(
    st.text() | st.from_regex(r"\s?[0-9.e+-]{1,8}\s?[kKmMgGtTx]?i?[bB]?", fullmatch=True) | st.floats() | st.integers()
)
def test_a_size_parses_or_is_refused(text):
    try:
        size = parse_size(text)
    except InputError:
        return
    assert isinstance(size, int)
    assert size >= 1


@given(st.integers(1, 10**17))
def test_a_size_that_is_rounded_up_is_enough(size):
    assert size <= parse_size(format_size(size, round_up=True)) <= 1.011 * size


def test_sizes():
    texts = ["512MB", "2GiB", "1.5 gb", "1e6", " 3 k ", 7.0]
    assert list(map(parse_size, texts)) == [512_000_000, 2 << 30, 1_500_000_000, 1_000_000, 3000, 7]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("1e-3", 0.001), ("45s", 45), ("10 min", 600), ("1H", 3600), ("1h 30m", 5400), ("1.5 days", 129_600)],
)
def test_a_duration(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "1:30", "5ms", "1h30", "-1h", "h", "2 months"])
def test_what_is_not_a_duration(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)
