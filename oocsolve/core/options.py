"""The options of a solve. Each is declared here once: its default, check, help text, flag and identity.

`plan`, the docstring of `solve`, the commands and the checkpoints all follow from these declarations. This module
imports nothing heavy, since the command needs it for --help.
"""

from __future__ import annotations

import dataclasses
import json
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from oocsolve.core.checks import check_count, check_number, check_seed
from oocsolve.core.sizes import parse_size
from oocsolve.errors import InputError


@dataclass(frozen=True)
class Flag:
    """How an option appears on the command line, where its name is written with hyphens."""

    type: Any
    metavar: str | None = None
    plans: bool = True
    """Whether `oocsolve plan` has the flag as well as `oocsolve solve`."""
    with_state: bool = False
    """Whether the flag may be given with --state, which solves from a saved fit and runs no method."""


@dataclass(frozen=True)
class Option:
    """All that is declared about one option, beside its name and its type."""

    default: Any
    help: str
    """In ASCII, since any terminal must be able to show it."""
    flag: Flag | None = None
    check: Callable[[Any, str], object] | None = None
    """Takes a value and the option's name, and raises InputError. A default of None is not checked."""
    identity: Callable[[Any], Any] | None = None
    """If the option decides the steps of a run, what turns its value into JSON for the checkpoint's identity."""


def _declare(default: Any, help: str, **rest: Any) -> Any:
    return field(default=default, repr=False, metadata={"option": Option(default, help, **rest)})


def _check_callback(callback: object, name: str) -> None:
    if not callable(callback):
        raise InputError(f"{name} must be a function that takes one Progress.")


def _check_finite(value: object, name: str) -> None:
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite real number, not {value!r}.")


def _check_scratch(folder: str, name: str) -> None:
    if not Path(folder).is_dir():
        raise InputError(f"The {name} folder {folder} does not exist. Create it, or name another.")


