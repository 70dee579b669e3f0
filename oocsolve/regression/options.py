"""The checked options of a regression: what to estimate, and how to read the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from oocsolve.core.checks import check_number
from oocsolve.core.counter import IOCounter
from oocsolve.core.matrix import OpenOptions
from oocsolve.core.options import SolveOptions
from oocsolve.core.sizes import parse_size
from oocsolve.core.types import PathLike
from oocsolve.errors import InputError
from oocsolve.paging.budget import default_memory
from oocsolve.paging.threads import default_workers


@dataclass(frozen=True)
class Estimator:
    """How the coefficients and their standard errors are estimated."""

    ridge: float | str = 0.0
    errors: str = "classical"
    drop_missing: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.ridge, str) and self.ridge != "auto":
            raise InputError(f"ridge must be a number of at least 0, or auto, not {self.ridge!r}.")
        if not isinstance(self.ridge, str):
            check_number(self.ridge, "ridge")
        if self.errors not in ("classical", "robust"):
            raise InputError(
                f"errors must be classical or robust, not {self.errors!r}. "
                "For clustered errors, name a column with --cluster (cluster=)."
            )


@dataclass(frozen=True)
class ReadOptions:
    """The resources for reading data, and the format of its text. One object serves one call, and counts its I/O."""

    memory: float | str | None = None
    workers: int | None = None
    scratch: PathLike | None = None
    strict: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        SolveOptions(memory=self.memory, workers=self.workers, scratch=self.scratch)  # It checks them.
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options must be a dict of the options that fsspec takes.")

    @cached_property
    def budget(self) -> int:
        return default_memory() if self.memory is None else parse_size(self.memory)

    @cached_property
    def threads(self) -> int:
        return self.workers or default_workers()

    @cached_property
    def opening(self) -> OpenOptions:
        """The options for opening the data. Their memory is the half of the budget that blocks of rows may take."""
        return OpenOptions(
            strict=self.strict,
            storage_options=None if self.storage_options is None else dict(self.storage_options),
            scratch=None if self.scratch is None else Path(self.scratch),
            memory=self.budget // 2,
            counter=IOCounter(),
        )

    @property
    def room(self) -> int:
        """The half of the budget that is left for the model itself."""
        return self.budget - self.opening.memory

    @staticmethod
    def budget_for(room: int) -> int:
        """The least budget that has this much `room`."""
        return 2 * room
