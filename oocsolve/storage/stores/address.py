"""Addresses: `PATH::KEY`, where PATH is a local path or a URL, and how to show one without its secrets."""

from __future__ import annotations

import glob
import os
import re
from dataclasses import dataclass

from oocsolve.errors import InputError

STANDARD_INPUT = "-"
"""The location that stands for standard input. A file of that name is given as ./-."""

# A scheme has at least two characters, so that a Windows drive letter is not taken for one.
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]{1,31}://")
_URL_IN_TEXT = re.compile(_SCHEME.pattern + r"\S*")
_HOST_AND_PORT = re.compile(r"(\[[0-9A-Fa-f:.]*\]|[^:@]*)(:[0-9]+)?")
_BRACKETS = re.compile(r"\[[^\[\]/]*\]\Z")
_SLICE = re.compile(r"\[[-+0-9\s:,.]*\]")


@dataclass(frozen=True, repr=False)
class Address:
    """The location of a file or store, and the key of an array in it.

    The key may end in a slice, or be only a slice. Whether it does is known only when the file is open.
    `location` may hold credentials; `str()` never shows them.
    """

    location: str
    key: str | None = None

    @property
    def remote(self) -> bool:
        return _SCHEME.match(self.location) is not None

    @property
    def place(self) -> str:
        """The location without its credentials and query, which is safe to show in a message."""
        return _without_secrets(self.location) if self.remote else self.location

    def absolute(self) -> Address:
        """The same address with an absolute path, so that it does not depend on the working directory."""
        return (
            self
            if self.remote or self.location == STANDARD_INPUT
            else Address(os.path.abspath(self.location), self.key)
        )

    def __str__(self) -> str:
        return self.place if self.key is None else f"{self.place}::{self.key}"

    def __repr__(self) -> str:
        return f"Address({str(self)!r})"


def parse_address(text: str | os.PathLike[str]) -> Address:
    """Split PATH::KEY at the last `::`. A path that itself holds `::` is written with one more at its end.

    PATH[SLICE] is short for PATH::[SLICE].
    """
    text = os.fspath(text)
    if "\0" in text:
        raise InputError("An address cannot hold a NUL character. Give PATH or PATH::KEY.")
    # The colons inside an IPv6 host are not the separator of a key.
    host = re.match(_SCHEME.pattern + r"([^/]*@)?\[[0-9A-Fa-f:.]*\]", text)
    start = host.end() if host else 0
    # Nor are the colons inside a slice.
    brackets = split_brackets(text[start:])[1]
    cut = text.rfind("::", start, len(text) - len(brackets) if looks_like_slice(brackets) else None)
    location, key = (text, "") if cut < 0 else (text[:cut], text[cut + 2 :])
    if _SCHEME.match(key) or re.match(r"\w+::" + _SCHEME.pattern, location):
        raise InputError("Chained URLs (a::b://...) are not supported. Give one URL, as URL or URL::KEY.")
    if location[:7].lower() == "file://":
        location = _local_path(location)
    if not location.strip():
        raise InputError("The address names no file. Give PATH or PATH::KEY, such as system.h5::A.")
    if not _SCHEME.match(location) and (location == "~" or location.startswith(("~/", "~" + os.sep))):
        location = os.path.expanduser(location)
    if cut < 0 and brackets and _ends_in_slice(location):
        location, key = split_brackets(location)
    return Address(location, key.strip("/") or None)


def split_brackets(text: str) -> tuple[str, str]:
    """The text before a final pair of square brackets, and the brackets with their content, which may be absent."""
    match = _BRACKETS.search(text)
    return (text[: match.start()], match.group()) if match else (text, "")


def looks_like_slice(brackets: str) -> bool:
    return _SLICE.fullmatch(brackets) is not None


def _ends_in_slice(location: str) -> bool:
    """Whether the final brackets of a location are a slice, and neither a part of a name nor a pattern."""
    stem, brackets = split_brackets(location)
    if _SCHEME.match(location):
        return looks_like_slice(brackets) and ("?" not in stem or ":" in brackets)
    if not stem or os.path.lexists(location):
        return False
    # As a pattern, b.npy[:10] would match a stray b.npy1.
    if ":" in brackets and os.path.lexists(stem):
        return True
    if next(glob.iglob(location, recursive=True), None) is not None:
        return False
    return ":" in brackets or "," in brackets or next(glob.iglob(stem, recursive=True), None) is not None


def redact(text: str) -> str:
    """The text, with the user name, password and query of every URL in it taken out."""

    def clean(match: re.Match[str]) -> str:
        url = match.group()
        closing = url[len(url.rstrip("'\".,;)>")) :]
        url = url[: len(url) - len(closing)]
        location, separator, key = url.rpartition("::")
        if separator and "?" in location and not re.search(r"[=&@]", key):
            return _without_secrets(location) + separator + key + closing
        return _without_secrets(url) + closing

    return _URL_IN_TEXT.sub(clean, text)


def _without_secrets(url: str) -> str:
    scheme, _, rest = url.partition("://")
    authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
    if "@" in rest and not _HOST_AND_PORT.fullmatch(authority):
        # An unescaped password may hold any of / ? # @, so everything up to the last @ before the query is removed.
        rest = rest.partition("@")[2].partition("?")[0].rpartition("@")[2]
    return f"{scheme}://{rest.partition('?')[0]}"


def _local_path(url: str) -> str:
    from urllib.request import url2pathname

    rest = url[len("file://") :].removeprefix("localhost")
    if not rest.startswith("/") or rest.startswith("//") or "%00" in rest:
        raise InputError("A file:// URL must name an absolute local path, as in file:///data/system.h5.")
    return url2pathname(rest)
