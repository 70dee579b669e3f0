"""Tell the observers and the history how a run is going."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence

import numpy as np

from oocsolve.core.counter import IOCounter
from oocsolve.driver.stage import Stage
from oocsolve.driver.state import History
from oocsolve.methods.base import Estimate
from oocsolve.result import Callback, Progress, Stay

logger = logging.getLogger("oocsolve")

# Inside a step, observers hear from the run at most this often.
_QUIET_SECONDS = 0.25


def asks_to_stop(answer: object) -> bool:
    """Only True stops a run, so that a callback may end in any call, such as a logger's, whatever that returns."""
    return answer is True or answer is np.True_


class Reporter:
    """The object that turns the events of a run into `Progress` entries, for the observers and the history."""

    def __init__(self, counter: IOCounter, observers: Sequence[Callback], history: History, seconds: float) -> None:
        """The history and the seconds are those of earlier runs from the same checkpoint."""
        self._counter, self._observers, self._history = counter, observers, history
        self._spoke_at = time.monotonic()
        self._began = self._spoke_at - seconds
        self._method = ""
        self._passes_left: float | None = None
        self.estimate = history.entries[-1].relative_residual if history.entries else 1.0
        """The last relative residual that was reported."""

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def enter(self, stage: Stage, note: str = "") -> None:
        """Report that a stage begins. The note says why the previous stage gave way."""
        self._method, self._passes_left = stage.method.name, stage.sweeps
        if note:
            logger.info("%s", note)
            self._announce(note=note)

    def paused(self, event: Estimate | None) -> bool:
        """Report a pause, after a step or (with None) inside one. Returns whether an observer asks to stop."""
        if event is None:
            return time.monotonic() - self._spoke_at >= _QUIET_SECONDS and self._announce(keep=False)
        self._passes_left = event.passes_left
        self.estimate = self.estimate if event.relative_residual is None else event.relative_residual
        return self._announce(state=event.state)

    def verifying(self) -> None:
        self._passes_left = 1.0

    def verified(self, relative_residual: float, *, converged: bool) -> bool:
        """Report a verification. Returns whether an observer asks to stop."""
        self.estimate, self._passes_left = relative_residual, 0.0 if converged else None
        return self._announce(verified=True)

    def _announce(
        self, *, verified: bool = False, state: Stay | None = None, note: str = "", keep: bool = True
    ) -> bool:
        """Tell the observers, and the history if `keep`. True if an observer asks to stop."""
        self._spoke_at = time.monotonic()
        cost = round(self._counter.passes, 9), self._counter.bytes_read, self.seconds()
        entry = Progress(self._method, *cost, self.estimate, verified, self._passes_left, state, note)
        if keep:
            self._history.add(entry)
            logger.debug("%s: pass %.2f, relative residual %.3g", self._method, entry.passes, self.estimate)
        answers = [observer(entry) for observer in self._observers]
        return any(map(asks_to_stop, answers))
