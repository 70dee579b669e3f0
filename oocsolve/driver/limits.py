"""The limits on passes and time, and the exception by which they, a signal or the callback end a run early."""

from __future__ import annotations

import time

from oocsolve.core.options import SolveOptions
from oocsolve.result import Status


class Stop(Exception):
    """The run must end now. With `verify`, there is time for one more pass to measure x."""

    def __init__(self, status: Status, reason: str, *, verify: bool) -> None:
        self.status, self.reason, self.verify = status, reason, verify


class Limits:
    """The limits of one run, and the clock for its checkpoints."""

    def __init__(self, options: SolveOptions) -> None:
        self._options = options
        self._began = self._saved_at = time.monotonic()

    def check_time(self) -> None:
        limit = self._options.time_limit
        if limit is not None and time.monotonic() - self._began >= limit:
            raise Stop(Status.INTERRUPTED, f"Reached the time limit of {limit:g} s", verify=False)

    def check_passes(self, passes: float) -> None:
        """Raise `Stop` unless this many passes, and one more for verification, are within the limit.

        A limit of 1 to 2 allows one pass of work, and a limit below 1 allows that share of a pass.
        """
        limit = self._options.max_passes
        if limit is not None and round(passes + 1, 6) > max(limit, 2 if limit >= 1 else 1 + limit):
            raise Stop(Status.MAX_PASSES, f"Reached the limit of {limit:g} passes", verify=True)

    def is_checkpoint_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._options.checkpoint_every

    def saved(self) -> None:
        """Restart the clock for the next checkpoint."""
        self._saved_at = time.monotonic()
