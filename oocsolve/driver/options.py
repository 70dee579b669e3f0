"""The options of a solve, checked."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from oocsolve.core.sizes import parse_size
from oocsolve.core.types import PathLike
from oocsolve.errors import InputError
from oocsolve.methods import METHODS
from oocsolve.methods.base import Method
from oocsolve.result import Progress
from oocsolve.selection.rule import check_count

Callback: TypeAlias = Callable[[Progress], object]


@dataclass(frozen=True)
class SolveOptions:
    """The keywords of `solve`, which documents them."""

    method: str | Method = "auto"
    memory: float | str | None = None
    tol: float = 1e-8
    ridge: float = 0.0
    x0: Any = field(default=None, repr=False)
    max_passes: float | None = None
    group_rows: int | None = None
    seed: int = 0
    workers: int | None = None
    scratch: PathLike | None = None
    checkpoint: PathLike | None = None
    client: Any = None
    callback: Callback | None = None
    progress: bool = False
    checkpoint_every: float = 60.0
    time_limit: float | None = None
    transpose: bool = False
    strict: bool = False
    storage_options: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) and self.method not in ("auto", *METHODS):
            raise InputError(f"{self.method!r} is not a method. Give one of auto, {', '.join(METHODS)}.")
        if self.memory is not None:
            parse_size(self.memory)
        check_number(self.tol, "tol", below=1)
        check_number(self.ridge, "ridge")
        check_number(self.checkpoint_every, "checkpoint_every")
        for name in ("max_passes", "time_limit"):
            if (value := getattr(self, name)) is not None:
                check_number(value, name, positive=True)
        for name in ("group_rows", "workers"):
            if (value := getattr(self, name)) is not None:
                check_count(value, name)
        check_seed(self.seed)
        if self.callback is not None and not callable(self.callback):
            raise InputError("callback must be a function that takes one Progress.")
        if self.scratch is not None and not Path(self.scratch).is_dir():
            raise InputError(f"The scratch folder {self.scratch} does not exist. Create it, or name another.")

    @property
    def chosen(self) -> Method | None:
        """The method, or None for auto."""
        if isinstance(self.method, Method):
            return self.method
        return None if self.method == "auto" else METHODS[self.method]()

    @property
    def scratch_folder(self) -> Path | None:
        return None if self.scratch is None else Path(self.scratch)


def asks_to_stop(answer: object) -> bool:
    """Only True does, so that a callback may end in any call, such as a logger's, whatever that returns."""
    return answer is True or answer is np.True_


def check_number(value: object, name: str, *, positive: bool = False, below: float = math.inf) -> None:
    """Refuse an option that is not a finite number in range."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value < below and (value > 0 or not positive)):  # type: ignore[operator]
        limits = ("above 0" if positive else "of at least 0") + (f" and below {below:g}" if below < math.inf else "")
        raise InputError(f"{name} must be a finite number {limits}, not {value!r}.")


def check_seed(seed: object) -> None:
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
