"""A checkpoint folder: the last two saved states of a run, the lock, and LU's factors while it needs them."""

from __future__ import annotations

import dataclasses
import hashlib
import logging
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from oocsolve.core.options import SolveOptions
from oocsolve.driver.problem import OpenProblem
from oocsolve.driver.state import RunState
from oocsolve.errors import InputError, StorageError
from oocsolve.methods.base import Method
from oocsolve.selection import selector_for
from oocsolve.selection.rule import Custom
from oocsolve.storage.output.locks import try_lock
from oocsolve.storage.output.state_files import read_state, read_summary, write_archive
from oocsolve.storage.stores.scratch import PositionalFile, check_space

logger = logging.getLogger("oocsolve")

_KIND = "checkpoint"
_NAME = re.compile(r"oocsolve-checkpoint-(\d{9})\.npz")
FACTORS = "oocsolve-factors.bin"


class Checkpoints:
    """The checkpoint folder of one run. It holds the folder's lock from creation until `close`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.identity: dict[str, Any] = {}
        self._method: Method | str = "auto"
        self.warnings: list[str] = []
        self._factors: PositionalFile | None = None
        self._sound: Path | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "oocsolve.lock").open("ab")
        except OSError as error:
            raise InputError(f"Cannot use {folder} as the checkpoint folder: {error.strerror}.") from error
        if not try_lock(self._lock.fileno(), shared=False):
            self._lock.close()
            raise InputError(f"Another run is using the checkpoint folder {folder}. Wait for it, or name another.")
        for unfinished in folder.glob(".oocsolve-checkpoint-*.npz"):  # Left by a kill in mid-write.
            unfinished.unlink(missing_ok=True)

    def saved(self, name: str) -> Any:
        """A setting of the run that wrote the folder, or None."""
        for path in self._files():
            with suppress(StorageError):
                return read_summary(path, _KIND).get(name)
        return None

    def load(self, identity: dict[str, Any], method: Method | str) -> RunState | None:
        """Load the newest undamaged state, if any. A checkpoint of another problem or of other options is refused."""
        self.identity, self._method = identity | {"method": describe(method)}, method
        for path in self._files():
            try:
                self._refuse_other(read_summary(path, _KIND))
                state: RunState = read_state(path, _KIND, RunState)
            except StorageError as error:
                self.warnings.append(f"{error} It was passed over.")
                logger.warning("%s", self.warnings[-1])
            else:
                self._sound = path
                return state.upgraded()
        return None

    @property
    def loaded_bytes(self) -> int:
        """Roughly the bytes that the loaded state takes in memory."""
        return self._sound.stat().st_size if self._sound else 0

    def save(self, state: RunState) -> None:
        """Write a new checkpoint, and delete the older ones except the last that is known to be undamaged."""
        if self._factors is not None:
            self._factors.sync()
        files = self._files()
        number = int(files[0].stem.rpartition("-")[2]) + 1 if files else 0
        path = self.folder / f"oocsolve-checkpoint-{number:09d}.npz"
        try:
            write_archive(path, _KIND, self.identity, state, like=files[0] if files else None)
        except TypeError as error:
            raise InputError(
                f"The rule's state cannot go into a checkpoint: {error}. Use numbers, arrays, tuples, lists and dicts."
            ) from error
        for old in files:
            if old != self._sound:
                old.unlink(missing_ok=True)
        self._sound = path

    def release_factors(self, state: RunState) -> None:
        """Save a state that does not need the factor file, such as that of a finished run, and delete the file."""
        self._close_factors()
        self.save(state)
        self.save(state)  # Twice, since the previous checkpoint is kept and would need the factors.
        (self.folder / FACTORS).unlink(missing_ok=True)

    def open_factors(self, needed: int) -> PositionalFile:
        """Open the folder's file for a method's factors, after checking that the disk has room for `needed` bytes."""
        path = self.folder / FACTORS
        check_space(self.folder, needed - (path.stat().st_size if path.exists() else 0))
        try:
            path.touch()
            self._factors = self._factors or PositionalFile(path.open("r+b", buffering=0), str(path))
        except OSError as error:
            raise StorageError(f"Cannot open {path}: {error.strerror}.") from error
        return self._factors

    def close(self) -> None:
        self._close_factors()
        self._lock.close()

    def _close_factors(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None

    def _files(self) -> list[Path]:
        """The checkpoint files, newest first."""
        return sorted((path for path in self.folder.iterdir() if _NAME.fullmatch(path.name)), reverse=True)

    def _refuse_other(self, saved: dict[str, Any]) -> None:
        """Raise InputError, naming each difference, if the saved identity is not that of this run."""
        # A run that did not know of an option ran with its default.
        saved = SolveOptions().identity() | saved
        known = set(re.findall(r"(\w+)=", str(saved["method"])))
        differences = [
            f"the input {name} has changed, or is another"
            if name in ("A", "b", "x0", "weights", "penalty", "bounds")
            else f"{name} was {saved.get(name)}, and is now {value}"
            for name, value in (self.identity | {"method": describe(self._method, known)}).items()
            if saved.get(name) != value
        ]
        if differences:
            raise InputError(
                f"The checkpoint in {self.folder} is of a different run: {'; '.join(differences)}. "
                "Restore what differs, or delete the folder to start again."
            )


def identify(problem: OpenProblem, options: SolveOptions, memory: int, workers: int) -> dict[str, Any]:
    """All that decides the steps of a run, beside its method: the inputs, and the options once they are resolved."""
    return {
        "A": problem.unweighted().matrix.fingerprint(),
        "b": problem.unweighted().rhs.matrix.fingerprint(),
        "weights": problem.weights and problem.weights.fingerprint(),
        "penalty": problem.penalty and problem.penalty.matrix.fingerprint(),
        "bounds": problem.bounds and [describe(problem.bounds.lower), describe(problem.bounds.upper)],
        "x0": None if problem.x0 is None else describe(problem.x0),
        "the shape of A": list(problem.matrix.shape),
        **options.identity(),
        "memory": memory,
        "workers": workers,
        "cluster": options.client is not None,
    }


def describe(value: Any, known: Collection[str] | None = None) -> str:
    """An option as text that is the same in every process.

    With `known`, the text is that of a release which had only the fields named there: any other field is left
    out while it has its default.
    """
    if isinstance(value, np.ndarray):
        return f"array {hashlib.sha256(np.ascontiguousarray(value).view('u1').data).hexdigest()[:16]}"
    if isinstance(value, Custom):
        return describe(value.rule, known) if dataclasses.is_dataclass(value.rule) else type(value.rule).__qualname__
    if not dataclasses.is_dataclass(value):
        return str(value) if isinstance(value, str | int | float | np.number | None) else type(value).__qualname__
    options = {
        field.name: getattr(value, field.name)
        for field in dataclasses.fields(value)
        if known is None or field.name in known or describe(getattr(value, field.name)) != describe(field.default)
    }
    if "rule" in options:
        options["rule"] = selector_for(options["rule"])
    listed = ", ".join(f"{name}={describe(option, known)}" for name, option in options.items())
    return f"{getattr(value, 'name', type(value).__qualname__)}" + (f"({listed})" if listed else "")
