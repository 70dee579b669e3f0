import pytest
from hypothesis import given
from hypothesis import strategies as st

from oocsolve.errors import InputError, OocsolveError
from oocsolve.storage.stores.address import Address, parse_address, redact


@pytest.mark.parametrize(
    ("text", "location", "key", "remote"),
    [
        ("a.h5", "a.h5", None, False),
        ("a.h5::/group/A/", "a.h5", "group/A", False),
        ("a.h5::", "a.h5", None, False),
        ("odd::name.h5::A", "odd::name.h5", "A", False),
        (r"C:\data\a.h5::A", r"C:\data\a.h5", "A", False),
        ("file:///data/a%20b.h5::A", "/data/a b.h5", "A", False),
        ("s3://bucket/a.zarr::A", "s3://bucket/a.zarr", "A", True),
        ("http://[::1]:80/a.h5", "http://[::1]:80/a.h5", None, True),
        ("http://[::1]:80/a.h5?sig=1::A", "http://[::1]:80/a.h5?sig=1", "A", True),
    ],
)
def test_parts(text, location, key, remote):
    address = parse_address(text)
    assert (address.location, address.key, address.remote) == (location, key, remote)


@pytest.mark.parametrize("text", ["", "::A", "a\0b", "zip::s3://bucket/a.zip", "file://host/a.h5"])
def test_refused(text):
    with pytest.raises(InputError):
        parse_address(text)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https://me:SECRET@host/a.h5::A", "https://host/a.h5::A"),
        ("https://host:8/a.h5?token=SECRET::A", "https://host:8/a.h5::A"),
        ("s3://KEY:SEC/RET+x@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://me:SE@CRET@host/a.h5?mail=SECRET@x", "https://host/a.h5"),
        ("https://host/@me/a.h5", "https://host/@me/a.h5"),
        ("what?.h5::A", "what?.h5::A"),
    ],
)
def test_credentials_are_not_shown(text, shown):
    address = parse_address(text)
    assert (str(address), repr(address)) == (shown, f"Address({shown!r})")
    assert redact(f"Cannot open '{text}', sorry.") == f"Cannot open '{shown}', sorry."


FRAGMENTS = ["::", ":", "/", "://", "s3", "http://", "file://", "@", "?", "#", "[", "]", "~", "%", "%00", "a"]


@given(st.lists(st.sampled_from(FRAGMENTS) | st.text(max_size=3), max_size=10).map("".join))
def test_any_text_is_an_address_or_an_error(text):
    assert isinstance(redact(text), str)
    try:
        address = parse_address(text)
    except OocsolveError:
        return
    assert isinstance(address, Address)
    assert address.location
    assert address.key != ""
    assert isinstance(str(address), str)


@given(st.text("ab/:@+=#", max_size=6), st.text("ab/:@+=&#", max_size=6).filter(lambda text: "::" not in text))
def test_no_password_or_query_survives(password, query):
    text = f"https://user:SECRET{password}SECRET@host/a.h5?SECRET{query}SECRET::A"
    assert "SECRET" not in str(parse_address(text)) + redact(text)
