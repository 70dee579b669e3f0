"""Parse and format byte counts such as "512MB", and parse durations such as "1h"."""

from __future__ import annotations

import math
import numbers
import re

from oocsolve.errors import InputError

# dask.utils.parse_bytes does this too, but importing dask takes longer than a small solve.
_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(?:([kmgtp])(i?))?b?\s*", re.I | re.A)
_PREFIXES = "kmgtp"
_LARGEST = 2**62
_SPAN = r"(\d+\.?\d*|\.\d+)\s*(seconds?|secs?|s|minutes?|mins?|m|hours?|hrs?|h|days?|d)\s*"
_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_size(size: float | str) -> int:
    """Return the number of bytes in a size such as 1000000, "512MB", "2GiB" or "1.5 gb"."""
    value: float = math.nan
    if isinstance(size, str):
        if match := _SIZE.fullmatch(size):
            number, prefix, binary = match.groups()
            power = _PREFIXES.index(prefix.lower()) + 1 if prefix else 0
            value = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(size, numbers.Real) and not isinstance(size, bool):
        value = size
    if not 1 <= value <= _LARGEST:
        raise InputError(f"{size!r} is not a size. Give a positive number of bytes, or one like 512MB or 2GiB.")
    return round(value)


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as "90", "45s", "10 min" or "1h30m"."""
    spans = text.strip().lower()
    if re.fullmatch(f"(?:{_SPAN})+", spans, re.A):
        return sum(float(number) * _SECONDS_IN[unit[0]] for number, unit in re.findall(_SPAN, spans))
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a duration. Give seconds, or one like 45s, 10m or 1h30m.") from None


def format_size(size: float, *, round_up: bool = False) -> str:
    """Format bytes to three digits with a decimal unit. With `round_up`, the text never stands for less than `size`."""
    size = math.ceil(size)
    if size < 1000:
        return f"{size}B"
    step = 10 ** (len(str(size)) - 3)
    size = (-(-size // step) if round_up else round(size / step)) * step
    power = min((len(str(size)) - 1) // 3, len(_PREFIXES))
    return f"{size / 1000**power:.4g}{'kMGTP'[power - 1]}B"
