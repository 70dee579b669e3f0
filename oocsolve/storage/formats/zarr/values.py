"""Data types and single values, as Zarr's metadata spells them."""

from __future__ import annotations

import base64
from contextlib import suppress
from typing import Any

import numpy as np

from oocsolve.core.types import Array
from oocsolve.storage.arrays.bfloat16 import narrow

BFLOAT16 = "bfloat16"
_V3_NUMBERS = {"bool", "float16", "float32", "float64", "complex64", "complex128"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def type_name(document: dict[str, Any]) -> str:
    declared = document.get("data_type", document.get("dtype"))
    return str(declared.get("name") if isinstance(declared, dict) else declared)


def data_type(document: dict[str, Any]) -> np.dtype[Any]:
    """The NumPy type that holds the values, or `object` if there is none.

    The type of text is not exact, because it is only shown in the message that refuses the array.
    """
    name = type_name(document)
    if name == BFLOAT16:
        return np.dtype(np.float32)
    if name in _V3_NUMBERS or isinstance(document.get("dtype"), str):
        with suppress(TypeError):
            return np.dtype(name)
    return np.dtype("U" if any(word in name for word in ("string", "utf")) else object)


def as_bit_patterns(document: dict[str, Any]) -> dict[str, Any]:
    """The metadata of a bfloat16 array, rewritten as that of the 16-bit integers with the same bytes."""
    fill: Any = document.get("fill_value") or 0
    bits = int(fill, 16) if _is_hexadecimal(fill) else narrow(float(fill))
    return {
        **document,
        **({"data_type": "uint16"} if "data_type" in document else {"dtype": "<u2"}),
        "fill_value": bits,
    }


def parse_fill(value: Any, dtype: np.dtype[Any]) -> Array:
    def number(part: Any, size: int) -> Any:
        if _is_hexadecimal(part):
            return np.frombuffer(int(part, 16).to_bytes(size, "big"), f">f{size}")[0]
        return float(part) if isinstance(part, str) else part or 0

    if isinstance(value, list):
        return np.array(complex(*(number(part, dtype.itemsize // 2) for part in value)), dtype)
    return np.array(number(value, dtype.itemsize), dtype)


def parse_marker(value: Any, dtype: np.dtype[Any]) -> Any:
    """The number in a _FillValue attribute, or its real part if it is complex. Other text is returned as it is.

    JSON has no NaN, so xarray writes the bytes of a float in base64. Other writers use the notation of Zarr's fill
    values, such as "NaN" or a hexadecimal bit pattern.
    """
    if isinstance(value, list):
        return [parse_marker(part, dtype) for part in (value[:1] if dtype.kind == "c" else value)]
    if isinstance(value, str):
        with suppress(ValueError, TypeError, OverflowError):
            if not value.endswith("="):
                return float(parse_fill(value, np.finfo(dtype).dtype) if _is_hexadecimal(value) else value)
            raw = base64.b64decode(value, validate=True)
            return float(np.frombuffer(raw, f"<f{len(raw)}")[0])
    return value


def _is_hexadecimal(value: Any) -> bool:
    return isinstance(value, str) and value.startswith("0x")
