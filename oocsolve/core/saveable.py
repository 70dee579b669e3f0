"""State as plain data: a JSON tree and a list of arrays, with no pickle.

Only classes marked `@saveable` can be rebuilt, so a stored tree cannot name code to run.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_T = TypeVar("_T", bound=type)
_CLASSES: dict[str, type] = {}
_STORED_NAMES: dict[type, str] = {}
_STORED_FIELDS: dict[str, dict[str, str]] = {}


def saveable(stored_name: str, *, renamed: dict[str, str] | None = None) -> Callable[[_T], _T]:
    """Let a dataclass be stored under a name that never changes, whatever the class comes to be called.

    The stored name and the names of the fields are part of the format. A field that is added needs a default.
    `renamed` gives the stored name of each field whose Python name has changed.
    """

    def register(cls: _T) -> _T:
        known = _CLASSES.setdefault(stored_name, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"two saveable classes are stored as {stored_name}")
        _STORED_NAMES[cls], _STORED_FIELDS[stored_name] = stored_name, renamed or {}
        return cls

    return register


def flatten(value: Any, arrays: list[NDArray[Any]]) -> Any:
    """The JSON tree of a value. Its arrays are appended to `arrays`, not copied."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        place = next((i for i, array in enumerate(arrays) if array is value), len(arrays))
        arrays[place : place + 1] = [value]
        return {"array": place}
    if isinstance(value, list):
        return [flatten(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": flatten(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": flatten([list(pair) for pair in value.items()], arrays)}
    if dataclasses.is_dataclass(value) and type(value) in _STORED_NAMES:
        name = _STORED_NAMES[type(value)]
        stored = {f.name: _STORED_FIELDS[name].get(f.name, f.name) for f in dataclasses.fields(value)}
        return {"class": name, "fields": {key: flatten(getattr(value, own), arrays) for own, key in stored.items()}}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def rebuild(tree: Any, arrays: list[NDArray[Any]]) -> Any:
    """The inverse of `flatten`."""
    match tree:
        case list():
            return [rebuild(item, arrays) for item in tree]
        case {"array": place}:
            return arrays[place]
        case {"tuple": items}:
            return tuple(rebuild(items, arrays))
        case {"dict": pairs}:
            return dict(rebuild(pairs, arrays))
        case {"class": name, "fields": fields}:
            own = {key: own for own, key in _STORED_FIELDS[name].items()}
            return _CLASSES[name](**{own.get(key, key): rebuild(item, arrays) for key, item in fields.items()})
    return tree
