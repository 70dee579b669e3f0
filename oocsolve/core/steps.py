"""Running work that can pause, for callers that have nothing to do during the pauses."""

from __future__ import annotations

from contextlib import closing
from typing import TypeVar

from oocsolve.core.types import Steps

_T = TypeVar("_T")


def run_to_end(steps: Steps[_T]) -> _T:
    """Run all the steps, and return their result. If interrupted, close them so that they release what they hold."""
    with closing(steps):
        try:
            while True:
                next(steps)
        except StopIteration as end:
            result: _T = end.value
            return result
