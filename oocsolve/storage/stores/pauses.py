"""Letting a run end the pause before a retry, which a server may ask to be a minute long.

A run is known by its I/O counter, which reaches every read in whichever thread it is made.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from oocsolve.core.counter import IOCounter

_SECONDS_BETWEEN_CHECKS = 0.25
_checks: dict[IOCounter, Callable[[], None]] = {}


@contextmanager
def checking_during_pauses(counter: IOCounter, check: Callable[[], None]) -> Iterator[None]:
    """Within the block, a read for this counter calls `check` while it waits. What `check` raises ends the read."""
    _checks[counter] = check
    try:
        yield
    finally:
        del _checks[counter]


def stretches(seconds: float, counter: IOCounter | None) -> Iterator[float]:
    """Yield lengths of time to sleep that add up to `seconds`, and make the counter's check between them."""
    check = None if counter is None else _checks.get(counter)
    while check is not None and seconds > _SECONDS_BETWEEN_CHECKS:
        yield _SECONDS_BETWEEN_CHECKS
        seconds -= _SECONDS_BETWEEN_CHECKS
        check()
    yield seconds
