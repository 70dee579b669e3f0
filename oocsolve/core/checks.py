"""Checks of single values that a user gives. Each raises an InputError that names the option."""

from __future__ import annotations

import math
import numbers

from oocsolve.errors import InputError


def check_number(value: object, name: str, *, positive: bool = False, below: float = math.inf) -> None:
    """Refuse a value that is not a finite number in range."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value < below and (value > 0 or not positive)):  # type: ignore[operator]
        limits = ("above 0" if positive else "of at least 0") + (f" and below {below:g}" if below < math.inf else "")
        raise InputError(f"{name} must be a finite number {limits}, not {value!r}.")


def check_count(value: object, name: str) -> None:
    """Refuse a value that is not a positive whole number."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")


def check_seed(value: object, name: str = "seed") -> None:
    """Refuse a value that cannot seed a random generator."""
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise InputError(f"{name} must be a whole number of at least 0, not {value!r}.")
