"""Attributes, reduced to the values that both HDF5 and strict JSON can hold."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from oocsolve.errors import InputError

FORMAT_VERSION = 1

Attributes: TypeAlias = Mapping[str, str | float | bool | Sequence[str] | None]
Plain: TypeAlias = str | float | bool | list[str] | list[int]


def plain_attributes(attrs: Attributes | None) -> dict[str, Plain]:
    """The attributes to store, with oocsolve's format version added. Those that are None are left out."""
    plain = {_text(name): _plain(name, value) for name, value in (attrs or {}).items() if value is not None}
    if "" in plain:
        raise InputError("An attribute has an empty name. Give it one.")
    return plain | {"oocsolve_format": FORMAT_VERSION}


def _plain(name: str, value: object) -> Plain:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        # HDF5 has no wider integer, and a seed may be any size.
        return int(value) if abs(int(value)) < 2**63 else str(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return [_text(item) for item in value]
    raise InputError(
        f"The attribute {name!r} is of type {type(value).__name__}. "
        "Give a string, a number, a boolean or a list of strings."
    )


def _text(text: str) -> str:
    """Escape NUL and undecodable bytes, which file and column names can hold but HDF5 strings cannot."""
    return str(text).encode(errors="backslashreplace").decode().replace("\0", "\\x00")
