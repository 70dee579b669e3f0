"""The CF (Climate and Forecast) attributes with which netCDF and xarray pack values and mark missing ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from oocsolve.errors import InputError
from oocsolve.storage.arrays.packed import Packing

# The values that netCDF leaves in cells that were never written. One-byte types are omitted, because any of their
# values may be data.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


def default_fill(dtype: np.dtype[Any]) -> float | None:
    return _DEFAULT_FILLS.get(dtype.str[1:])


def packing_of(
    attribute: Callable[[str], Any], dtype: np.dtype[Any], name: str, unwritten: float | None, *, ranges: bool
) -> Packing | None:
    """The packing that an array's CF attributes describe, or None if the stored values need no unpacking.

    `unwritten` marks missing cells if there is no _FillValue. `ranges` says whether to mask the values outside
    valid_range, valid_min and valid_max.
    """
    unsigned = str(attribute("_Unsigned")).lower()
    span = 2 ** (8 * dtype.itemsize)
    if unsigned == "false" and dtype.kind == "u":
        raise InputError(f"{name} stores signed values as unsigned ones. Open it with xarray, and pass that.")
    wrap = span if unsigned == "true" and dtype.kind == "i" else 0

    def numbers(key: str, length: int | None = None) -> list[float]:
        value = attribute(key)
        try:
            found = [] if value is None else [float(number) for number in np.ravel(value)]
        except (TypeError, ValueError):
            found = None
        if found is None or len(found) not in (0, length or len(found)):
            raise InputError(f"The attribute {key} of {name} is {value!r}, which CF does not allow. Correct it.")
        return found

    def as_stored(number: float) -> float:
        with np.errstate(over="ignore"):
            number = float(dtype.type(number)) if dtype.kind == "f" else number
        return number + wrap if number < 0 else number

    markers = {key: numbers(key) for key in ("_FillValue", "missing_value")}
    if unwritten is not None and not markers["_FillValue"]:
        markers["netCDF's value for cells that were never written"] = [float(unwritten)]
    causes = [key for key, values in markers.items() if values]
    scale, offset = (numbers("scale_factor", 1) or [1.0])[0], (numbers("add_offset", 1) or [0.0])[0]
    low, high = -np.inf, np.inf
    if ranges:
        bounds = numbers("valid_range", 2) or [
            *(numbers("valid_min", 1) or [low]),
            *(numbers("valid_max", 1) or [high]),
        ]
        given = [attribute(key) for key in ("valid_range", "valid_min", "valid_max")]
        kinds = {np.asarray(value).dtype.kind for value in given if value is not None}
        # Floating-point bounds on packed integers are in unpacked units. They are ignored, as they are by netCDF.
        if kinds and not ("f" in kinds and dtype.kind in "iu"):
            low, high = (as_stored(bound) for bound in bounds)
            causes.append("the valid range")
    missing = tuple(as_stored(number) for values in markers.values() for number in values)
    if not (causes or wrap) and (scale, offset) == (1.0, 0.0):
        return None
    return Packing("by " + " or ".join(causes), missing, (low, high), wrap, scale, offset)
