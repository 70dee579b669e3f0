"""Run a trial in a new process, so that memory left by an earlier trial cannot hide this trial's peak.

multiprocessing is not used, because it imports the caller's script again, which would repeat the study if the
script had no `__main__` guard.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from oocsolve.bench.measuring.measure import Rehearsal, Task
from oocsolve.bench.records.run import FAILED, Run
from oocsolve.bench.records.sweep import Trial
from oocsolve.core.matrix import Matrix
from oocsolve.core.types import Array
from oocsolve.errors import InputError, OocsolveError

# The new process looks for modules where this one does, so that it runs the same code.
_START = "import sys; sys.path[:] = sys.argv[1:]; from oocsolve.bench.measuring.worker import main; main()"
_UNSENDABLE = (pickle.PicklingError, TypeError, AttributeError)


def measure_apart(task: Task, trial: Trial, rehearsal: Rehearsal) -> Run:
    """Run `measure` in a new process, and re-raise any OocsolveError. If the process dies, return a failed run."""
    command = [sys.executable, "-c", _START, *map(str, sys.path)]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            with suppress(BrokenPipeError):  # The worker ended early, and its answer or its log says why.
                _send((task, trial, rehearsal), process.stdin)
            answer = process.stdout.read()
        finally:
            process.kill()
            process.wait()
            process.stdout.close()
            with suppress(OSError):
                process.stdin.close()
        try:
            outcome: Run | OocsolveError = pickle.loads(answer)
        except (EOFError, pickle.UnpicklingError):
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines()
            reason = lines[-1] if lines else "it left no message, as when the system runs out of memory"
            return Run(trial, FAILED, f"Its process died: {reason}.")
    if isinstance(outcome, OocsolveError):
        raise outcome
    return outcome


def is_private(matrix: Matrix) -> bool:
    """Whether the matrix refuses to be opened by another process, as a table that was parsed into scratch does."""
    with open(os.devnull, "wb") as nowhere:
        try:
            _MemmapPickler(nowhere, pickle.HIGHEST_PROTOCOL).dump(matrix)
        except InputError:
            return True
        except _UNSENDABLE:  # A copy would be on other storage than the caller's, so `_send` refuses this one.
            return False
    return False


def _send(request: object, pipe: Any) -> None:
    try:
        _MemmapPickler(pipe, pickle.HIGHEST_PROTOCOL).dump(request)
    except _UNSENDABLE as error:
        raise InputError(
            f"Each run of a study has its own process, and A or b cannot be sent to one ({error}). "
            "Give the address of a file, which `oocsolve.convert` can write."
        ) from error
    pipe.flush()


class _MemmapPickler(pickle.Pickler):
    """A pickler that sends a view of a memory map as a file name and an offset, instead of copying its values."""

    def reducer_override(self, value: Any) -> Any:
        root = value
        while isinstance(root, np.ndarray) and isinstance(root.base, np.ndarray):
            root = root.base
        # The file of a copy-on-write map lacks the caller's changes.
        mapped = isinstance(root, np.memmap) and root.filename and root.mode != "c"
        if not mapped or np.ma.isMaskedArray(value):
            return NotImplemented
        offset = root.offset + value.ctypes.data - byte_bounds(root)[0]
        return _mapped_view, (root.filename, offset, value.shape, value.dtype, value.strides)


def _mapped_view(file: str, offset: int, shape: tuple[int, ...], dtype: Any, strides: tuple[int, ...]) -> Array:
    return np.ndarray(shape, dtype, np.memmap(file, mode="r"), offset, strides)
