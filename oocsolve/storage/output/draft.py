"""The interface of an output format: a draft, which is written under a temporary name and then committed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from oocsolve.core.types import Array
from oocsolve.errors import InputError
from oocsolve.storage.output.atomic import already_there
from oocsolve.storage.output.attributes import Attributes, Plain

SPARSE_MEMBERS = frozenset({"data", "indices", "indptr"})


@dataclass(frozen=True)
class ArraySpec:
    """The description of one array that is to be written."""

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None
    compression: str
    attrs: dict[str, Plain] = field(default_factory=dict)
    growing: bool = False
    """The array is a vector that ends where its last block does."""
    dimensions: tuple[str, ...] | None = None
    """For each axis, the name of its coordinate array, which lies in the same group."""


class Sink(Protocol):
    """A function that stores the blocks of one output array."""

    def __call__(self, corner: tuple[int, ...], block: Array, /) -> None:
        """Store a C-contiguous block of the array's type: whole chunks, or the next rows if it has none."""


class Draft(ABC):
    """Arrays that are being written for `target`, which stays unchanged until `commit`.

    Making a draft touches no file, so a draft also serves to check a destination. `key` is the destination's key, and
    `bare` says that the key is a default which the address did not name.
    """

    format: ClassVar[str]
    compressions: ClassVar[tuple[str, ...]]
    """The compressions that the format offers, of which the first is the default."""
    always_chunked: ClassVar[bool] = False

    def __init__(self, target: Path, key: str, *, bare: bool, overwrite: bool) -> None:
        self.target = target
        self.key = key
        self.bare = bare
        self.overwrite = overwrite

    @abstractmethod
    def check(self, key: str) -> None:
        """Raise InputError unless an array can be put under this key as things now stand."""

    @abstractmethod
    def array(self, spec: ArraySpec) -> Sink:
        """Begin an array."""

    @abstractmethod
    def group(self, key: str, attrs: dict[str, Plain]) -> None:
        """Begin the group that holds the arrays of a sparse matrix."""

    def holds(self, key: str, values: Array, attrs: Attributes) -> bool | None:
        """Whether the target has a coordinate array with these values and attributes here. None if the key is free."""
        return None

    @abstractmethod
    def commit(self, keys: list[str], *, lone: bool) -> None:
        """Put these finished arrays in place. `lone` says that there is only one, and that its writer named no key."""

    @abstractmethod
    def discard(self) -> None:
        """Remove whatever is still temporary. This ends every draft, committed or not."""

    def _check_replaceable(self, key: str, *, one_array: bool) -> None:
        name = f"{self.target}::{key}" if key else str(self.target)
        if not one_array:
            raise InputError(f"{name} is not a single array, so it is never replaced. Name another key.")
        if not self.overwrite:
            raise already_there(name)

    def _not_a_group(self, parent: str, key: str) -> InputError:
        name = f"{self.target}::{parent}" if parent else str(self.target)
        return InputError(f"{name} is not a plain group, so it cannot hold {key}. Name another output.")


def parents(key: str) -> list[str]:
    """The groups on the way to a key, outermost first: "a" and "a/b" for "a/b/c"."""
    parts = key.split("/")
    return ["/".join(parts[:count]) for count in range(1, len(parts))]
