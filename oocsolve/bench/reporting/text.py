"""Format names and numbers for the reports."""

from __future__ import annotations

import math


def printable(text: str) -> str:
    """Replace control characters, and undecodable bytes of a file name, with backslash escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def figure(value: float) -> str:
    """Format a number to three significant digits, or from 100 upwards as a whole number with no exponent."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:.3g}"


def count(value: int) -> str:
    """Format a count in at most five characters, with the suffix k, M or G if needed."""
    for unit, size in (("G", 1e9), ("M", 1e6)):
        if value >= 0.9995 * size:
            return figure(value / size) + unit
    return figure(value / 1e3) + "k" if value >= 100_000 else str(value)


def duration(seconds: float) -> str:
    """Format a time in milliseconds, seconds, minutes, hours or days, whichever suits its size."""
    for unit, size, least in (("d", 86_400, 4), ("h", 3600, 3), ("min", 60, 10), ("s", 1, 0.9995)):
        if seconds >= least * size:
            return figure(seconds / size) + unit
    return f"{seconds * 1e3:.0f}ms"


def residual(value: float) -> str:
    return f"{value:.1e}" if math.isfinite(value) else "-"
