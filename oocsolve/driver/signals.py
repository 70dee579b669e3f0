"""Hold SIGINT and SIGTERM until the run has reached a point at which it can stop."""

from __future__ import annotations

import signal
import threading
from typing import Any, Self


class HeldSignals:
    """A context that notes the first signal, and passes it to its usual handler on exit. A second is passed at once.

    Python handles signals in the main thread only, so in any other this does nothing.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        self._deliver()

    def _note(self, number: int, frame: object) -> None:
        impatient, self.received = self.received is not None, signal.Signals(number)
        if impatient:
            self._deliver()
            raise KeyboardInterrupt

    def _deliver(self) -> None:
        handlers, self._handlers = self._handlers, {}
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if handlers and self.received is not None:
            signal.raise_signal(self.received)