@dataclass(frozen=True)
class SolveOptions:
    """The checked options of one solve.

    The method, the memory, the workers, the client and the options that name data also belong to a checkpoint's
    identity, but only once they have been resolved or opened; see `driver.checkpoint.identify`.
    """

    method: Any = _declare(
        "auto",
        "auto, kaczmarz, coordinate, lsqr, block_cg, qr, lu, cholesky or projected. "
        "In Python, also an object such as Kaczmarz(0.1).",
        flag=Flag(str, "NAME", with_state=True),
    )
    memory: float | str | None = _declare(
        None,
        "The memory budget, in bytes or as text such as 512MB or 2GiB. It bounds all that the solve allocates; on a "
        "cluster, on each worker. By default, half of what is available.",
        flag=Flag(str | None, "SIZE", with_state=True),
        check=lambda size, _: parse_size(size),
    )
    tol: float = _declare(
        1e-8,
        "x has converged when |b - Ax| <= tol |b|, or when it is a least-squares solution to within tol.",
        flag=Flag(float, "T", with_state=True),
        check=partial(check_number, below=1),
        identity=float,
    )
    ridge: float = _declare(
        0.0,
        "Minimise |b - Ax|^2 + ridge |x|^2. --ridge auto chooses it by generalised cross-validation.",
        flag=Flag(str, "L", with_state=True),
        check=check_number,
        identity=float,
    )
    weights: Any = _declare(
        None,
        "A weight for each row, from any source: minimise the sum of w |r|^2. Zero leaves a row out. "
        "With --target, --weights may name a column of the table.",
        flag=Flag(str | None, "PATH"),
    )
    penalty: Any = _declare(
        None,
        "A matrix L, dense or sparse, with a column for each of A's: the ridge then weighs |Lx|^2 in place of |x|^2. "
        "A vector is the diagonal of L.",
        flag=Flag(str | None, "PATH"),
    )
    bounds: Any = _declare(
        None, "A pair (lower, upper) of bounds on x, each None, a number or a value for each column of A."
    )
    shift: float = _declare(
        0.0,
        "Solve (A + shift I) x = b for a square A, as kernel ridge regression does.",
        flag=Flag(float, "S"),
        check=_check_finite,
        identity=float,
    )
    skip_nan: bool = _declare(
        False,
        "Let each column of b use the rows in which it is not NaN. A column with too few of them gets NaN in x.",
        flag=Flag(bool),
        identity=bool,
    )
    x0: Any = _declare(
        None,
        "Start here, and return the solution nearest to it. With a ridge, it is only a starting point.",
        flag=Flag(str | None, "PATH", with_state=True),
    )
    max_passes: float | None = _declare(
        None,
        "Give up after this many passes over A, resident or not. The last pass is kept for verification.",
        flag=Flag(float | None, "N"),
        check=partial(check_number, positive=True),
    )
    group_rows: int | None = _declare(
        None,
        "Rows in a group. By default, what the budget and the chunks suggest.",
        flag=Flag(int | None, "N", with_state=True),
        check=check_count,
        identity=lambda rows: rows and int(rows),
    )
    seed: int = _declare(
        0,
        "The seed of all random choices. The same input, seed, budget and workers give the same x.",
        flag=Flag(int, "N", with_state=True),
        check=check_seed,
        identity=int,
    )
    workers: int | None = _declare(
        None,
        "Threads to use. By default, one for each core.",
        flag=Flag(int | None, "N", with_state=True),
        check=check_count,
    )
    scratch: str | os.PathLike[str] | None = _declare(
        None,
        "The folder for temporary files. By default, the system's.",
        flag=Flag(Path | None, "FOLDER", with_state=True),
        check=_check_scratch,
    )
    working_copy: bool = _declare(
        True,
        "Allow a run of many passes a copy of A in scratch that is faster to read: plain, or rounded to 16 bits.",
        flag=Flag(bool, with_state=True),
    )
    checkpoint: str | os.PathLike[str] | None = _declare(
        None,
        "Save the run in this folder. The same call or command then carries on from it.",
        flag=Flag(Path | None, "FOLDER", plans=False),
    )
    client: Any = _declare(None, "A dask.distributed.Client, whose workers then read and compute.")
    callback: Callable[[Any], object] | None = _declare(
        None, "Called with a Progress as the run goes. Returning True ends the run.", check=_check_callback
    )
    progress: bool = _declare(False, "Draw a progress bar, if stderr is a terminal.")
    checkpoint_every: float = _declare(
        60.0,
        "Seconds between checkpoints. The command also takes a unit, as in 10m.",
        flag=Flag(str, "TIME", plans=False, with_state=True),
        check=check_number,
    )
    time_limit: float | None = _declare(
        None,
        "Seconds after which to save the checkpoint and stop, without verifying x. The command then exits with "
        "code 3. It also takes a unit, as in 1h.",
        flag=Flag(str | None, "TIME", plans=False),
        check=partial(check_number, positive=True),
    )
    transpose: bool = _declare(
        False,
        "Use the transpose of A, for a file that was written by column and does not say so.",
        flag=Flag(bool, with_state=True),
        identity=bool,
    )
    strict: bool = _declare(
        False,
        "Refuse missing chunks, which otherwise read as the fill value, with a warning.",
        flag=Flag(bool, with_state=True),
    )
    storage_options: dict[str, Any] | None = _declare(
        None,
        'Options of fsspec for remote data, such as {"anon": true}.',
        flag=Flag(str | None, "JSON", with_state=True),
    )

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = getattr(self, name)
            if option.check is not None and not (value is None and option.default is None):
                option.check(value, name)

    @property
    def scratch_folder(self) -> Path | None:
        return None if self.scratch is None else Path(self.scratch)

    def identity(self) -> dict[str, Any]:
        """The options that decide the steps of a run. The limits on passes and time do not, so may be raised."""
        values = {name: option.identity(getattr(self, name)) for name, option in OPTIONS.items() if option.identity}
        return dict(json.loads(json.dumps(values)))  # As they will be read back, when a tuple has become a list.


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in dataclasses.fields(SolveOptions)}
